"""Operations on whole images, in the forms that every runtime does quickly.

In onnxruntime a ``where``, a power or a reduction over the channels costs ten to forty times as
much as a product. Core ML's converter has no ``|``, ``isfinite`` or ``lerp``. Outside a graph
what counts is the number of launches, so there torch's own operation is used.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcc.core.tensors import is_for_onnx, is_readable, is_tracing, work_dtype


def over_channels(join: Callable[[Tensor, Tensor], Tensor], values: Tensor) -> Tensor:
    """``(..., 1, H, W)``: the channels, joined by a function such as ``torch.maximum``."""
    return functools.reduce(join, values.split(1, -3))


def in_any_channel(marks: Tensor) -> Tensor:
    return over_channels(torch.logical_or, marks) if is_tracing() else marks.any(-3, True)


def in_all_channels(marks: Tensor) -> Tensor:
    return over_channels(torch.logical_and, marks) if is_tracing() else marks.all(-3, True)


def are_finite(values: Tensor) -> Tensor:
    """Which pixels ``(..., 1, H, W)`` hold no NaN and no infinity."""
    return in_all_channels(values.abs() < torch.inf)


def any_along(marks: Tensor, dim: int, keepdim: bool = False) -> Tensor:
    """``marks.any(dim)``, which exports as a reduction of int64."""
    if not is_tracing():
        return marks.any(dim, keepdim)
    counts = marks.to(torch.float32)
    if dim == -2 and is_for_onnx():  # onnxruntime adds rows ten times as fast in a product
        counts = torch.ones_like(counts[..., :1]).transpose(-2, -1) @ counts
    return counts.sum(dim, keepdim) > 0


def quotient(top: Tensor, bottom: Tensor | int) -> Tensor:
    """Of whole numbers. In ONNX ``torch.div`` is a float, and in Core ML so is ``//``."""
    return (top // bottom).to(torch.int64)


def blend(start: Tensor, end: Tensor, share: Tensor | float) -> Tensor:
    """``torch.lerp``, which would export with a ``where``. A graph's is exact only at 0."""
    if is_tracing():
        return start + share * (end - start)
    return torch.lerp(start, end, share)


def ramp(values: Tensor, at_zero: float, at_one: float) -> Tensor:
    """A straight line from 0 to 1 between two values, and level beyond them."""
    return ((values - at_zero) / (at_one - at_zero)).clamp(0.0, 1.0)


def power(values: Tensor, exponent: Tensor | float) -> Tensor:
    """Of positive values. It is exact at 1."""
    return (values.log() * exponent).exp()


def extended(values: Tensor, margins: tuple[int, int, int, int]) -> Tensor:
    """Floats ``(..., H, W)`` with their outer pixels repeated: left, right, above and below."""
    planes = values.reshape(math.prod(values.shape[:-2]), 1, *values.shape[-2:])
    planes = pad(planes, margins, mode="replicate")
    return planes.view(*values.shape[:-2], *planes.shape[-2:])


def finite_pixels(values: Tensor) -> tuple[Tensor, Tensor | None]:
    """``values (..., C, H, W)`` with 0 in pixels that hold a NaN or an infinity, and the others.

    Those are True in ``(..., 1, H, W)``, which is None where all are known to be finite. A weight
    of 0 alone would not keep a NaN out of a sum.
    """
    if not values.is_floating_point():
        return values, None
    if is_readable(values) and math.isfinite(values.detach().sum(dtype=work_dtype(values))):
        return values, None
    finite = are_finite(values)
    return torch.where(finite, values, 0.0), finite
