"""What the pixel pass does for values that the camera clipped."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.planes import blend, over_channels
from torchcc.core.tensors import constant

# A linear value counts more and more as clipped while it crosses this range.
BLOWN = (0.85, 0.95)


def blown_share(values: Tensor, shoulder: Tensor | float = 0.0) -> Tensor:
    """How far each value counts as clipped, from 0 to 1. They are linear, or opened."""
    start, end = BLOWN[0] / (1 - shoulder * BLOWN[0]), BLOWN[1] / (1 - shoulder * BLOWN[1])
    return ((values - start) * (1 / (end - start))).clamp(0.0, 1.0)


def keep_blown(linear: Tensor, result: Tensor, white: tuple[float, ...]) -> Tensor:
    """``result``, except that pixels which were clipped in every channel keep their white."""
    kept = linear * constant(white, linear)[:, None, None]
    return blend(result, kept, blown_share(over_channels(torch.minimum, linear)))


def allow_for_clipping(before: Tensor, after: Tensor, blown: Tensor) -> Tensor:
    """Changed pixels, given the ``blown`` share of each value. Those blown in all three stay.

    A clipped channel was brighter than it reads. Dimming it below the others would tint a sky.
    """
    raised = torch.minimum(torch.maximum(before, after), over_channels(torch.maximum, after))
    return blend(blend(after, raised, blown), before, over_channels(torch.minimum, blown))
