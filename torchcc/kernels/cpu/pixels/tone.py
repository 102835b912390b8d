"""The kernels of the pixel pass for a map with a shoulder. ``forward`` explains ``kept_white``."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32

from torchcc.kernels.cpu import curve
from torchcc.kernels.cpu.blocks import (
    BLOCK,
    ROW,
    decode_row,
    encode_row,
    join,
    load,
    locate,
    new_rows,
    separate,
    store,
)
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp, higher, lower, polynomial
from torchcc.kernels.cpu.jit import formula, kernel, step, use_wide_registers

_INFINITY, _BLACK, _WHITE = f32(np.inf), np.int32(0), np.int32(255)
_RUN = 128  # pixels that are checked for clipping together

# Minimax fits to the sRGB curve, within 0.02 of a code. They take and give 8-bit codes, and
# the second adds the half that rounds them.
_FROM_CODE = np.array(
    [0.00093273734, 0.032190978, 0.52499025, 0.64640442, -0.27732708, 0.072815154]
)
_FROM_CODE_TERMS = tuple((_FROM_CODE / 255.0 ** np.arange(6)).astype(f32))
_ABOVE = np.array([-0.015615032, 22.966284, 1997.9526, 16772.041, 13873.579])
_BELOW = np.array([1.0, 262.00684, 6714.1597, 20944.094, 4746.456])
_TO_CODE = tuple((255 * _ABOVE + _BELOW / 2).astype(f32)), tuple(_BELOW.astype(f32))
_TOE = f32(255 * curve.SLOPE)


@kernel
def apply_tone(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    interleaved: bool,
    pixels: int,
    white: float,
    matrices: np.ndarray,
    shoulders: np.ndarray,
    kept_white: np.ndarray,
    decoded: bool,
    encoded: bool,
    clip: bool,
) -> None:
    """Open the shoulder, apply the matrix and close it, on any dtype."""
    use_wide_registers()
    rows = new_rows()
    low, high = (ZERO, ONE) if clip else (-_INFINITY, _INFINITY)
    for task in range(first, stop):
        image, _, count = locate(task, pixels)
        matrix, shoulder = matrices[image % len(matrices)], shoulders[image % len(shoulders)]
        load(source, interleaved, pixels, task, f32(white), rows)
        if decoded == encoded and _is_identity(matrix):  # as for most good photographs
            for channel in range(3):
                row = rows[channel]
                for i in range(count):
                    row[i] = clamp(row[i], low, high)
        else:
            for channel in range(3):
                row = rows[channel]
                if decoded:
                    decode_row(row, count)
                for i in range(count):
                    row[i] /= ONE - shoulder * clamp(row[i], ZERO, ONE)
            _mix(rows, count, matrix, shoulder, kept_white)
            for channel in range(3):
                row, top = rows[channel], ONE / (ONE - shoulder)
                for i in range(count):
                    row[i] = clamp(row[i] / (ONE + shoulder * clamp(row[i], ZERO, top)), low, high)
                if encoded:
                    encode_row(row, count, clip)
        store(target, interleaved, pixels, task, f32(white), rows)


@kernel
def apply_tone_to_codes(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    interleaved: bool,
    pixels: int,
    white: float,
    matrices: np.ndarray,
    shoulders: np.ndarray,
    kept_white: np.ndarray,
    decoded: bool,
    encoded: bool,
    clip: bool,
) -> None:
    """The same on encoded uint8, with one loop from codes to opened values and one back."""
    use_wide_registers()
    apart = BLOCK + 64 if interleaved else pixels
    rows, codes = new_rows(), np.empty(3 * (BLOCK + 64), np.uint8)
    for task in range(first, stop):
        image, start, count = locate(task, pixels)
        matrix, shoulder = matrices[image % len(matrices)], shoulders[image % len(shoulders)]
        at = 3 * image * pixels + (3 * start if interleaved else start)
        old, new = source[at:], target[at:]
        if _is_identity(matrix):
            for run in range(3):
                begin = run * (count if interleaved else pixels)
                same, copy = old[begin:], new[begin:]
                for i in range(count):
                    copy[i] = same[i]
            continue
        if interleaved:
            separate(old, codes, apart, count)
        _open_codes(codes if interleaved else old, apart, rows, count, shoulder)
        _mix(rows, count, matrix, shoulder, kept_white)
        _close_codes(rows, codes if interleaved else new, apart, count, shoulder)
        if interleaved:
            join(codes, apart, new, count)


@step
def _open_codes(codes: np.ndarray, apart: int, rows: np.ndarray, count: int, shoulder: f32) -> None:
    use_wide_registers()
    red, green, blue = rows[0], rows[1], rows[2]
    greens, blues = codes[apart:], codes[2 * apart :]
    for i in range(count):
        red[i], green[i], blue[i] = (
            open_code(codes[i], shoulder),
            open_code(greens[i], shoulder),
            open_code(blues[i], shoulder),
        )


@formula
def open_code(code: np.uint8, shoulder: f32) -> f32:
    """An encoded 8-bit code as a linear value with its shoulder opened."""
    x = polynomial(_FROM_CODE_TERMS, f32(code))
    x = f32(code) * (ONE / _TOE) if x <= curve.LINEAR_KNEE else x
    return x / (ONE - shoulder * x)


@step
def _close_codes(
    rows: np.ndarray, codes: np.ndarray, apart: int, count: int, shoulder: f32
) -> None:
    use_wide_registers()
    red, green, blue, closing = rows[0], rows[1], rows[2], closing_curve(shoulder)
    greens, blues = codes[apart:], codes[2 * apart :]
    for i in range(count):
        codes[i], greens[i], blues[i] = (
            _close_code(red[i], closing),
            _close_code(green[i], closing),
            _close_code(blue[i], closing),
        )


@formula
def closing_curve(shoulder: f32) -> tuple[Any, ...]:
    """What :func:`close_to_code` needs to know of a shoulder."""
    above, below = _after_closing(_TO_CODE[0], shoulder), _after_closing(_TO_CODE[1], shoulder)
    slope = _TOE * (ONE - f32(0.8) * shoulder * curve.LINEAR_KNEE)  # it hardly bends the toe
    return above, below, slope, ONE / (ONE - shoulder)


@formula
def close_to_code(x: f32, closing: tuple[Any, ...]) -> f32:
    """The inverse of :func:`open_code`, plus the half that rounds it."""
    above, below, slope, top = closing
    x = lower(higher(x, ZERO), top)
    curved = polynomial(above, x) / polynomial(below, x)
    return x * slope + f32(0.5) if x <= curve.LINEAR_KNEE else curved


@formula
def _close_code(x: f32, closing: tuple[Any, ...]) -> np.int32:
    return min(max(np.int32(close_to_code(x, closing)), _BLACK), _WHITE)


@formula
def _after_closing(c: tuple[f32, ...], s: f32) -> tuple[f32, ...]:
    """``(1 + s u) ** 4`` times the quartic ``c`` in ``u / (1 + s u)``, as a quartic in ``u``."""
    return (
        c[0],
        c[1] + s * f32(4) * c[0],
        c[2] + s * (f32(3) * c[1] + s * f32(6) * c[0]),
        c[3] + s * (f32(2) * c[2] + s * (f32(3) * c[1] + s * f32(4) * c[0])),
        c[4] + s * (c[3] + s * (c[2] + s * (c[1] + s * c[0]))),
    )


@formula
def _is_identity(matrix: np.ndarray) -> bool:
    same = True
    for row in range(3):
        for column in range(3):
            same &= matrix[row, column] == (row == column)
    return same


@step
def _mix(
    rows: np.ndarray, count: int, matrix: np.ndarray, shoulder: f32, kept_white: np.ndarray
) -> None:
    """The matrix on opened values, allowing for any that were clipped."""
    use_wide_registers()
    to_red = matrix[0, 0], matrix[0, 1], matrix[0, 2]
    to_green = matrix[1, 0], matrix[1, 1], matrix[1, 2]
    to_blue = matrix[2, 0], matrix[2, 1], matrix[2, 2]
    start, end = kept_white[3], kept_white[3] + ONE / kept_white[4]
    start, end = start / (ONE - shoulder * start), end / (ONE - shoulder * end)
    rate, limit = ONE / (end - start), f32(start).view(np.int32)
    shift, values = -start * rate, rows.ravel()
    for first in range(0, count, _RUN):  # the last run may include values that mean nothing
        red, green, blue = values[first:], values[ROW + first :], values[2 * ROW + first :]
        peak = np.int32(0)  # the bits of floats are in order, and compare faster
        for i in range(_RUN):
            peak = max(peak, f32(higher(red[i], higher(green[i], blue[i]))).view(np.int32))
        if peak <= limit:
            for i in range(_RUN):
                old = red[i], green[i], blue[i]
                red[i], green[i], blue[i] = (
                    _dot(to_red, old),
                    _dot(to_green, old),
                    _dot(to_blue, old),
                )
            continue
        for i in range(_RUN):
            old = r, g, b = red[i], green[i], blue[i]
            x, y, z = _dot(to_red, old), _dot(to_green, old), _dot(to_blue, old)
            most = higher(x, higher(y, z))
            blown_r, blown_g = (
                clamp(r * rate + shift, ZERO, ONE),
                clamp(g * rate + shift, ZERO, ONE),
            )
            blown_b = clamp(b * rate + shift, ZERO, ONE)
            x += blown_r * (clamp(r, x, most) - x)
            y += blown_g * (clamp(g, y, most) - y)
            z += blown_b * (clamp(b, z, most) - z)
            blown = lower(blown_r, lower(blown_g, blown_b))
            red[i], green[i], blue[i] = (
                x + blown * (r - x),
                y + blown * (g - y),
                z + blown * (b - z),
            )


@formula
def _dot(left: tuple[f32, f32, f32], right: tuple[f32, f32, f32]) -> f32:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]
