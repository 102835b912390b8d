"""JPEG's loss on a strip of blocks, as ``augment.compression`` defines it.

Both cosine transforms combine eight long rows. Between them, the strip is dealt into eight rows by
each pixel's place in its block.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32

from torchcc.kernels.cpu.curve import ZERO
from torchcc.kernels.cpu.jit import step, use_wide_registers

SIDE = 8


@step
def spread_steps(tables: np.ndarray, factor: f32, steps: np.ndarray) -> None:
    """The step of each of a strip's coefficients, in the order in which they are dealt."""
    blocks, at = len(steps) // (3 * SIDE * SIDE), 0
    for across in range(SIDE):
        for down in range(SIDE):
            for channel in range(3):
                for _ in range(blocks):
                    steps[at] = factor * tables[channel, down, across]
                    at += 1


@step
def compress(
    strip: np.ndarray,
    rows: int,
    width: int,
    colors: np.ndarray,
    middle: f32,
    cosines: np.ndarray,
    room: np.ndarray,
) -> None:
    """Change ``strip (8, 3, W)``, which is filled so far. The steps are in ``room[0]``."""
    use_wide_registers()
    for y in range(SIDE):
        for c in range(3):
            line, last = strip[y, c], strip[min(y, rows - 1), c]
            for x in range(width if y < rows else 0, len(line)):
                line[x] = last[min(x, width - 1)]
    for y in range(SIDE):
        _convert(strip[y], colors[0], -middle, ZERO)
    flat, steps, first, second = strip.ravel(), room[0], room[1], room[2]
    count = len(flat) // SIDE
    _combine(cosines.ravel(), np.int64(SIDE), np.int64(1), flat, first)
    for k in range(SIDE):
        taken, dealt = first[k:], second[k * count :]
        for i in range(count):
            dealt[i] = taken[SIDE * i]
    _combine(cosines.ravel(), np.int64(SIDE), np.int64(1), second, first)
    for i in range(len(first)):
        counts = first[i] / steps[i]
        nearest = np.rint(counts)
        rest = counts - nearest
        rest = rest if abs(rest) > f32(1e-4) else ZERO  # far smaller floats are very slow
        first[i] = (nearest + f32(16) * rest * (rest * rest) * (rest * rest)) * steps[i]
    _combine(cosines.ravel(), np.int64(1), np.int64(SIDE), first, second)
    for k in range(SIDE):
        taken, dealt = first[k:], second[k * count :]
        for i in range(count):
            taken[SIDE * i] = dealt[i]
    _combine(cosines.ravel(), np.int64(1), np.int64(SIDE), first, flat)
    for y in range(SIDE):
        _convert(strip[y], colors[1], ZERO, middle)


@step
def _convert(rows: np.ndarray, m: np.ndarray, before: f32, after: f32) -> None:
    use_wide_registers()
    first, second, third = rows[0], rows[1], rows[2]
    a, b, c, d, e, f = m[0, 0], m[0, 1], m[0, 2], m[1, 0], m[1, 1], m[1, 2]
    g, h, k = m[2, 0], m[2, 1], m[2, 2]
    for i in range(len(first)):
        x, y, z = first[i] + before, second[i] + before, third[i] + before
        first[i], second[i] = after + a * x + b * y + c * z, after + d * x + e * y + f * z
        third[i] = after + g * x + h * y + k * z


@step
def _combine(m: np.ndarray, down: int, across: int, source: np.ndarray, target: np.ndarray) -> None:
    """The matrix with these strides, times eight rows."""
    use_wide_registers()
    n = len(source) // SIDE
    s1, s2, s3, s4 = source[n:], source[2 * n :], source[3 * n :], source[4 * n :]
    s5, s6, s7 = source[5 * n :], source[6 * n :], source[7 * n :]
    for k in range(SIDE):
        row, w = target[k * n :], m[k * down :]
        a, b, c, d = w[0], w[across], w[2 * across], w[3 * across]
        e, f, g, h = w[4 * across], w[5 * across], w[6 * across], w[7 * across]
        for i in range(n):
            half = a * source[i] + b * s1[i] + c * s2[i] + d * s3[i]
            row[i] = half + (e * s4[i] + f * s5[i] + g * s6[i] + h * s7[i])
