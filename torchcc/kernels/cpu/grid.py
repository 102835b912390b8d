"""The kernel of ``core.sampling.sample``. It reads only the padding and the grid."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import curve, threads
from torchcc.kernels.cpu.blocks import WHITE, as_array, decode_row, is_supported, largest
from torchcc.kernels.cpu.borders import addressed, content_boxes
from torchcc.kernels.cpu.curve import ONE, ZERO, higher, lower
from torchcc.kernels.cpu.jit import formula, kernel, step, use_wide_registers

_INFINITY = f32(np.inf)
_NO_MASKS = np.empty((0, 1, 1), f32)
_LEAST_IMAGES = 4  # the least work for which waking another thread pays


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
    if not is_supported(image):
        return None
    given, masks, white = as_array(image), _NO_MASKS, WHITE[image.dtype]
    batch, images = given.shape[:-3], given.reshape(-1, *given.shape[-3:])
    if mask is not None:
        masks = _as_floats(mask)
    pixels, weights = np.empty((*batch, 3, *shape), f32), np.empty((*batch, 1, *shape), f32)
    values, strides = addressed(images)
    inside = content_boxes(values, strides, images.shape, masks, flat[encoded], white)
    arrays = values, strides, masks, *inside, pixels.ravel(), weights.ravel(), *shape
    clipped = (np.inf, np.inf) if clip_level is None else (float(clip_level), top)
    options = white, *clipped, dark_level, dark_share[encoded], encoded, stretch
    threads.run(_sample_grid, len(images), _LEAST_IMAGES, *arrays, *options)
    return torch.from_numpy(pixels), torch.from_numpy(weights)


def boxes(image: Tensor, mask: Tensor | None, flat: Any) -> Tensor | None:
    """The first and last row and column of the picture, and then of that with its flat border."""
    if not is_supported(image):
        return None
    images = as_array(image).reshape(-1, *image.shape[-3:])
    masks = _NO_MASKS if mask is None else _as_floats(mask)
    found = content_boxes(*addressed(images), images.shape, masks, flat, WHITE[image.dtype])
    ends = np.maximum(np.concatenate(found, 1) - np.arange(8) % 2, 0)
    return torch.from_numpy(ends.reshape(*image.shape[:-3], 1, 8))


def _as_floats(mask: Tensor) -> np.ndarray:
    values = as_array(mask).view(np.uint8) if mask.dtype == torch.bool else as_array(mask.float())
    return np.ascontiguousarray(values, f32).reshape(-1, *mask.shape[-2:])


@kernel
def _sample_grid(
    first: int,
    stop: int,
    values: np.ndarray,
    strides: tuple[int, int, int, int],
    masks: np.ndarray,
    boxes: np.ndarray,
    outer: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    height: int,
    width: int,
    white: float,
    clipped_from: float,
    clipped_to: float,
    dark_level: float,
    dark_share: float,
    encoded: bool,
    stretch: bool,
) -> None:
    """Fill the flat ``pixels (B, 3, h, w)`` and ``weights (B, h, w)``; ``masks`` may be empty.

    Values are made linear as they are read, so the levels that decide their votes are too.
    """
    use_wide_registers()
    masked, size, scale = len(masks) > 0, height * width, ONE / f32(white)
    columns, offsets = np.empty(width, np.uint64), np.empty(width, np.uint64)
    table, corner = np.empty(259, f32), np.empty(3, f32)
    for code in range(256):
        table[code] = f32(code) * scale
    table[256], table[257], table[258] = clipped_from, clipped_to, dark_level
    if encoded:
        decode_row(table, len(table))
    for b in range(first, stop):
        planes, weight = pixels[3 * b * size : 3 * (b + 1) * size], weights[b * size :][:size]
        for i in range(size):
            weight[i] = ONE
        top, bottom, left, right = boxes[b, 0], boxes[b, 1], boxes[b, 2], boxes[b, 3]
        tall, wide = bottom - top, right - left
        down, across = (height, width) if stretch else (min(height, tall), min(width, wide))
        for x in range(across):
            column = left + (2 * x + 1) * wide // (2 * across)
            columns[x], offsets[x] = column, column * strides[3]
        for y in range(height):
            count, row = across if y < down else 0, top + (2 * y + 1) * tall // (2 * max(down, 1))
            red, green = planes[y * width :], planes[size + y * width :]
            blue, votes = planes[2 * size + y * width :], weight[y * width :]
            start = np.uint64(b * strides[0] + row * strides[2])
            for x in range(count):
                at, apart = start + offsets[x], np.uint64(strides[1])
                red[x] = _read(values[at], table, scale)
                green[x] = _read(values[at + apart], table, scale)
                blue[x] = _read(values[at + apart + apart], table, scale)
            for x in range(count if masked else 0):
                votes[x] = masks[b, row, columns[x]]
            for x in range(count, width):
                red[x] = green[x] = blue[x] = votes[x] = ZERO
        if encoded and white != 255:
            decode_row(planes, 3 * size)
        peak = _vote(planes, weight, table[256], table[257])
        dark = curve.decode(f32(dark_share) * curve.encode(min(peak, ONE)))
        _drop_darker(planes, weight, min(dark, table[258]) if encoded else ZERO)
        if bottom and not encoded:
            start = b * strides[0] + outer[b, 0] * strides[2] + outer[b, 2] * strides[3]
            end = b * strides[0] + (outer[b, 1] - 1) * strides[2] + (outer[b, 3] - 1) * strides[3]
            for c in range(3):  # NaN equals no pixel
                value = values[start + c * strides[1]]
                same = value == values[end + c * strides[1]]
                corner[c] = _read(value, table, scale) if same else np.nan
            _drop_surround(planes, weight, corner, f32(dark_share) * peak)
        if masked:
            _normalize(weight)


@formula
def _read(value: Any, table: np.ndarray, scale: f32) -> f32:
    """A stored value with white at 1, which for uint8 is linear already."""
    if isinstance(value, np.uint8):
        return table[value]
    return f32(value) * scale


@step
def _vote(planes: np.ndarray, weight: np.ndarray, low: f32, high: f32) -> f32:
    """Take the weight from pixels that are clipped or not finite, and give the brightest vote."""
    use_wide_registers()
    red, green, blue = planes, planes[len(weight) :], planes[2 * len(weight) :]
    peak = np.int32(0)  # the bits of floats are in order, and compare faster
    for i in range(len(weight)):
        r, g, b, given = red[i], green[i], blue[i], higher(weight[i], ZERO)
        level = higher(r, higher(g, b))
        votes = (r * ZERO + g * ZERO + b * ZERO == ZERO) & (lower(higher(r, low), high) != r)
        votes &= (lower(higher(g, low), high) != g) & (lower(higher(b, low), high) != b)
        weight[i] = given = lower(given, _INFINITY if votes else ZERO)
        peak = max(peak, f32(higher(level if given > ZERO else ZERO, ZERO)).view(np.int32))
    return np.int32(peak).view(f32)


@step
def _drop_darker(planes: np.ndarray, weight: np.ndarray, level: f32) -> None:
    """Also make all that does not vote black, and all that does non-negative."""
    use_wide_registers()
    red, green, blue = planes, planes[len(weight) :], planes[2 * len(weight) :]
    for i in range(len(weight)):
        r, g, b = higher(red[i], ZERO), higher(green[i], ZERO), higher(blue[i], ZERO)
        given = lower(weight[i], _INFINITY if higher(r, higher(g, b)) > level else ZERO)
        most = _INFINITY if given > ZERO else ZERO
        red[i], green[i], blue[i], weight[i] = lower(r, most), lower(g, most), lower(b, most), given


@step
def _drop_surround(planes: np.ndarray, weight: np.ndarray, color: np.ndarray, level: f32) -> None:
    if not (color[0] <= level and color[1] <= level and color[2] <= level):
        return
    red, green, blue = planes, planes[len(weight) :], planes[2 * len(weight) :]
    for i in range(len(weight)):
        if red[i] == color[0] and green[i] == color[1] and blue[i] == color[2]:
            red[i] = green[i] = blue[i] = weight[i] = ZERO


@step
def _normalize(weight: np.ndarray) -> None:
    peak = max(largest(weight, len(weight)), f32(1e-18))
    for i in range(len(weight)):
        weight[i] /= peak
