"""Interpolating a grid of cells along an image's rows, as ``core.pixels.field`` defines it.

Two rows of cells are enlarged to the image's width, and serve every row of pixels between them.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32

from torchcc.kernels.cpu.curve import ZERO, clamp
from torchcc.kernels.cpu.jit import formula, step


@formula
def between(pixel: int, first: float, size: float, cells: int) -> tuple[int, f32]:
    """The cell before a pixel, and the pixel's share of the next one."""
    place = (f32(pixel) - f32(first) + f32(0.5)) / f32(size) * f32(cells) - f32(0.5)
    place = clamp(place, ZERO, f32(cells - 1))
    cell = min(int(place), cells - 2)
    return cell, place - f32(cell)


@step
def locate_columns(
    width: int, first: float, size: float, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """:func:`between` for every column."""
    before, shares = np.empty(width, np.uint32), np.empty(width, f32)
    for x in range(width):
        before[x], shares[x] = between(x, first, size, cells)
    return before, shares


@step
def enlarge_row(
    plane: np.ndarray,
    row: int,
    columns: tuple[np.ndarray, np.ndarray],
    line: np.ndarray,
    rise: np.ndarray,
    apart: int,
) -> None:
    """Fill ``line[::apart]`` from a row of cells, and ``rise`` with the way to the next row."""
    upper, lower, (before, shares) = plane[row], plane[row + 1], columns
    for x in range(len(before)):
        cell, at = before[x], np.uint64(x * apart)
        top = upper[cell] + shares[x] * (upper[cell + np.uint32(1)] - upper[cell])
        line[at] = top
        rise[at] = lower[cell] + shares[x] * (lower[cell + np.uint32(1)] - lower[cell]) - top
