"""The kernel of ``NormalizeLight``'s pass."""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, load, locate, store
from torchcc.kernels.gpu.field import between, interpolate, pixel_numbers


def apply(image: Tensor, grid: Tensor, box: Tensor, linear: Any) -> Tensor | None:
    """The sigmoid of each encoded value times its gain, plus the offset."""
    if linear is not None or not launch.is_supported(image):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    target = torch.empty_like(source)
    arguments = source, target, grid.contiguous(), box.contiguous(), height * width, width
    constants = {"CELLS": grid.shape[-1], "INTERLEAVED": interleaved, "BLOCK": launch.BLOCK}
    launch.run(_normalize, launch.count_blocks(image), *arguments, **constants)
    return launch.as_result(target, image)


@triton.jit(do_not_specialize=["width"])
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
