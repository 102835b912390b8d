"""The kernels of ``RandomLight``'s pass and its gradient, for encoded values that are clipped."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from numpy import uint32 as u32
from torch import Tensor

from torchcc.kernels.cpu import blocks, compression, curve, threads
from torchcc.kernels.cpu.blends import mix_rows
from torchcc.kernels.cpu.blocks import LEAST_PIXELS, decode_row, join, put, separate
from torchcc.kernels.cpu.compression import SIDE
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp
from torchcc.kernels.cpu.field import REACH, between, blur_row, enlarge_row, locate_columns
from torchcc.kernels.cpu.jit import by_dtype, formula, kernel, step, use_wide_registers
from torchcc.kernels.cpu.pixels.backward import close_with_slope, open_with_slope
from torchcc.kernels.cpu.pixels.tone import close_to_code, closing_curve, open_code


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
    if not (encoded and clip and blocks.is_supported(image)) or lens[0] != REACH:
        return None
    if not blocks.is_finite(image):
        return None
    (source, interleaved), (height, width) = blocks.dense(image), image.shape[-2:]
    target, batch = np.empty_like(source), image.shape[:-3]
    draws = (
        blocks.for_each(matrix, batch, (3, 3)),
        blocks.for_each(gains, batch, gains.shape[-3:]),
        blocks.for_each(camera, batch, camera.shape[-1:]),
    )
    draws[2][:, 5] *= grain[2]  # the noise
    layout = interleaved, height, width, blocks.WHITE[image.dtype]
    numbers = (
        *grain[:2],
        lens[1],
        coding[2],
        colors[2],
        *map(blocks.as_table, (colors[:2], *coding[:2])),
    )
    arguments = source.ravel("K"), target.ravel("K"), *layout, *draws, *numbers
    strips = batch.numel() * -(-height // SIDE)
    threads.run(_relight_strips, strips, LEAST_PIXELS // (SIDE * width) + 1, *arguments)
    return blocks.as_result(target, image, interleaved)


@kernel
def _relight_strips(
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
    seeds: int,
    mixers: tuple[int, int, int],
    least_blur: float,
    least_factor: float,
    middle: float,
    colors: np.ndarray,
    cosines: np.ndarray,
    tables: np.ndarray,
) -> None:
    """Each step is a loop of its own over a row, or a strip of them, which stays in the cache."""
    use_wide_registers()
    each, apart, cells = (height + SIDE - 1) // SIDE, height * width, grids.shape[-1]
    lines, rises = np.empty((3, width), f32), np.empty((3, width), f32)
    opened, lit = np.empty((3, width), f32), np.empty((3, width), f32)
    planes, bits = np.empty(3 * width, source.dtype), np.empty(width, u32)
    soft, padded = np.empty(3 * width, f32), np.empty(3 * (width + 2 * REACH), f32)
    strip = np.empty((SIDE, 3, (width + SIDE - 1) // SIDE * SIDE), f32)
    room, columns = np.empty((3, strip.size), f32), locate_columns(width, 0, width, cells)
    for image in range(first // each, (stop - 1) // each + 1):
        matrix, grid = matrices[image % len(matrices)], grids[image % len(grids)]
        camera, enlarged = cameras[image % len(cameras)], -1
        old, new = source[3 * image * apart :], target[3 * image * apart :]
        seed, compresses = np.int64(camera[6] * seeds) * 256, camera[8] >= f32(least_factor)
        if compresses:
            compression.spread_steps(tables, camera[8], room[0])
        for number in range(max(first - image * each, 0), min(stop - image * each, each)):
            top, rows = SIDE * number, min(SIDE, height - SIDE * number)
            for y in range(top, top + rows):
                row, share = between(y, 0, height, cells)
                for c in range(3 if row != enlarged else 0):
                    enlarge_row(grid[c], row, columns, lines[c], rises[c], np.int64(1))
                enlarged = row
                if camera[7] >= f32(least_blur):
                    for c in range(1 if interleaved else 3):
                        values, gap = soft[c * width :], np.int64(3 if interleaved else 1)
                        blur_row(old[c * apart :], y, height, width, gap, camera[7], padded, values)
                    if interleaved:
                        separate(soft, padded, width, width)
                    for c in range(3):
                        values = (padded if interleaved else soft)[c * width :]
                        _open(values, opened[c], camera[0], f32(white))
                else:
                    if interleaved:
                        separate(old[3 * y * width :], planes, width, width)
                    for c in range(3):
                        codes = planes[c * width :] if interleaved else old[c * apart + y * width :]
                        _open(codes, opened[c], camera[0], f32(white))
                for c in range(3):
                    _light(opened, matrix[c], lines[c], rises[c], share, camera, lit[c])
                    _close(source, lit[c], camera[0])
                _hash(seed + y * width, mixers, bits)
                slot = y - top if compresses else 0  # one row stays in a nearer cache than eight
                for c in range(3):
                    _record(lit, c, colors[0, 0], camera, bits, strip[slot, c])
                if compresses and y < top + rows - 1:
                    continue
                if compresses:
                    compression.compress(strip, rows, width, colors, f32(middle), cosines, room)
                for done in range(y - slot, y + 1):
                    for c in range(3):
                        at = c * apart + done * width
                        codes = planes[c * width :] if interleaved else new[at:]
                        _store(strip[done - y + slot, c], codes, width, f32(white))
                    if interleaved:
                        join(planes, width, new[3 * done * width :], width)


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
    luma: np.ndarray,
    camera: np.ndarray,
    bits: np.ndarray,
    row: np.ndarray,
) -> None:
    """One channel as the camera records it."""
    use_wide_registers()
    red, green, blue, saturation = lit[0], lit[1], lit[2], camera[2]
    a = (ONE - saturation) * luma[0] + (saturation if channel == 0 else ZERO)
    b = (ONE - saturation) * luma[1] + (saturation if channel == 1 else ZERO)
    c = (ONE - saturation) * luma[2] + (saturation if channel == 2 else ZERO)
    midtones, black, noise = camera[3], camera[4], camera[5]
    slope, start, shift = ONE + midtones - black, black - f32(255) * noise, u32(8 * channel & 31)
    for i in range(len(bits)):
        value = clamp(a * red[i] + b * green[i] + c * blue[i], ZERO, ONE)
        grain = np.int32((u32(bits[i] >> shift) & u32(255)) + (bits[i] >> u32(24)))
        row[i] = clamp(start + noise * f32(grain) + value * (slope - midtones * value), ZERO, ONE)


@step
def _store(row: np.ndarray, values: np.ndarray, width: int, white: f32) -> None:
    use_wide_registers()
    for i in range(width):
        put(values, i, clamp(row[i], ZERO, ONE), white)


def gradient(
    upstream: Tensor,
    image: Tensor,
    matrix: Tensor,
    gains: Tensor,
    camera: Tensor,
    *,
    grain: tuple[int, tuple[int, ...], float],
    luma: tuple[float, ...],
) -> Tensor:
    """Of one float32 image, for a pass with no blur and no compression."""
    given = [np.ascontiguousarray(blocks.as_array(x)) for x in (upstream, image, matrix, gains)]
    result, numbers = np.empty_like(given[1]), blocks.as_array(camera).copy()
    numbers[5] *= grain[2]
    arguments = *given, numbers, *grain[:2], blocks.as_table(luma), result
    threads.run(_through_rows, image.shape[-2], LEAST_PIXELS // image.shape[-1] + 1, *arguments)
    return torch.from_numpy(result)


@kernel
def _through_rows(
    first: int,
    stop: int,
    upstream: np.ndarray,
    image: np.ndarray,
    matrix: np.ndarray,
    grid: np.ndarray,
    camera: np.ndarray,
    seeds: int,
    mixers: tuple[int, int, int],
    luma: np.ndarray,
    result: np.ndarray,
) -> None:
    use_wide_registers()
    (height, width), cells = image.shape[1:], grid.shape[-1]
    room, bits = np.empty((8, 3, width), f32), np.empty(width, u32)
    lines, rises, opened, lit = room[0], room[1], room[2], room[3]
    slopes, flows, spare, gray = room[4], room[5], room[6], room[7, 0]
    columns, enlarged, back = locate_columns(width, 0, width, cells), -1, matrix.T.copy()
    shoulder, saturation, midtones = camera[0], camera[2], camera[3]
    black, noise, saturate = camera[4], camera[5], np.empty((3, 3), f32)
    for c in range(9):
        saturate[c // 3, c % 3] = (ONE - saturation) * luma[c % 3] + saturation * (c % 4 == 0)
    saturate_back, slope = saturate.T.copy(), ONE + midtones - black
    for y in range(first, stop):
        row, share = between(y, 0, height, cells)
        for c in range(3):
            if row != enlarged:
                enlarge_row(grid[c], row, columns, lines[c], rises[c], np.int64(1))
            old, values = image[c, y], opened[c]
            for i in range(width):
                values[i] = old[i]
            open_with_slope(values, result[c, y], width, True, shoulder)
        enlarged = row
        for c in range(3):
            values, own, line, rise = lit[c], slopes[c], lines[c], rises[c]
            _light(opened, matrix[c], line, rise, share, camera, values)
            for i in range(width):
                own[i] = line[i] + share * rise[i]
            close_with_slope(values, own, gray, width, True, True, shoulder)
            for i in range(width):
                values[i] = clamp(values[i], ZERO, ONE)
        mix_rows(saturate, lit, spare, width)
        _hash(np.int64(camera[6] * seeds) * 256 + y * width, mixers, bits)
        for c in range(3):
            values, flow, given, shift = spare[c], flows[c], upstream[c, y], u32(8 * c & 31)
            for i in range(width):
                x = values[i]
                grain = np.int32((u32(bits[i] >> shift) & u32(255)) + (bits[i] >> u32(24)))
                shown = black + noise * (f32(grain) - f32(255)) + x * (slope - midtones * x)
                passes = (x >= ZERO) & (x <= ONE) & (shown >= ZERO) & (shown <= ONE)
                passed = given[i] * (slope - (midtones + midtones) * x)
                flow[i] = passed if passes else ZERO
        mix_rows(saturate_back, flows, spare, width)
        for c in range(3):
            values, own = spare[c], slopes[c]
            for i in range(width):
                values[i] *= own[i]
        mix_rows(back, spare, flows, width)
        for c in range(3):
            values, flow = result[c, y], flows[c]
            for i in range(width):
                values[i] *= flow[i]
