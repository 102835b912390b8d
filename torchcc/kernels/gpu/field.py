"""Interpolating a grid of cells at a block of pixels, as ``core.pixels.passes`` defines it."""

from __future__ import annotations

import triton
import triton.language as tl

from torchcc.kernels.gpu.blocks import Value, clamp


@triton.jit
def pixel_numbers(pixels: Value, BLOCK: tl.constexpr) -> Value:
    """Those of this program's block, counted within their image."""
    return tl.program_id(0) % ((pixels + BLOCK - 1) // BLOCK) * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def between(place: Value, size: Value, CELLS: tl.constexpr) -> Value:
    """The cell before each row or column, and its share of the next one."""
    place = clamp((place.to(tl.float32) + 0.5) / size * CELLS - 0.5, 0.0, CELLS - 1.0)
    cell = tl.minimum(place.to(tl.int32), CELLS - 2)
    return cell, place - cell


@triton.jit
def interpolate(plane: Value, down: Value, across: Value, CELLS: tl.constexpr) -> Value:
    """One plane of a grid, given :func:`between` for the pixels' rows and columns."""
    corner = plane + down[0] * CELLS + across[0]
    upper, lower = tl.load(corner), tl.load(corner + CELLS)
    upper += across[1] * (tl.load(corner + 1) - upper)
    lower += across[1] * (tl.load(corner + CELLS + 1) - lower)
    return upper + down[1] * (lower - upper)
