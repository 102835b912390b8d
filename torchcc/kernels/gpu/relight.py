"""The kernel of ``RandomLight``'s pass, for encoded values that are clipped."""

from __future__ import annotations

from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, clamp, decode, encode, locate, store
from torchcc.kernels.gpu.field import between, interpolate, pixel_numbers
from torchcc.kernels.gpu.forward import close_shoulder, load_color, mix, open_shoulder


def apply(
    image: Tensor,
    matrix: Tensor,
    gains: Tensor,
    camera: Tensor,
    encoded: bool,
    clip: bool,
    *,
    luma: tuple[float, float, float],
    seeds: int,
    mixers: tuple[int, ...],
    unit_grain: float,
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
    noise = float(seeds), mixers, unit_grain
    arguments = source, target, height * width, width, *draws, steps, luma, *noise
    constants: dict[str, Any] = {
        "CELLS": gains.shape[-1],
        "INTERLEAVED": interleaved,
        "BLOCK": launch.BLOCK,
    }
    launch.run(_relight, launch.count_blocks(image), *arguments, **constants)
    return launch.as_result(target, image)


@launch.kernel
def _relight(
    source: Value,
    target: Value,
    pixels: Value,
    width: Value,
    matrices: Value,
    grids: Value,
    cameras: Value,
    steps: Value,
    luma: Value,
    seeds: Value,
    mixers: Value,
    unit_grain: Value,
    CELLS: tl.constexpr,
    INTERLEAVED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``steps`` lead from one image's matrix, gains and camera to the next one's."""
    image, at, apart, inside = locate(pixels, INTERLEAVED, BLOCK)
    pixel = pixel_numbers(pixels, BLOCK)
    down = between(pixel // width, pixels // width, CELLS)
    across = between(pixel % width, width, CELLS)
    grid, camera = grids + image * steps[1], cameras + image * steps[2]
    shoulder, flare = tl.load(camera), tl.load(camera + 1)

    x = load_color(source + at, apart, inside)
    x = open_shoulder((decode(x[0]), decode(x[1]), decode(x[2])), shoulder)
    x = mix(x, matrices + image * steps[0], 3, 1)
    x = (
        (x[0] + flare) * interpolate(grid, down, across, CELLS),
        (x[1] + flare) * interpolate(grid + CELLS * CELLS, down, across, CELLS),
        (x[2] + flare) * interpolate(grid + 2 * CELLS * CELLS, down, across, CELLS),
    )
    x = close_shoulder(x, shoulder)
    x = encode(clamp(x[0], 0.0, 1.0)), encode(clamp(x[1], 0.0, 1.0)), encode(clamp(x[2], 0.0, 1.0))
    gray = luma[0] * x[0] + luma[1] * x[1] + luma[2] * x[2]

    bits = (tl.load(camera + 6) * seeds).to(tl.int64) * 256 + pixel
    for turn in tl.static_range(3):
        bits = (bits & 0xFFFFFFFF) * mixers[turn] & 0xFFFFFFFF
        bits = bits ^ (bits >> 15)
    for c in tl.static_range(3):
        value = clamp(gray + tl.load(camera + 2) * (x[c] - gray), 0.0, 1.0)
        value += (1 - value) * (tl.load(camera + 4) + tl.load(camera + 3) * value)
        grain = (((bits >> (8 * c)) & 255) + (bits >> 24) - 255).to(tl.float32) * unit_grain
        store(target + at + c * apart, clamp(value + tl.load(camera + 5) * grain, 0.0, 1.0), inside)
