"""The kernels of ``NormalizeLight``: from the cells to the gains, and the pass."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.curve import ONE, decode, exp2, higher
from torchcc.kernels.cpu.field import between, enlarge_row, locate_columns
from torchcc.kernels.cpu.jit import kernel, step, use_wide_registers

_TO_POWER, _LEAST_POWER = f32(-1 / np.log(2)), f32(-100)


def gains_and_offset(
    cells: Tensor,
    *,
    rates: tuple[float, ...],
    voting: tuple[float, ...],
    least: tuple[float, ...],
    stretching: tuple[float, ...],
) -> Tensor | None:
    """In NumPy, whose operations on so few values cost less than torch's."""
    if cells.dtype != torch.float32:
        return None
    planes, (wide, narrow) = blocks.as_array(cells), _blurs(rates, cells.shape[-1])
    sums, squares, weight = planes[..., :3, :, :], planes[..., 3:6, :, :], planes[..., 6:, :, :]
    code, object_chroma, black, dark, global_share = voting
    colors = sums / np.maximum(weight, 1e-6)
    gray = _mean(colors)
    chroma, trust, light = (
        (colors + code) / (gray + code),
        weight * (gray + black) / (gray + dark),
        1,
    )
    for _ in range(2):
        votes = chroma * (
            trust / np.square(1 + _mean(np.square(chroma - light)) / object_chroma**2)
        )
        everywhere = votes.sum((-2, -1), keepdims=True) * (global_share / wide.size)
        votes = np.maximum(wide @ votes @ wide.T + everywhere, 1e-12)
        light = votes / _mean(votes)

    nearby = np.maximum(narrow @ weight @ narrow.T, 1e-12)
    around = np.maximum(wide @ weight @ wide.T, 1e-12)
    level = wide @ (weight * gray) @ wide.T / around
    gains = (1 + least[0]) / ((light + least[0]) * level + least[1])
    gained = sums * gains
    mean = narrow @ _mean(gained) @ narrow.T / nearby
    apart = _mean(squares * gains * gains - mean * (2 * gained - mean * weight))
    variance = np.maximum(narrow @ apart @ narrow.T / nearby, 0)
    structure = np.maximum(wide @ (weight * gray * gray) @ wide.T / around - level * level, 0)
    deviation, center, least_structure, most_noise = stretching
    noise = np.square(most_noise / (level + least[1])) / (1 + structure / least_structure**2)
    stretch = deviation / np.sqrt(variance + noise + least[2] ** 2)
    return torch.from_numpy(np.concatenate([gains * stretch, center - mean * stretch], -3))


@functools.cache
def _blurs(rates: tuple[float, ...], cells: int) -> np.ndarray:
    apart = np.abs(np.subtract.outer(np.arange(cells), np.arange(cells)))
    weights = np.exp(-np.multiply.outer(rates, apart))
    return (weights / weights.sum(-1, keepdims=True)).astype(f32)


def _mean(planes: np.ndarray) -> np.ndarray:
    return np.add.reduce(planes, -3, keepdims=True) / 3


def apply(image: Tensor, grid: Tensor, box: Tensor, space: Any) -> Tensor | None:
    """The sigmoid of each encoded value times its gain, plus the offset."""
    if not blocks.is_supported(image):
        return None
    (source, interleaved), (height, width) = blocks.dense(image), image.shape[-2:]
    target, white = np.empty_like(source), blocks.WHITE[image.dtype]
    grids = blocks.for_each(grid, image.shape[:-3], grid.shape[-3:])
    grids *= _TO_POWER  # so that the loop starts from stored values and ends at a power of 2
    grids[:, :3] /= white if space.encoded else 1
    whites = np.array(() if space.encoded else space.white, f32)
    arrays = source.ravel("K"), target.ravel("K"), grids, box.numpy().reshape(-1, 4).copy()
    rows, least = len(grids) * height, blocks.LEAST_PIXELS // width + 1
    threads.run(_normalize_rows, rows, least, *arrays, interleaved, height, width, white, whites)
    return blocks.as_result(target, image, interleaved)


@kernel
def _normalize_rows(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    grids: np.ndarray,
    boxes: np.ndarray,
    interleaved: bool,
    height: int,
    width: int,
    white: float,
    whites: np.ndarray,
) -> None:
    """``lines`` holds the gains, the offsets and the rise of each, laid out as a row's values.

    ``whites`` is the white of a linear space, and empty for an encoded one.
    """
    use_wide_registers()
    lines, cells = np.empty((4, 3 * width), f32), grids.shape[-1]
    apart, runs = (3, 1) if interleaved else (1, 3)
    scales, values = np.empty((2, 3 * width), f32), np.empty((2, apart * width), f32)
    for i in range(width * len(whites)):
        scales[0, i] = whites[i % 3 if interleaved else i // width]
        scales[1, i] = ONE / (scales[0, i] * f32(white))
    for image in range(first // height, (stop - 1) // height + 1):
        grid, box, enlarged = grids[image], boxes[image], -1
        columns = locate_columns(width, box[1], box[3], cells)
        for y in range(max(first - image * height, 0), min(stop - image * height, height)):
            row, share = between(y, box[0], box[2], cells)
            for channel in range(3 if row != enlarged else 0):
                at = channel if interleaved else channel * width
                enlarge_row(grid[channel], row, columns, lines[0, at:], lines[1, at:], apart)
                enlarge_row(grid[3], row, columns, lines[2, at:], lines[3, at:], apart)
            enlarged = row
            for run in range(runs):
                at = ((3 * image + run) * height + apart * y) * width
                old, new, start, count = source[at:], target[at:], run * width, apart * width
                if not len(whites):
                    _curve(old, new, lines, start, count, share, f32(white))
                    continue
                seen, shown, up, down = values[0], values[1], scales[0, start:], scales[1, start:]
                for i in range(count):
                    seen[i] = f32(old[i]) * down[i]
                blocks.encode_row(seen, count, False)
                _curve(seen, shown, lines, start, count, share, ONE)
                for i in range(count):
                    blocks.put(new, i, decode(shown[i]) * up[i], f32(white))


@step
def _curve(
    old: np.ndarray,
    new: np.ndarray,
    lines: np.ndarray,
    start: int,
    count: int,
    share: f32,
    white: f32,
) -> None:
    use_wide_registers()
    gain, gain_rise = lines[0, start:], lines[1, start:]
    offset, offset_rise = lines[2, start:], lines[3, start:]
    for i in range(count):
        power = f32(old[i]) * (gain[i] + share * gain_rise[i]) + offset[i] + share * offset_rise[i]
        value = white / (ONE + exp2(higher(power, _LEAST_POWER)))
        if isinstance(old[i], f32):  # type: ignore[misc]
            new[i] = value if power == power else power
        else:
            new[i] = np.int32(value + f32(0.5))
