"""Passes whose change differs from pixel to pixel: two lights, n-color balance and Reinhard's."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, curve, threads
from torchcc.kernels.cpu.blocks import decode_row, encode_row, for_each, locate, new_rows
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp, higher, lower
from torchcc.kernels.cpu.jit import formula, kernel, step, use_wide_registers
from torchcc.kernels.pixel_pass import Pass

_LOG2_E, _LOG_2 = f32(1 / np.log(2)), f32(np.log(2))


def two_lights(
    image: Tensor, matrices: Tensor, down: Tensor, lines: Tensor, how: Pass
) -> Tensor | None:
    """``matrices (..., 2, 3, 3)``, blended by the sigmoid of ``down @ lines``."""
    batch = image.shape[:-3]
    arrays = for_each(matrices, batch, (2, 3, 3)), for_each(lines, batch, lines.shape[-2:])
    return _run(_two_lights, image, how, *arrays, np.ascontiguousarray(down.numpy()))


def n_color(
    image: Tensor, matrices: Tensor, colors: Tensor, how: Pass, *, nearest: float
) -> Tensor | None:
    """``matrices`` lead to XYZ, to cones and back. ``colors`` hold gains, an anchor and a count."""
    each = for_each(colors, image.shape[:-3], colors.shape[-2:])
    return _run(_n_color, image, how, matrices.numpy().copy(), each, f32(nearest**2))


def log_cones(
    image: Tensor, matrix: Tensor, offset: Tensor, how: Pass, *, cones: Any, limits: Any
) -> Tensor | None:
    """An affine map of the logarithms of the cone responses."""
    batch = image.shape[:-3]
    arrays = for_each(matrix, batch, (3, 3)), for_each(offset, batch, (3,)), np.array(cones, f32)
    return _run(_log_cones, image, how, *arrays, *map(f32, limits))


def _run(compiled: Any, image: Tensor, how: Pass, *arguments: Any) -> Tensor | None:
    if how.kept_white is not None or not blocks.is_supported(image):
        return None
    if not blocks.is_finite(image):
        return None
    source, interleaved = blocks.dense(image)
    target, (pixels, tasks) = np.empty_like(source), blocks.count_blocks(source)
    layout = interleaved, pixels, f32(blocks.WHITE[image.dtype]), how.decode, how.encode, how.clip
    arrays = source.ravel("K"), target.ravel("K")
    threads.run(compiled, tasks, blocks.LEAST_BLOCKS, *arrays, layout, *arguments)
    return blocks.as_result(target, image, interleaved)


@step
def _read(source: np.ndarray, layout: Any, task: int, rows: np.ndarray) -> tuple[int, int, int]:
    interleaved, pixels, white, decoded, _, _ = layout
    blocks.load(source, interleaved, pixels, task, white, rows)
    image, start, count = locate(task, pixels)
    for channel in range(3 if decoded else 0):
        decode_row(rows[channel], count)
    return image, start, count


@step
def _write(target: np.ndarray, layout: Any, task: int, rows: np.ndarray, count: int) -> None:
    use_wide_registers()
    interleaved, pixels, white, _, encoded, clip = layout
    for channel in range(3):
        row = rows[channel]
        for i in range(count if clip else 0):
            row[i] = clamp(row[i], ZERO, ONE)
        if encoded:
            encode_row(row, count, clip)
    blocks.store(target, interleaved, pixels, task, white, rows)


@step
def mix_rows(matrix: np.ndarray, old: np.ndarray, new: np.ndarray, count: int) -> None:
    use_wide_registers()
    red, green, blue = old[0], old[1], old[2]
    for channel in range(3):
        row, a, b, c = new[channel], matrix[channel, 0], matrix[channel, 1], matrix[channel, 2]
        for i in range(count):
            row[i] = a * red[i] + b * green[i] + c * blue[i]


@kernel
def _two_lights(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    layout: Any,
    matrices: np.ndarray,
    lines: np.ndarray,
    down: np.ndarray,
) -> None:
    use_wide_registers()
    rows, lit, other, width = new_rows(), new_rows(), new_rows(), lines.shape[-1]
    for task in range(first, stop):
        image, start, count = _read(source, layout, task, rows)
        mix_rows(matrices[image % len(matrices), 0], rows, lit, count)
        mix_rows(matrices[image % len(matrices), 1], rows, other, count)
        waves, done = lines[image % len(lines)], 0
        while done < count:
            y, x = divmod(start + done, width)
            share, run = rows[0, done:], min(width - x, count - done)
            u, v, w = waves[0, x:], waves[1, x:], waves[2, x:]
            a, b, c = -_LOG2_E * down[y, 0], -_LOG2_E * down[y, 1], -_LOG2_E * down[y, 2]
            for i in range(run):
                power = clamp(a * u[i] + b * v[i] + c * w[i], f32(-60), f32(60))
                share[i] = ONE / (ONE + curve.exp2(power))
            done += run
        for channel in range(3):
            row, second, share = lit[channel], other[channel], rows[0]
            for i in range(count):
                row[i] += share[i] * (second[i] - row[i])
        _write(target, layout, task, lit, count)


@kernel
def _n_color(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    layout: Any,
    matrices: np.ndarray,
    colors: np.ndarray,
    nearest: f32,
) -> None:
    use_wide_registers()
    rows, place, change = new_rows(), new_rows(), new_rows()
    x, y, total, red, green, blue = place[0], place[1], place[2], change[0], change[1], change[2]
    for task in range(first, stop):
        image, _, count = _read(source, layout, task, rows)
        mix_rows(matrices[0], rows, place, count)
        for i in range(count):
            scale = _one_over(x[i] + y[i] + total[i], f32(1e-9))
            x[i], y[i], total[i] = x[i] * scale, y[i] * scale, ZERO
        for i in range(count):
            red[i] = green[i] = blue[i] = ZERO
        for n in range(colors.shape[1]):
            color = colors[image % len(colors), n]
            r, g, b = color[0] - ONE, color[1] - ONE, color[2] - ONE
            u, v, votes = color[3], color[4], color[5]
            for i in range(count):
                squared = (x[i] - u) * (x[i] - u) + (y[i] - v) * (y[i] - v)
                weight = votes / np.sqrt(higher(squared, nearest))
                red[i], green[i] = red[i] + weight * r, green[i] + weight * g
                blue[i], total[i] = blue[i] + weight * b, total[i] + weight
        for i in range(count):
            scale = _one_over(total[i], f32(1e-18))
            red[i], green[i], blue[i] = red[i] * scale, green[i] * scale, blue[i] * scale
        mix_rows(matrices[1], rows, place, count)
        for channel in range(3):
            cone, gain = place[channel], change[channel]
            for i in range(count):
                cone[i] *= ONE + gain[i]
        mix_rows(matrices[2], place, rows, count)
        _write(target, layout, task, rows, count)


@formula
def _one_over(value: f32, tiny: f32) -> f32:
    inverse = ONE / value
    return inverse if abs(value) > tiny else ZERO


@step
def to_log_cones(
    rows: np.ndarray, cones: np.ndarray, darkest: f32, logs: np.ndarray, count: int
) -> None:
    use_wide_registers()
    mix_rows(cones, rows, logs, count)
    for channel in range(3):
        row = logs[channel]
        for i in range(count):
            row[i] = _LOG_2 * curve.log2(higher(row[i], darkest))


@kernel
def _log_cones(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    layout: Any,
    matrices: np.ndarray,
    offsets: np.ndarray,
    cones: np.ndarray,
    darkest: f32,
    brightest_log: f32,
) -> None:
    use_wide_registers()
    rows, logs, moved = new_rows(), new_rows(), new_rows()
    for task in range(first, stop):
        image, _, count = _read(source, layout, task, rows)
        to_log_cones(rows, cones[0], darkest, logs, count)
        mix_rows(matrices[image % len(matrices)], logs, moved, count)
        mix_rows(cones[0], rows, logs, count)
        for channel in range(3):
            row, before, offset = moved[channel], logs[channel], offsets[image % len(offsets)]
            shift = offset[channel]
            for i in range(count):
                power = _LOG2_E * higher(lower(row[i] + shift, brightest_log), f32(-80))
                row[i] = curve.exp2(power) - higher(before[i], darkest)
        mix_rows(cones[1], moved, logs, count)
        for channel in range(3):
            row, change = rows[channel], logs[channel]
            for i in range(count):
                row[i] += change[i]
        _write(target, layout, task, rows, count)
