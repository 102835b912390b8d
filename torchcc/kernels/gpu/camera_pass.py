"""The kernel of ``RandomLight``'s pass, for encoded values that are clipped.

A program has a few of JPEG's blocks, as ``(blocks, 8, 8)``.
"""

from __future__ import annotations

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import INFINITY, Value, clamp, decode, encode, load, store
from torchcc.kernels.gpu.field import between, interpolate
from torchcc.kernels.gpu.forward import close_shoulder, mix, open_shoulder

_SIDE, _BLOCKS = 8, 8


def apply(
    image: Tensor,
    matrix: Tensor,
    gains: Tensor,
    camera: Tensor,
    encoded: bool,
    clip: bool,
    *,
    grain: tuple[int, tuple[int, ...], float],
    lens: tuple[int, float],
    colors: tuple[Any, Any, float],
    coding: tuple[Any, Any, float],
) -> Tensor | None:
    """The pass."""
    if not (encoded and clip and launch.is_supported(image)):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    target, batch = torch.empty_like(source), image.shape[:-3]
    draws, steps = zip(
        launch.for_each(matrix, batch, 3, 3),
        launch.for_each(gains, batch, *gains.shape[-3:]),
        launch.for_each(camera, batch, camera.shape[-1]),
        strict=True,
    )
    each = math.ceil(math.ceil(height / _SIDE) * math.ceil(width / _SIDE) / _BLOCKS)
    numbers = float(grain[0]), *grain[1:], lens[1], coding[2], colors[2]
    tables = launch.on_device(image.device, colors[:2], *coding[:2])
    arguments = target, height, width, each, *draws, steps, *numbers, *tables
    constants: dict[str, Any] = {"CELLS": gains.shape[-1], "INTERLEAVED": interleaved}
    constants |= {"REACH": lens[0], "SIDE": _SIDE, "BLOCKS": _BLOCKS}
    launch.run(_relight, batch.numel() * each, source, *arguments, **constants)
    return launch.as_result(target, image)


@launch.kernel
def _relight(
    source: Value,
    target: Value,
    height: Value,
    width: Value,
    each: Value,
    matrices: Value,
    grids: Value,
    cameras: Value,
    steps: Value,
    seeds: Value,
    mixers: Value,
    unit_grain: Value,
    least_blur: Value,
    least_factor: Value,
    middle: Value,
    colors: Value,
    cosines: Value,
    tables: Value,
    CELLS: tl.constexpr,
    INTERLEAVED: tl.constexpr,
    REACH: tl.constexpr,
    SIDE: tl.constexpr,
    BLOCKS: tl.constexpr,
) -> None:
    """``steps`` lead from one image's matrix, gains and camera to the next one's."""
    image, in_row = (tl.program_id(0) // each).to(tl.int64), (width + SIDE - 1) // SIDE
    block = (tl.program_id(0) % each * BLOCKS + tl.arange(0, BLOCKS))[:, None, None]
    row, column = tl.broadcast(
        block // in_row * SIDE + tl.arange(0, SIDE)[None, :, None],
        block % in_row * SIDE + tl.arange(0, SIDE)[None, None, :],
    )
    inside = (row < height) & (column < width)
    row, column = tl.minimum(row, height - 1), tl.minimum(column, width - 1)
    pixel, first = row * width + column, 3 * image * height * width
    if INTERLEAVED:
        gap, apart = 3, 1
    else:
        gap, apart = 1, height * width
    grid, camera = grids + image * steps[1], cameras + image * steps[2]
    shoulder, flare, blur = tl.load(camera), tl.load(camera + 1), tl.load(camera + 7)

    at = source + first + gap * pixel
    given = load(at, row >= 0), load(at + apart, row >= 0), load(at + 2 * apart, row >= 0)
    red, green, blue = _finite(given[0]), _finite(given[1]), _finite(given[2])
    if blur >= least_blur:
        red, green, blue, total = 0.0 * red, 0.0 * green, 0.0 * blue, 0.0 * blur
        for tap in range((2 * REACH + 1) * (2 * REACH + 1)):
            down, across = tap // (2 * REACH + 1) - REACH, tap % (2 * REACH + 1) - REACH
            weight = tl.exp(-0.5 * (down * down + across * across) / (blur * blur))
            near = tl.minimum(tl.maximum(row + down, 0), height - 1) * width
            near += tl.minimum(tl.maximum(column + across, 0), width - 1)
            there = source + first + gap * near
            red += weight * _finite(load(there, row >= 0))
            green += weight * _finite(load(there + apart, row >= 0))
            blue += weight * _finite(load(there + 2 * apart, row >= 0))
            total += weight
        red, green, blue = red / total, green / total, blue / total

    x = open_shoulder((decode(red), decode(green), decode(blue)), shoulder)
    x = mix(x, matrices + image * steps[0], 3, 1)
    above, beside = between(row, height, CELLS), between(column, width, CELLS)
    x = (
        (x[0] + flare) * interpolate(grid, above, beside, CELLS),
        (x[1] + flare) * interpolate(grid + CELLS * CELLS, above, beside, CELLS),
        (x[2] + flare) * interpolate(grid + 2 * CELLS * CELLS, above, beside, CELLS),
    )
    x = close_shoulder(x, shoulder)
    x = encode(clamp(x[0], 0.0, 1.0)), encode(clamp(x[1], 0.0, 1.0)), encode(clamp(x[2], 0.0, 1.0))
    gray = mix(x, colors, 3, 1)[0]

    bits = (tl.load(camera + 6) * seeds).to(tl.int64) * 256 + pixel
    for turn in tl.static_range(3):
        bits = (bits & 0xFFFFFFFF) * mixers[turn] & 0xFFFFFFFF
        bits = bits ^ (bits >> 15)
    red = _record(x[0], gray, bits, bits, camera, unit_grain)
    green = _record(x[1], gray, bits >> 8, bits, camera, unit_grain)
    blue = _record(x[2], gray, bits >> 16, bits, camera, unit_grain)

    factor = tl.load(camera + 8)
    if factor >= least_factor:
        y = mix((red - middle, green - middle, blue - middle), colors, 3, 1)
        y = (
            _quantized(y[0], cosines, tables, factor, SIDE),
            _quantized(y[1], cosines, tables + SIDE * SIDE, factor, SIDE),
            _quantized(y[2], cosines, tables + 2 * SIDE * SIDE, factor, SIDE),
        )
        y = mix(y, colors + 9, 3, 1)
        red, green, blue = y[0] + middle, y[1] + middle, y[2] + middle
    x = red, green, blue
    for c in tl.static_range(3):
        value = tl.where(tl.abs(given[c]) < INFINITY, clamp(x[c], 0.0, 1.0), given[c])
        store(target + first + gap * pixel + c * apart, value, inside)


@triton.jit
def _finite(x: Value) -> Value:
    return tl.where(tl.abs(x) < INFINITY, x, 0.0)


@triton.jit
def _record(x: Value, gray: Value, own: Value, bits: Value, camera: Value, unit: Value) -> Value:
    value = clamp(gray + tl.load(camera + 2) * (x - gray), 0.0, 1.0)
    value += (1 - value) * (tl.load(camera + 4) + tl.load(camera + 3) * value)
    grain = ((own & 255) + (bits >> 24) - 255).to(tl.float32) * unit
    return clamp(value + tl.load(camera + 5) * grain, 0.0, 1.0)


@triton.jit
def _quantized(x: Value, cosines: Value, table: Value, factor: Value, SIDE: tl.constexpr) -> Value:
    """Sums of products, since ``tl.dot`` would round to TF32."""
    square = tl.arange(0, SIDE)[:, None] * SIDE + tl.arange(0, SIDE)[None, :]
    matrix, steps = tl.load(cosines + square), (factor * tl.load(table + square))[None, :, :]
    down, across = matrix[None, :, :, None], matrix[None, None, :, :]
    x = tl.sum(down * x[:, None, :, :], 2)
    counts = tl.sum(across * x[:, :, None, :], 3) / steps
    nearest = tl.floor(counts + 0.5)
    rest = counts - nearest
    x = (nearest + 16 * rest * rest * rest * rest * rest) * steps
    x = tl.sum(across * x[:, :, :, None], 2)
    return tl.sum(down * x[:, :, None, :], 1)
