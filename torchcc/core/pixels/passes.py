"""The one pass over a whole image: decode, change the linear values, encode.

A pass may also allow for clipped values, and read a small grid of cells or a pixel's neighbours.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchcc.core.checks import check_batch
from torchcc.core.encoding import encode, from_float, read_linear, to_float
from torchcc.core.images import with_layout
from torchcc.core.planes import blend, extended, finite_pixels, over_channels
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import (
    constant,
    is_eager,
    is_for_onnx,
    is_readable,
    is_tracing,
    needs_grad,
    no_autocast,
)
from torchcc.kernels.pixel_pass import Pass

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


_BAND_PIXELS = 1 << 20
_LEAST_RECOMPUTED, _RECOMPUTED_BANDS = 1 << 19, 12  # values of an image; its bands


def mix(linear: Tensor, matrix: Tensor, offset: Tensor | None = None) -> Tensor:
    """``matrix (..., K, C)`` times each pixel of ``linear (..., C, H, W)``, plus ``offset``."""
    if is_for_onnx():  # one pass in place of six
        result = matrix @ linear.flatten(-2)
        result = result.reshape(*result.shape[:-1], *linear.shape[-2:])
    else:
        columns = matrix[..., None, None].unbind(-3)
        channels = linear.unsqueeze(-3).unbind(-4)
        result = channels[0] * columns[0]
        for plane, column in zip(channels[1:], columns[1:], strict=True):
            # Core ML's converter has no addcmul.
            result = result + plane * column if is_tracing() else result.addcmul(plane, column)
    return result if offset is None else result + offset[..., None, None]


def map_linear(
    image: Tensor,
    change: Callable[[Tensor, slice], Tensor],
    space: ColorSpace,
    output_space: ColorSpace | None = None,
    clip: bool | None = None,
    keep_white: bool = False,
) -> Tensor:
    """Run ``change(linear, rows)`` over a checked image, keeping its dtype and layout.

    ``change`` gets the linear values of ``image[..., rows, :]`` and returns the same shape.
    """
    output = space if output_space is None else output_space
    return run_pass(image, change, pass_options(space, output, clip, keep_white))


def run_pass(image: Tensor, change: Callable[[Tensor, slice], Tensor], how: Pass) -> Tensor:
    """:func:`map_linear`, for options that are gathered already."""

    def band(part: Tensor, rows: slice) -> Tensor:
        linear = read_linear(part, how.decode)
        result = change(linear, rows)
        if how.kept_white is not None:
            result = keep_blown(linear, result, how.kept_white)
        if how.clip:
            result = clip_to_range(result)
        return from_float(encode(result) if how.encode else result, image.dtype)

    return in_bands(image, band)


def in_bands(image: Tensor, band: Callable[[Tensor, slice], Tensor], multiple: int = 1) -> Tensor:
    """An image like this one, whose rows are ``band(image[..., rows, :], rows)``."""
    if needs_grad(image) and is_readable(image) and image.numel() > _LEAST_RECOMPUTED:
        return _in_recomputed_bands(image, band, multiple)
    parts = bands(image, multiple)
    if len(parts) == 1:
        return with_layout(past_bad_pixels(image, lambda x: band(x, parts[0])), image)
    result = torch.empty_like(image)
    for rows in parts:
        result[..., rows, :] = past_bad_pixels(image[..., rows, :], partial(_of_rows, band, rows))
    return result


def _in_recomputed_bands(
    image: Tensor, band: Callable[[Tensor, slice], Tensor], multiple: int
) -> Tensor:
    """Autograd keeps only the image, and backward computes one band at a time again."""
    step, results = multiple * math.ceil(image.shape[-2] / (_RECOMPUTED_BANDS * multiple)), []
    for index, part in enumerate(image.split(step, -2)):
        change = partial(_of_rows, band, slice(index * step, (index + 1) * step))
        options: Any = {"use_reentrant": False, "preserve_rng_state": False}
        results.append(checkpoint(past_bad_pixels, part, change, **options))
    return with_layout(torch.cat(results, -2), image)


def _of_rows(band: Callable[[Tensor, slice], Tensor], rows: slice, part: Tensor) -> Tensor:
    return band(part, rows)


def past_bad_pixels(image: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """``change(image)``, which acts on each pixel, with no gradient from any that is not finite.

    Such a pixel would make the gradient of a matrix NaN, and with it that of all that was measured.
    """
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return change(image)
    # Where values cannot be looked at, a second pass would be needed for every image.
    first = None if needs_grad(image) and not is_readable(image) else change(image)
    if first is not None and not (first.requires_grad and is_readable(image)):
        return first
    clean, finite = finite_pixels(image)
    if first is None:
        return change(clean) if finite is None else torch.where(finite, change(clean), torch.nan)
    return first if finite is None else torch.where(finite, change(clean), first.detach())


def clip_to_range(values: Tensor) -> Tensor:
    """``values`` held to 0..1."""
    clipped = values.clamp(0.0, 1.0)
    # Black and white pass their gradient on, whatever this version of torch does at a bound.
    # torch.jit.trace wants the same graph with and without gradients.
    if values.requires_grad and not torch.jit.is_tracing():
        return torch.where(clipped == values, values, clipped)
    return clipped


def bands(image: Tensor, multiple: int = 1) -> list[slice]:
    """Runs of rows that cover the image, each small enough to hold many float copies of.

    Each starts at a ``multiple``. A recorded graph gets one run, as does an image whose copies
    autograd would keep anyway.
    """
    if not is_eager(image) or image.is_meta or (image.requires_grad and torch.is_grad_enabled()):
        return [slice(None)]
    height = image.shape[-2]
    budget = _BAND_PIXELS if image.is_cpu else 32 * _BAND_PIXELS
    row = max(1, math.prod(image.shape[:-3]) * image.shape[-1])
    step = multiple * max(1, budget // (multiple * row))
    return [slice(top, top + step) for top in range(0, height, step)]


def broadcast_image(image: Tensor, name: str, batch: tuple[int, ...]) -> Tensor:
    """``image`` repeated, as a view, until it has one image for each entry of ``batch``."""
    if len(batch) == 0 or batch == image.shape[:-3]:
        return image
    check_batch(name, batch, image.shape[:-3])
    return image.expand(*torch.broadcast_shapes(batch, image.shape[:-3]), -1, -1, -1)


def pass_options(
    space: ColorSpace, output: ColorSpace, clip: bool | None, keep_white: bool
) -> Pass:
    """What a pass does before and after its change."""
    clip = output.encoded if clip is None else clip
    kept_white = output.white if keep_white else None
    return Pass(bool(space.encoded), bool(output.encoded), bool(clip), kept_white)


def enlarge(grid: Tensor, image: Tensor, rows: slice, box: Tensor | None = None) -> Tensor:
    """``grid (..., C, G, G)`` at the pixels of ``image[..., rows, :]``.

    It is bilinear between the cells' centers, and level beyond the outer ones. The cells cover the
    image, or its ``box (..., 4)``: top, left, height and width.
    """
    height, width = image.shape[-2:]
    corner, size = (None, None) if box is None else box.split(2, -1)
    down, across = (
        _shares(grid, count, axis, corner, size) for axis, count in enumerate((height, width))
    )
    with no_autocast(grid):  # two thin products export as fast operations, unlike a resize
        return down[..., rows, :] @ (grid @ across.transpose(-2, -1))


def _shares(
    grid: Tensor, count: int, axis: int, corner: Tensor | None, size: Tensor | None
) -> Tensor:
    """How much of each cell is in each of ``count`` pixels, as ``(..., 1, count, G)``."""
    cells = grid.shape[-1]
    place = torch.arange(count, device=grid.device).to(grid.dtype).unsqueeze(-1) + 0.5
    if corner is None or size is None:
        place = place / count
    else:
        place = (place - corner[..., axis, None, None, None]) / size[..., axis, None, None, None]
    place = (place * cells - 0.5).clamp(0.0, cells - 1.0)
    return (1.0 - (place - torch.arange(cells, device=grid.device)).abs()).clamp(min=0.0)


def with_margins(image: Tensor, rows: slice, reach: int) -> Tensor:
    """These rows as floats, with ``reach`` more pixels on every side. The last ones repeat.

    A value that is not finite is 0, as it would spread to its neighbours.
    """
    above = below = 0
    if rows.stop is not None:
        above, below = min(rows.start, reach), min(max(image.shape[-2] - rows.stop, 0), reach)
        image = image[..., rows.start - above : rows.stop + below, :]
    margins = reach, reach, reach - above, reach - below
    if finite_pixels(image)[1] is not None:
        image = torch.where(image.abs() < torch.inf, image, 0.0)
    return extended(to_float(image), margins)
