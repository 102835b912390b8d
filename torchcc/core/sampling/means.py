"""Weighted means of a sample's pixels."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.tensors import as_float

MAX_NORM = 1000.0


def weighted_mean(pixels: Tensor, weight: Tensor) -> Tensor:
    """The ``(..., C)`` mean over height and width; 0 where no pixel has weight."""
    return (pixels * weight).sum((-2, -1)) / weight.sum((-2, -1)).clamp(min=1e-12)


def power_mean(values: Tensor, weight: Tensor, p: float | Tensor) -> Tensor:
    """The weighted p-norm ``(..., C)`` of non-negative ``values (..., C, h, w)``."""
    # Relative to each channel's peak, powers neither overflow nor vanish at any exposure.
    peak = values.detach().amax((-2, -1))
    relative = values / peak.clamp(min=1e-18)[..., None, None]
    if isinstance(p, Tensor):
        p = as_float(p, values).clamp(1.0, MAX_NORM).unsqueeze(-1)
        powers = relative.clamp(min=1e-12) ** p[..., None, None]
    else:
        powers = relative**p
    mean = weighted_mean(powers, weight)
    return peak * torch.where(mean > 1e-20, mean, 1.0) ** (1 / p)
