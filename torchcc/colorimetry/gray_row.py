"""A camera's tone curve, from the gray patches of a chart."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.algebra import lstsq, matmul
from torchcc.core.encoding import decode
from torchcc.core.planes import power

GAMMAS = (0.5, 4.0)
CLEARLY_BETTER = 0.7  # a curve is kept if it leaves this share of the error of sRGB's

_GRAY = 0.12  # the most by which a gray's channels differ, as a share of their mean
_LEAST_GRAYS, _LEAST_RANGE = 4, 3.0
_DARK = 0.05  # flare lifts patches that are darker than this, so they count for less
_LEAST_STORED = 1e-12  # which keeps the gradient of a power finite
_LEAST_ERROR = 0.05  # relative; with less, sRGB's curve is good enough


def fit_gamma(stored: Tensor, goal: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """The power ``(...)`` of ``stored (..., N, 3)`` that makes the grays as light as in ``goal``.

    It is 1 for a linear camera. With it comes whether enough grays were ``used`` to tell.
    """
    level, seen = goal.mean(-1), stored.mean(-1)
    grays = used & (goal.amax(-1) - goal.amin(-1) <= _GRAY * level) & (level > 0) & (seen > 0)
    x, y = seen.clamp(min=1e-9).log(), level.clamp(min=1e-9).log()
    weights = grays * level / (level.abs() + _DARK)
    x = x - (weights * x).sum(-1, keepdim=True) / weights.sum(-1, keepdim=True).clamp(min=1e-12)
    slope = (weights * x * y).sum(-1) / (weights * x.square()).sum(-1).clamp(min=1e-12)
    span = (grays * level).amax(-1) >= _LEAST_RANGE * torch.where(grays, level, 1e3).amin(-1)
    gamma = slope.clamp(*GAMMAS)
    return gamma, (grays.sum(-1) >= _LEAST_GRAYS) & span & (gamma == slope)


def with_gamma(stored: Tensor, gamma: Tensor | float) -> Tensor:
    """The values that are linear in light."""
    return power(stored.clamp(min=_LEAST_STORED), gamma)


def own_gamma(stored: Tensor, goal: Tensor, used: Tensor) -> Tensor:
    """:func:`fit_gamma` where a matrix then fits all the patches clearly better; otherwise 0."""
    stored = torch.where(used.unsqueeze(-1), stored, 0.0)
    gamma, is_found = fit_gamma(stored, goal, used)
    stored, goal = stored.detach(), goal.detach()
    scale = used.unsqueeze(-1) / (goal.mean(-1, keepdim=True).abs() + _DARK)
    both = [decode(stored), with_gamma(stored, gamma.detach()[..., None, None])]
    seen, goal = torch.stack(torch.broadcast_tensors(*both)) * scale, goal * scale
    usual, curved = (matmul(seen, lstsq(seen, goal)) - goal).square().mean((-2, -1)).unbind()
    is_better = (usual > _LEAST_ERROR**2) & (curved < CLEARLY_BETTER**2 * usual)
    return torch.where(is_found & is_better, gamma, 0.0)
