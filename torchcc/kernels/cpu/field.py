"""What a pass reads around a row of pixels: a grid of cells, and the rows that a blur mixes.

Two rows of cells are enlarged to the image's width, and serve every row of pixels between them.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32

from torchcc.kernels.cpu.curve import ONE, ZERO, clamp
from torchcc.kernels.cpu.jit import formula, step, use_wide_registers

REACH, _SLIGHT = 3, f32(1e-3)  # the pixels on each side that a blur is written for; a weight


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


@step
def blur_row(
    plane: np.ndarray,
    y: int,
    height: int,
    width: int,
    apart: int,
    deviation: f32,
    padded: np.ndarray,
    row: np.ndarray,
) -> None:
    """One row of a plane in which a pixel's neighbours are ``apart`` values away."""
    use_wide_registers()
    b = f32(np.exp(f32(-0.5) / (deviation * deviation)))
    c = (b * b) * (b * b) if b > _SLIGHT else ZERO  # far smaller floats are very slow
    d = c * c * b if c > _SLIGHT else ZERO
    a, count = ONE / (ONE + f32(2) * (b + c + d)), apart * width
    b, c, d = a * b, a * c, a * d
    p, inner = plane[y * count :], padded[REACH * apart :]
    u1, d1 = plane[max(y - 1, 0) * count :], plane[min(y + 1, height - 1) * count :]
    u2, d2 = plane[max(y - 2, 0) * count :], plane[min(y + 2, height - 1) * count :]
    u3, d3 = plane[max(y - 3, 0) * count :], plane[min(y + 3, height - 1) * count :]
    for i in range(count):
        near = a * f32(p[i]) + b * (f32(u1[i]) + f32(d1[i]))
        inner[i] = near + c * (f32(u2[i]) + f32(d2[i])) + d * (f32(u3[i]) + f32(d3[i]))
    for i in range(REACH * apart):
        padded[i], inner[count + i] = inner[i % apart], inner[count - apart + i % apart]
    l2, l1 = padded[apart:], padded[2 * apart :]
    r1, r2, r3 = inner[apart:], inner[2 * apart :], inner[3 * apart :]
    for i in range(count):
        row[i] = a * inner[i] + b * (l1[i] + r1[i]) + c * (l2[i] + r2[i]) + d * (padded[i] + r3[i])
