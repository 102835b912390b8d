"""The kernels of ``NormalizeLight``: from the cells to the gains, and the pass."""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, load, locate, store
from torchcc.kernels.gpu.field import between, interpolate, pixel_numbers


def gains_and_offset(
    cells: Tensor,
    *,
    rates: tuple[float, ...],
    voting: tuple[float, ...],
    least: tuple[float, ...],
    stretching: tuple[float, ...],
) -> Tensor | None:
    """One program for each image."""
    if cells.dtype != torch.float32 or cells.numel() == 0:
        return None
    batch, side = cells.shape[:-3], cells.shape[-1]
    grids = cells.new_empty(*batch, 4, side, side)
    arguments = cells.contiguous(), grids, rates, voting, least, stretching
    launch.run(_build_grid, batch.numel(), *arguments, CELLS=side)
    return grids


@launch.kernel
def _build_grid(
    cells: Value,
    grids: Value,
    rates: Value,
    voting: Value,
    least: Value,
    stretching: Value,
    CELLS: tl.constexpr,
) -> None:
    image, size = tl.program_id(0).to(tl.int64), CELLS * CELLS
    down, across = tl.arange(0, CELLS)[:, None], tl.arange(0, CELLS)[None, :]
    cells += image * 7 * size + down * CELLS + across
    grids += image * 4 * size + down * CELLS + across
    wide, narrow = _blur(tl.abs(down - across), rates[0]), _blur(tl.abs(down - across), rates[1])
    sums = tl.load(cells), tl.load(cells + size), tl.load(cells + 2 * size)
    weight = tl.load(cells + 6 * size)
    scale = 1 / tl.maximum(weight, 1e-6)
    gray = (sums[0] + sums[1] + sums[2]) * scale / 3
    light = _light_color((sums[0] * scale, sums[1] * scale, sums[2] * scale), weight, wide, voting)

    nearby = tl.maximum(_blurred(weight, narrow), 1e-12)
    around = tl.maximum(_blurred(weight, wide), 1e-12)
    level = _blurred(weight * gray, wide) / around
    gains = (
        (1 + least[0]) / ((light[0] + least[0]) * level + least[1]),
        (1 + least[0]) / ((light[1] + least[0]) * level + least[1]),
        (1 + least[0]) / ((light[2] + least[0]) * level + least[1]),
    )
    gained = (sums[0] * gains[0] + sums[1] * gains[1] + sums[2] * gains[2]) / 3
    mean = _blurred(gained, narrow) / nearby
    apart = mean * (mean * weight - 2 * gained)
    for c in tl.static_range(3):
        apart += tl.load(cells + (3 + c) * size) * gains[c] * gains[c] / 3
    variance = tl.maximum(_blurred(apart, narrow) / nearby, 0.0)
    structure = tl.maximum(_blurred(weight * gray * gray, wide) / around - level * level, 0.0)
    noise = stretching[3] / (level + least[1])
    noise = noise * noise / (1 + structure / (stretching[2] * stretching[2]))
    stretch = stretching[0] / tl.sqrt(variance + noise + least[2] * least[2])
    for c in tl.static_range(3):
        tl.store(grids + c * size, gains[c] * stretch)
    tl.store(grids + 3 * size, stretching[1] - mean * stretch)


@triton.jit
def _light_color(colors: Value, weight: Value, wide: Value, voting: Value) -> Value:
    gray, code = (colors[0] + colors[1] + colors[2]) / 3, voting[0]
    red, green = (colors[0] + code) / (gray + code), (colors[1] + code) / (gray + code)
    blue, trust = (
        (colors[2] + code) / (gray + code),
        weight * (gray + voting[2]) / (gray + voting[3]),
    )
    r, g, b = 1.0, 1.0, 1.0
    for _ in tl.static_range(2):
        distance = (red - r) * (red - r) + (green - g) * (green - g) + (blue - b) * (blue - b)
        distance = 1 + distance / (3 * voting[1] * voting[1])
        vote = trust / (distance * distance)
        r, g = _votes(red * vote, wide, voting[4]), _votes(green * vote, wide, voting[4])
        b = _votes(blue * vote, wide, voting[4])
        mean = (r + g + b) / 3
        r, g, b = r / mean, g / mean, b / mean
    return r, g, b


@triton.jit
def _votes(own: Value, wide: Value, global_share: Value) -> Value:
    return tl.maximum(_blurred(own, wide) + tl.sum(own) * (global_share / own.numel), 1e-12)


@triton.jit
def _blur(apart: Value, rate: Value) -> Value:
    weights = tl.exp(-rate * apart)
    return weights / tl.sum(weights, 1, keep_dims=True)


@triton.jit
def _blurred(plane: Value, weights: Value) -> Value:
    """``weights @ plane @ weights.T``. Written as sums, Triton would make TF32 products of it."""
    plane = tl.dot(weights, plane, input_precision="ieee")
    return tl.dot(plane, tl.trans(weights), input_precision="ieee")


def apply(image: Tensor, grid: Tensor, box: Tensor, space: Any) -> Tensor | None:
    """The sigmoid of each encoded value times its gain, plus the offset."""
    if not space.encoded or not launch.is_supported(image):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    target = torch.empty_like(source)
    arguments = source, target, grid.contiguous(), box.contiguous(), height * width, width
    constants: dict[str, Any] = {
        "CELLS": grid.shape[-1],
        "INTERLEAVED": interleaved,
        "BLOCK": launch.BLOCK,
    }
    launch.run(_normalize, launch.count_blocks(image), *arguments, **constants)
    return launch.as_result(target, image)


@launch.kernel
def _normalize(
    source: Value,
    target: Value,
    grids: Value,
    boxes: Value,
    pixels: Value,
    width: Value,
    CELLS: tl.constexpr,
    INTERLEAVED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, at, apart, inside = locate(pixels, INTERLEAVED, BLOCK)
    pixel, box = pixel_numbers(pixels, BLOCK), boxes + 4 * image
    down = between(pixel // width - tl.load(box), tl.load(box + 2), CELLS)
    across = between(pixel % width - tl.load(box + 1), tl.load(box + 3), CELLS)
    grid = grids + image * 4 * CELLS * CELLS
    offset = interpolate(grid + 3 * CELLS * CELLS, down, across, CELLS)
    for c in tl.static_range(3):
        gain = interpolate(grid + c * CELLS * CELLS, down, across, CELLS)
        value = load(source + at + c * apart, inside) * gain + offset
        store(target + at + c * apart, 1 / (1 + tl.exp(-value)), inside)
