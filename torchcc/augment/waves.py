"""Smooth random maps over a picture, as sums of a few cosines, which suit any size."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcc.core.tensors import constant

_WAVES = 3  # cosines along each side, counting the constant one

ANY_WAVES = ((-1.0, 1.0),) * _WAVES**2  # the ranges of the numbers to draw

# Finer waves are weaker, and there is no constant term, so that a map has both signs.
WAVE_STRENGTHS = tuple(
    tuple(1 / (i * i + j * j) if i or j else 0.0 for j in range(_WAVES)) for i in range(_WAVES)
)


def wave_weights(numbers: Tensor) -> Tensor:
    """Drawn numbers as the weights ``(..., 3, 3)`` of waves down and across, of unit length."""
    waves = numbers.unflatten(-1, (_WAVES, _WAVES)) * constant(WAVE_STRENGTHS, numbers)
    return waves / torch.linalg.vector_norm(waves, dim=(-2, -1), keepdim=True).clamp(min=1e-12)


def cosines(size: int, like: Tensor) -> Tensor:
    """``(size, 3)``: each cosine at the centers of ``size`` pixels."""
    place = (torch.arange(size, device=like.device).to(like.dtype) + 0.5) / size
    return (place.unsqueeze(-1) * constant(tuple(math.pi * i for i in range(_WAVES)), like)).cos()
