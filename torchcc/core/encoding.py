"""Between stored values (integer codes, the sRGB curve) and linear light."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchcc.core.planes import power
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import Values, as_float, constant, is_tracing, work_dtype
from torchcc.kernels.pixel_pass import ENCODED_KNEE, GAMMA, LINEAR_KNEE, SCALE, SLOPE

WHITE_CODE = {torch.uint8: 255.0, torch.uint16: 65535.0}


def decode(values: Tensor) -> Tensor:
    """sRGB-encoded values to linear ones. The straight segment continues below zero."""
    # Measured from white, so that 1 stays exactly 1. Below the knee the curve falls under the line.
    curved = power((values.clamp(min=ENCODED_KNEE) - 1.0) * (1 / SCALE) + 1.0, GAMMA)
    return torch.maximum(values * (1 / SLOPE), curved + (values - ENCODED_KNEE).clamp(max=0.0))


def encode(values: Tensor) -> Tensor:
    """Linear values to sRGB-encoded ones. The straight segment continues below zero."""
    curved = (power(values.clamp(min=LINEAR_KNEE), 1 / GAMMA) - 1.0) * SCALE + 1.0
    return torch.minimum(values * SLOPE, curved)


LINEAR_CODES = tuple(decode(torch.arange(256, dtype=torch.float64, device="cpu") / 255).tolist())


def open_shoulder(linear: Tensor, shoulder: Tensor | float) -> Tensor:
    """Undo the compression of highlights: ``x / (1 - shoulder x)``, straight outside 0..1."""
    return linear / (1 - shoulder * linear.clamp(0.0, 1.0))


def close_shoulder(opened: Tensor, shoulder: Tensor | float) -> Tensor:
    """The inverse of :func:`open_shoulder`."""
    if isinstance(shoulder, Tensor):
        return opened / (1 + shoulder * opened.clamp(min=0.0).clamp(max=1 / (1 - shoulder)))
    return opened / (1 + shoulder * opened.clamp(0.0, 1 / (1 - shoulder)))


def to_float(values: Tensor) -> Tensor:
    """Stored values as float32 (float64 stays) with white at 1; the curve is left in place."""
    if values.dtype in WHITE_CODE:
        return values.to(torch.float32) / WHITE_CODE[values.dtype]
    return values.to(work_dtype(values))


def widened(image: Tensor) -> Tensor:
    """The image itself, but in a graph uint8 as floats: TensorRT has uint8 only at the two ends."""
    return to_float(image) if image.dtype == torch.uint8 and is_tracing() else image


def from_float(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Values with white at 1 in ``dtype``; integers are clipped and rounded, and NaN is 0."""
    if dtype in WHITE_CODE:
        values = values.clamp(0.0, 1.0)
        # In a graph the test for NaN costs as much as a curve, and integers have none to pass on.
        values = ((values if is_tracing() else values.nan_to_num(0.0)) * WHITE_CODE[dtype]).round()
    elif dtype == torch.float16:
        values = values.clamp(-65504.0, 65504.0)
    return values.to(dtype)


def to_linear(values: Tensor, space: ColorSpace) -> Tensor:
    """Stored values of any dtype as linear light."""
    return read_linear(values, space.encoded)


def to_photographic(values: Tensor, space: ColorSpace) -> Tensor:
    """Floats through the sRGB curve, if they are not yet, with equal channels for white."""
    return values if space.encoded else encode(values / constant(space.white, values).view(3, 1, 1))


def from_photographic(values: Tensor, space: ColorSpace) -> Tensor:
    """The inverse of :func:`to_photographic`."""
    return values if space.encoded else decode(values) * constant(space.white, values).view(3, 1, 1)


def read_linear(values: Tensor, encoded: bool) -> Tensor:
    """:func:`to_linear`, given only whether there is a curve. For uint8 it is one look-up."""
    if encoded and values.dtype == torch.uint8 and not is_tracing():
        return look_up(constant(LINEAR_CODES, values), values.to(torch.int32))
    return decode(to_float(values)) if encoded else to_float(values)


def look_up(table: Tensor, indices: Tensor) -> Tensor:
    """``table[indices]`` in the same layout, for int32 indices, which indexing would widen."""
    if indices.ndim >= 3 and indices.stride(-3) == 1 and not indices.is_contiguous():
        last = indices.movedim(-3, -1)
        return table.index_select(0, last.reshape(-1)).view(last.shape).movedim(-1, -3)
    return table.index_select(0, indices.reshape(-1)).view(indices.shape)


def stored_colors(colors: Values, like: Tensor | None = None) -> Tensor:
    """Colours given as an image holds them, as floats with white at 1."""
    if isinstance(colors, np.ndarray) and colors.dtype in (np.uint8, np.uint16):
        colors = torch.from_numpy(colors.copy())
    if isinstance(colors, Tensor) and colors.dtype in WHITE_CODE:
        colors = to_float(colors)
    return as_float(colors, like)
