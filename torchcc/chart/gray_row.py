"""A camera's tone curve, from the gray patches of a chart."""

from __future__ import annotations

import torch
from torch import Tensor

_GRAY = 0.12  # the most by which a gray's channels differ, as a share of their mean
_LEAST_GRAYS, _LEAST_RANGE = 4, 3.0
_DARK = 0.05  # flare lifts patches that are darker than this, so they count for less
GAMMAS = (0.5, 4.0)


def fit_gamma(stored: Tensor, goal: Tensor, used: Tensor) -> tuple[float, Tensor] | None:
    """The power of the ``stored (N, 3)`` values that makes the grays as light as in ``goal``.

    It is 1 for a linear camera. With it come the powers ``(N,)`` that are found without each patch.
    There is none if too few grays are ``used``.
    """
    level, seen = goal.mean(-1), stored.mean(-1)
    grays = used & (goal.amax(-1) - goal.amin(-1) <= _GRAY * level) & (level > 0) & (seen > 0)
    if grays.sum() < _LEAST_GRAYS or level[grays].max() < _LEAST_RANGE * level[grays].min():
        return None
    x, y = seen.clamp(min=1e-9).log(), level.clamp(min=1e-9).log()
    subsets = 1 - torch.eye(len(used) + 1, len(used), dtype=x.dtype)  # the last row has them all
    weights = subsets * grays * level / (level + _DARK)
    x = x - (weights @ x / weights.sum(-1)).unsqueeze(-1)
    slopes = (weights * x * y).sum(-1) / (weights * x.square()).sum(-1).clamp(min=1e-12)
    if not GAMMAS[0] <= slopes[-1] <= GAMMAS[1]:
        return None
    return float(slopes[-1]), slopes[:-1].clamp(*GAMMAS)
