"""Which patches of a chart lie under something else, such as a leaf or a finger."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.chart.sampling import WINDOW, ChartSample, Shape, cell_points, project, read_points
from torchcc.core.encoding import to_linear
from torchcc.core.spaces import ColorSpace

_BLOCKS, _POINTS = 3, 4  # a window is 3 by 3 blocks of 4 by 4 points
_LEAST_BLOCKS = 2
_DARK = 0.1  # of the chart's mean; keeps the noise of black from counting
_ROUNDS, _TYPICAL = 12, 0.1  # of the robust fit, and the relative error that halves a weight
# A block is foreign from this chroma that is not its patch's, and so many times the usual.
# Less will do where the patch is uneven, and so left out anyway.
_FOREIGN, _OVER_MEDIAN, _FOREIGN_IF_UNEVEN = 0.25, 6.0, 0.1
_MOST_COVERED = 0.4  # of the patches; with more, the target is wrong and nothing is covered


def covered_patches(
    image: Tensor,
    space: ColorSpace,
    sample: ChartSample,
    shape: Shape,
    hinge: float,
    goal: Tensor,
    used: Tensor,
) -> Tensor:
    """``(N,)``, True where part of a patch has another hue than its linear ``goal (N, 3)``.

    A shadow dims a patch, and glare adds the light's colour to it. What neither explains is
    something else. So a gray cover, or one of the patch's own hue, is not found.
    """
    points = project(
        sample.corners, cell_points(WINDOW, _BLOCKS * _POINTS, sample.corners, shape), shape, hinge
    )
    values = to_linear(read_points(image, points).nan_to_num(0.0, 0.0, 0.0), space).double()
    blocks = values.view(-1, _BLOCKS, _POINTS, _BLOCKS, _POINTS, 3).mean((2, 4)).flatten(1, 2)
    goal = goal.double().clamp(min=0.0)
    if used.sum() < 12 or not (blocks.mean((0, 1)) > 0).all():
        return torch.zeros_like(used)
    balance = (goal / blocks.mean(1).clamp(min=1e-9))[used].median(0).values
    blocks = (blocks * balance).clamp(min=0.0)
    floor = _DARK * goal.mean()
    matrix = _robust_matrix(goal[used], blocks.mean(1)[used], floor)
    expected, light = (goal @ matrix).clamp(min=0.0), matrix.sum(0)

    # Square roots make a tone curve's change of saturation small, and keep the hue.
    def chroma(colors: Tensor) -> Tensor:
        roots = (colors / light + floor).sqrt()
        return roots / roots.mean(-1, keepdim=True) - 1

    have = chroma(blocks)
    foreign = _apart(have, chroma(expected)).topk(_LEAST_BLOCKS).values[:, -1]
    covered = foreign > max(_FOREIGN, _OVER_MEDIAN * float(foreign[used].median()))
    strongest = have[torch.arange(len(have)), have.norm(dim=-1).argmax(-1)]
    mixed = _apart(have, strongest).amax(-1)  # two hues in one window need no model of the camera
    covered |= (mixed > _FOREIGN) | (sample.glare & (foreign.maximum(mixed) > _FOREIGN_IF_UNEVEN))
    return covered & (covered[used].double().mean() <= _MOST_COVERED)


def _apart(have: Tensor, want: Tensor) -> Tensor:
    """How far each chroma ``(N, K, 3)`` is from being ``want (N, 3)``, paler or deeper."""
    want = want.unsqueeze(1)
    along = ((have * want).sum(-1) / want.square().sum(-1).clamp(min=1e-9)).clamp(0.0, 2.0)
    return (have - along.unsqueeze(-1) * want).norm(dim=-1)


def _robust_matrix(goal: Tensor, seen: Tensor, floor: Tensor) -> Tensor:
    """The matrix for which ``goal @ matrix`` is like most of ``seen``, at any brightness."""
    matrix, size = torch.eye(3, dtype=goal.dtype), goal.norm(dim=-1, keepdim=True) + floor
    for _ in range(_ROUNDS):
        expected = goal @ matrix
        scaled = seen * (expected.norm(dim=-1) / seen.norm(dim=-1).clamp(min=1e-9)).unsqueeze(-1)
        error = (scaled - expected).norm(dim=-1, keepdim=True) / size
        weights = 1 / (1 + (error / _TYPICAL).square()) / size
        matrix = torch.linalg.pinv(goal * weights) @ (scaled * weights)
    return matrix
