"""The kernel of ``core.sampling.sample``: a program for each image."""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import borders, launch
from torchcc.kernels.gpu.blocks import Value, decode, is_finite, within
from torchcc.kernels.gpu.borders import wide_strides
from torchcc.kernels.gpu.forward import highest, load_color

_BLOCK = tl.constexpr(2048)
_MOST_SAMPLES = 256 * 256  # a larger grid is too much for one program


def sample(
    image: Tensor,
    mask: Tensor | None,
    shape: tuple[int, int],
    clip_level: float | None,
    top: float,
    encoded: bool,
    stretch: bool,
    *,
    flat: tuple[tuple[float, float, float, int, float], ...],
    dark_level: float,
    dark_share: tuple[float, float],
) -> tuple[Tensor, Tensor] | None:
    """The pixels and weights of the grid."""
    if not launch.is_supported(image) or shape[0] * shape[1] > _MOST_SAMPLES:
        return None
    batch, size, white = image.shape[:-3], tuple(image.shape[-2:]), launch.WHITE[image.dtype]
    images = image.reshape(-1, 3, *size)
    masks = None if mask is None else mask.float().reshape(-1, *size).contiguous()
    given: tuple[Any, ...] = images, *images.stride(), masks, *size
    boxes = images.new_empty(len(images), 8, dtype=torch.int32)
    absolute, relative, ringing, reach, least = flat[encoded]
    flatness = absolute * white, relative, ringing * white, reach, least
    launch.run(borders.content_boxes, len(images), *given, boxes, flatness)
    pixels, weights = (images.new_empty(*batch, n, *shape, dtype=torch.float32) for n in (3, 1))
    clipped = (1.0, 0.0) if clip_level is None else (float(clip_level), min(top, 3e38))
    arguments = boxes, pixels, weights, *shape, clipped, (dark_level, dark_share[encoded])
    launch.run(_sample_grid, len(images), *given, *arguments, ENCODED=encoded, STRETCH=stretch)
    return pixels, weights


@launch.kernel
def _sample_grid(
    images: Value,
    to_image: Value,
    to_channel: Value,
    to_row: Value,
    to_column: Value,
    masks: Value,
    height: Value,
    width: Value,
    boxes: Value,
    pixels: Value,
    weights: Value,
    rows: Value,
    columns: Value,
    clipped: Value,
    dark: Value,
    ENCODED: tl.constexpr,
    STRETCH: tl.constexpr,
) -> None:
    """Read the grid for its brightest vote, then for its heaviest if masked, then to write it."""
    b, size, shape = tl.program_id(0).to(tl.int64), rows * columns, (rows, columns)
    strides = wide_strides(to_image, to_channel, to_row, to_column)
    image, box = images + b * strides[0], boxes + 8 * b
    lit = tl.load(box + 1) > tl.load(box)
    first = tl.load(box + 4).to(tl.int64) * strides[2] + tl.load(box + 6).to(tl.int64) * strides[3]
    last = (tl.load(box + 5) - 1).to(tl.int64) * strides[2]
    last += (tl.load(box + 7) - 1).to(tl.int64) * strides[3]
    corner = load_color(image + first, strides[1], lit)
    opposite = load_color(image + last, strides[1], lit)
    brightest, heaviest = tl.full([], 0.0, tl.float32), tl.full([], 1e-18, tl.float32)
    for turn in tl.static_range(3):
        start = tl.program_id(0) * 0
        if turn != 1 or masks is not None:
            while start < size:
                at = start + tl.arange(0, _BLOCK)
                row, real_row = _spread(at // shape[1], box, shape[0], STRETCH)
                column, real_column = _spread(at % shape[1], box + 2, shape[1], STRETCH)
                votes = lit & real_row & real_column
                x = load_color(image + row * strides[2] + column * strides[3], strides[1], votes)
                votes &= is_finite(x[0], x[1], x[2]) & (highest(x) > 0)
                for c in tl.static_range(3):
                    votes &= ~within(x[c], clipped[0], clipped[1])
                weight = 1.0
                if masks is not None:
                    place = (b * height + row) * width + column
                    weight = tl.load(masks + place, votes, other=0.0)
                    votes &= weight > 0
                if turn == 0:
                    brightest = tl.maximum(brightest, tl.max(tl.where(votes, highest(x), 0.0), 0))
                else:
                    votes &= ~_nearly_black(x, brightest, dark, corner, opposite, ENCODED)
                    weight = tl.where(votes, weight, 0.0)
                if turn == 1:
                    heaviest = tl.maximum(heaviest, tl.max(weight, 0))
                if turn == 2:
                    if masks is not None:
                        weight = tl.math.div_rn(weight, heaviest)
                    tl.store(weights + b * size + at, weight, at < size)
                    for c in tl.static_range(3):
                        value = tl.where(votes & (x[c] > 0), x[c], 0.0)
                        if ENCODED:
                            value = decode(value)
                        tl.store(pixels + (3 * b + c) * size + at, value, at < size)
                start += _BLOCK


@triton.jit
def _spread(step: Value, span: Value, count: Value, STRETCH: tl.constexpr) -> Value:
    """Even positions in the span, and which of them are distinct."""
    first = tl.load(span)
    extent = tl.load(span + 1) - first
    used = extent * 0 + count
    if not STRETCH:
        used = tl.minimum(used, extent)
    return first + (2 * step + 1).to(tl.int64) * extent // tl.maximum(2 * used, 1), step < used


@triton.jit
def _nearly_black(
    x: Value, brightest: Value, dark: Value, corner: Value, opposite: Value, ENCODED: tl.constexpr
) -> Value:
    found = highest(x) <= dark[1] * brightest
    if ENCODED:
        found &= highest(x) <= dark[0]
    else:
        for c in tl.static_range(3):
            found &= (x[c] == corner[c]) & (x[c] == opposite[c])
    return found
