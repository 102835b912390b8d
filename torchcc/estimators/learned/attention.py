"""The round of attention that both networks end with."""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor
from torch.nn.functional import linear


def dense(weights: Mapping[str, Tensor], name: str, values: Tensor) -> Tensor:
    """The linear layer of that name."""
    return linear(values, weights[name], weights[name + "_bias"])


def attend(
    weights: Mapping[str, Tensor], name: str, state: Tensor, points: Tensor, votes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Let each head choose among the points, and update the state with what they found.

    Args:
        weights: The network's.
        name: The round's, with which the names of its weights begin.
        state: ``(N, S)``, with the present answer.
        points: ``(N, P, C)``. Their first two numbers are their colour under that answer.
        votes: ``(N, 1, P)``, the logarithms of their weights.

    Returns:
        The new state; and as ``(N, 2)``, the colour of the points that seem gray, and a free step.
    """
    seen = dense(weights, name + "_point1", points)
    seen = seen + dense(weights, name + "_query", state).unsqueeze(1)
    seen = dense(weights, name + "_point2", seen.relu_()).relu_()
    attention = (linear(seen, weights[name + "_attention"]).transpose(1, 2) + votes).softmax(2)
    found = attention @ points
    state = torch.cat([state, found.flatten(1), (attention @ seen).flatten(1)], 1)
    state = dense(weights, name + "_state", state).relu_()
    step = dense(weights, name + "_step", state)
    return state, (found[..., :2] * step[:, 2:].softmax(1).unsqueeze(2)).sum(1), step[:, :2]
