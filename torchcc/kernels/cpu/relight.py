"""The kernel of ``RandomLight``'s pass, for encoded values that are clipped."""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32
from numpy import uint32 as u32
from torch import Tensor

from torchcc.kernels.cpu import blocks, curve, threads
from torchcc.kernels.cpu.blocks import LEAST_PIXELS, decode_row, join, put, separate
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp
from torchcc.kernels.cpu.field import between, enlarge_row, locate_columns
from torchcc.kernels.cpu.jit import by_dtype, formula, kernel, step, use_wide_registers
from torchcc.kernels.cpu.pixels.tone import close_to_code, closing_curve, open_code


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
    if not (encoded and clip and blocks.is_supported(image)):
        return None
    (source, interleaved), (height, width) = blocks.dense(image), image.shape[-2:]
    target, batch = np.empty_like(source), image.shape[:-3]
    draws = (
        blocks.for_each(matrix, batch, (3, 3)),
        blocks.for_each(gains, batch, gains.shape[-3:]),
        blocks.for_each(camera, batch, camera.shape[-1:]),
    )
    draws[2][:, 5] *= unit_grain  # the noise
    layout = interleaved, height, width, blocks.WHITE[image.dtype]
    arguments = source.ravel("K"), target.ravel("K"), *layout, *draws, luma, seeds, mixers
    threads.run(_relight_rows, batch.numel() * height, LEAST_PIXELS // width + 1, *arguments)
    return blocks.as_result(target, image, interleaved)


@kernel
def _relight_rows(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    interleaved: bool,
    height: int,
    width: int,
    white: float,
    matrices: np.ndarray,
    grids: np.ndarray,
    cameras: np.ndarray,
    luma: tuple[float, float, float],
    seeds: int,
    mixers: tuple[int, int, int],
) -> None:
    """Each step is a loop of its own over a row, which stays in the cache."""
    use_wide_registers()
    lines, rises = np.empty((3, width), f32), np.empty((3, width), f32)
    opened, lit = np.empty((3, width), f32), np.empty((3, width), f32)
    planes, bits, cells = np.empty(3 * width, source.dtype), np.empty(width, u32), grids.shape[-1]
    for image in range(first // height, (stop - 1) // height + 1):
        matrix, grid = matrices[image % len(matrices)], grids[image % len(grids)]
        camera, enlarged = cameras[image % len(cameras)], -1
        columns, seed = locate_columns(width, 0, width, cells), np.int64(camera[6] * seeds) * 256
        for y in range(max(first - image * height, 0), min(stop - image * height, height)):
            row, share = between(y, 0, height, cells)
            for c in range(3 if row != enlarged else 0):
                enlarge_row(grid[c], row, columns, lines[c], rises[c], np.int64(1))
            enlarged = row
            at = (3 * image * height + (3 * y if interleaved else y)) * width
            old, new, apart = source[at:], target[at:], height * width
            if interleaved:
                separate(old, planes, width, width)
            for c in range(3):
                values = planes[c * width :] if interleaved else old[c * apart :]
                _open(values, opened[c], camera[0], f32(white))
            for c in range(3):
                _light(opened, matrix[c], lines[c], rises[c], share, camera, lit[c])
                _close(source, lit[c], camera[0])
            _hash(seed + y * width, mixers, bits)
            for c in range(3):
                values = planes[c * width :] if interleaved else new[c * apart :]
                _record(lit, c, luma, camera, bits, values, f32(white))
            if interleaved:
                join(planes, width, new, width)


def _open_codes(values: np.ndarray, row: np.ndarray, shoulder: f32, white: f32) -> None:
    use_wide_registers()
    for i in range(len(row)):
        row[i] = open_code(values[i], shoulder)


def _open_values(values: np.ndarray, row: np.ndarray, shoulder: f32, white: f32) -> None:
    use_wide_registers()
    for i in range(len(row)):
        row[i] = f32(values[i]) * (ONE / white)
    decode_row(row, len(row))
    for i in range(len(row)):
        row[i] /= ONE - shoulder * clamp(row[i], ZERO, ONE)


_open = by_dtype(_open_codes, _open_values)  # to linear values beneath the shoulder


@step
def _light(
    opened: np.ndarray,
    weights: np.ndarray,
    line: np.ndarray,
    rise: np.ndarray,
    share: f32,
    camera: np.ndarray,
    row: np.ndarray,
) -> None:
    """One channel under the light."""
    use_wide_registers()
    red, green, blue, flare = opened[0], opened[1], opened[2], camera[1]
    a, b, c = weights[0], weights[1], weights[2]
    for i in range(len(row)):
        row[i] = (flare + a * red[i] + b * green[i] + c * blue[i]) * (line[i] + share * rise[i])


def _close_for_codes(like: np.ndarray, row: np.ndarray, shoulder: f32) -> None:
    use_wide_registers()
    closing = closing_curve(shoulder)
    for i in range(len(row)):
        row[i] = close_to_code(row[i], closing) * f32(1 / 255) - f32(0.5 / 255)


def _close_exactly(like: np.ndarray, row: np.ndarray, shoulder: f32) -> None:
    use_wide_registers()
    for i in range(len(row)):
        value = clamp(row[i], ZERO, ONE / (ONE - shoulder))
        row[i] = curve.encode(value / (ONE + shoulder * value))


_close = by_dtype(_close_for_codes, _close_exactly)  # back to encoded values in 0..1


@step
def _hash(first: int, mixers: tuple[int, int, int], bits: np.ndarray) -> None:
    use_wide_registers()
    a, b, c = u32(mixers[0]), u32(mixers[1]), u32(mixers[2])
    for i in range(len(bits)):
        bits[i] = _stir(_stir(_stir(u32(first + i), a), b), c)


@formula
def _stir(bits: u32, mixer: u32) -> u32:
    bits = u32(bits * mixer)
    return u32(bits ^ (bits >> u32(15)))


@step
def _record(
    lit: np.ndarray,
    channel: int,
    luma: tuple[float, float, float],
    camera: np.ndarray,
    bits: np.ndarray,
    values: np.ndarray,
    white: f32,
) -> None:
    """One channel as the camera stores it."""
    use_wide_registers()
    red, green, blue, saturation = lit[0], lit[1], lit[2], camera[2]
    a = (ONE - saturation) * f32(luma[0]) + (saturation if channel == 0 else ZERO)
    b = (ONE - saturation) * f32(luma[1]) + (saturation if channel == 1 else ZERO)
    c = (ONE - saturation) * f32(luma[2]) + (saturation if channel == 2 else ZERO)
    midtones, black, noise = camera[3], camera[4], camera[5]
    slope, start, shift = ONE + midtones - black, black - f32(255) * noise, u32(8 * channel & 31)
    for i in range(len(bits)):
        value = clamp(a * red[i] + b * green[i] + c * blue[i], ZERO, ONE)
        grain = np.int32((u32(bits[i] >> shift) & u32(255)) + (bits[i] >> u32(24)))
        value = start + noise * f32(grain) + value * (slope - midtones * value)
        if isinstance(values[i], f32):  # type: ignore[misc]
            value = clamp(value, ZERO, ONE)
        put(values, i, value, white)
