"""The kernel of ``RestoreLight``'s pass, for encoded values."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.blocks import join, put, separate
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp, lower
from torchcc.kernels.cpu.field import REACH, between, blur_row, enlarge_row, locate_columns
from torchcc.kernels.cpu.jit import formula, kernel, step, use_wide_registers

_THIRD = f32(1 / 3)


def apply(
    image: Tensor,
    gains: Tensor,
    numbers: Tensor,
    box: Tensor,
    space: Any,
    *,
    deviation: float,
    reach: int,
) -> Tensor | None:
    """The pass."""
    if not (space.encoded and blocks.is_supported(image) and reach == REACH):
        return None
    if not blocks.is_finite(image):
        return None
    (source, interleaved), (*batch, _, height, width) = blocks.dense(image), image.shape
    plan = [blocks.for_each(x, tuple(batch), x.shape[len(batch) :]) for x in (gains, numbers, box)]
    target, layout = np.empty_like(source), (interleaved, height, width, blocks.WHITE[image.dtype])
    arguments = source.ravel("K"), target.ravel("K"), *layout, *plan, deviation
    threads.run(_restore_rows, len(plan[0]) * height, blocks.LEAST_PIXELS // width + 1, *arguments)
    return blocks.as_result(target, image, interleaved)


@kernel
def _restore_rows(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    interleaved: bool,
    height: int,
    width: int,
    white: float,
    grids: np.ndarray,
    numbers: np.ndarray,
    boxes: np.ndarray,
    deviation: float,
) -> None:
    use_wide_registers()
    apart, cells, scale = height * width, grids.shape[-1], ONE / f32(white)
    lines, rises = np.empty((3, width), f32), np.empty((3, width), f32)
    soft, padded = np.empty(3 * width, f32), np.empty(3 * (width + 2 * REACH), f32)
    planes, curved = np.empty(3 * width, source.dtype), np.empty((3, width), f32)
    taken = np.empty(width, f32)
    for image in range(first // height, (stop - 1) // height + 1):
        old, new = source[3 * image * apart :], target[3 * image * apart :]
        (black, shoulder, saturation, noise), box, enlarged = numbers[image], boxes[image], -1
        columns = locate_columns(width, box[1], box[3], cells)
        for y in range(max(first - image * height, 0), min(stop - image * height, height)):
            row, share = between(y, box[0], box[2], cells)
            for c in range(3 if row != enlarged else 0):
                enlarge_row(grids[image, c], row, columns, lines[c], rises[c], np.int64(1))
            enlarged = row
            for c in range(1 if interleaved else 3):
                blurred, gap = soft[c * width :], np.int64(3 if interleaved else 1)
                blur_row(old[c * apart :], y, height, width, gap, f32(deviation), padded, blurred)
            if interleaved:
                separate(soft, padded, width, width)
                separate(old[3 * y * width :], planes, width, width)
            smooth = padded if interleaved else soft
            values, between_planes = (planes, width) if interleaved else (old[y * width :], apart)
            _share_of_noise(values, between_planes, smooth, scale, noise, taken)
            for c in range(3):
                own = values[c * between_planes :], smooth[c * width :]
                _curve(
                    own[0],
                    own[1],
                    taken,
                    lines[c],
                    rises[c],
                    share,
                    scale,
                    (black, shoulder),
                    curved[c],
                )
            for c in range(3):
                codes = planes[c * width :] if interleaved else new[c * apart + y * width :]
                _saturate(curved, c, saturation, codes, f32(white))
            if interleaved:
                join(planes, width, new[3 * y * width :], width)


@step
def _share_of_noise(
    red: np.ndarray, apart: int, smooth: np.ndarray, scale: f32, noise: f32, taken: np.ndarray
) -> None:
    use_wide_registers()
    green, blue, second, third = (
        red[apart:],
        red[2 * apart :],
        smooth[len(taken) :],
        smooth[2 * len(taken) :],
    )
    least, to_codes = _square(f32(255) * noise), scale * f32(255) * _THIRD
    for i in range(len(taken)):
        detail = (f32(red[i]) - smooth[i]) + (f32(green[i]) - second[i]) + (f32(blue[i]) - third[i])
        taken[i] = least / (_square(detail * to_codes) + (least + f32(1e-3)))


@formula
def _square(value: f32) -> f32:
    return value * value


@step
def _curve(
    values: np.ndarray,
    smooth: np.ndarray,
    taken: np.ndarray,
    line: np.ndarray,
    rise: np.ndarray,
    share: f32,
    scale: f32,
    ends: tuple[f32, f32],
    row: np.ndarray,
) -> None:
    use_wide_registers()
    black, shoulder = ends
    for i in range(len(row)):
        value = f32(values[i])
        value = clamp((value - (value - smooth[i]) * taken[i]) * scale, ZERO, ONE)
        value += black * (ONE - value)
        gained = value * (line[i] + share * rise[i])
        row[i] = lower(gained / (ONE + shoulder * (gained - value)), ONE)


@step
def _saturate(
    rows: np.ndarray, channel: int, saturation: f32, codes: np.ndarray, white: f32
) -> None:
    use_wide_registers()
    red, green, blue, own = rows[0], rows[1], rows[2], rows[channel]
    for i in range(len(own)):
        gray = (red[i] + green[i] + blue[i]) * _THIRD
        put(codes, i, own[i] + (ONE - saturation) * (gray - own[i]), white)
