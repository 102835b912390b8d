"""The kernels of ``core.padding``: finding the fill, and putting it back."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.jit import kernel, step, use_wide_registers

_LEAST_IMAGES = 8  # the least work for which waking another thread pays


def find(
    image: Tensor, low: tuple[float, ...], high: tuple[float, ...], *, least_width: int
) -> Tensor | None:
    """False where the image is padded with stored values from ``low`` to ``high``."""
    if not blocks.is_supported(image):
        return None
    (source, interleaved), (*batch, _, height, width) = blocks.dense(image), image.shape
    kept, ends = np.empty((*batch, 1, height, width), np.uint8), np.array([low, high], source.dtype)
    each = kept.reshape(-1, height, width)
    arguments = source.ravel("K"), interleaved, ends, least_width, each
    threads.run(_find, len(each), _LEAST_IMAGES, *arguments)
    return torch.from_numpy(kept.view(np.bool_))


@kernel
def _find(
    first: int,
    stop: int,
    source: np.ndarray,
    interleaved: bool,
    ends: np.ndarray,
    least_width: int,
    kept: np.ndarray,
) -> None:
    """``kept`` first marks every pixel that has the colour."""
    use_wide_registers()
    height, width = kept.shape[1:]
    sides, tops = np.empty((2, height), np.int32), np.empty((2, width), np.int32)
    alive = np.empty(width, np.uint8)
    for b in range(first, stop):
        marks = kept[b]
        _mark(source[3 * b * marks.size :], interleaved, ends, marks.reshape(-1))
        for y in range(height):
            row, whole = marks[y], np.uint8(1)
            for x in range(width if row[0] else 1):
                whole &= row[x]
            left = right = width if whole else 0
            while not whole and row[left]:
                left += 1
            while not whole and row[width - 1 - right]:
                right += 1
            sides[0, y], sides[1, y] = left, right
        for end in range(2):
            runs = tops[end]
            for x in range(width):
                alive[x], runs[x] = 1, 0
            for y in range(height):
                row, some = marks[height - 1 - y if end else y], np.uint8(0)
                for x in range(width):
                    alive[x] &= row[x]
                    runs[x] += alive[x]
                    some |= alive[x]
                if not some:
                    break
        _keep_wide(sides, width, least_width)
        _keep_wide(tops, height, least_width)
        top, bottom = tops[0], tops[1]
        for y in range(height):
            row, above, below = marks[y], np.int32(y), np.int32(height - 1 - y)
            for x in range(width):
                row[x] = (above >= top[x]) & (below >= bottom[x])
            start, rest = row, row[width - sides[1, y] :]
            for x in range(sides[0, y]):
                start[x] = 0
            for x in range(sides[1, y]):
                rest[x] = 0


@step
def _mark(values: np.ndarray, interleaved: bool, ends: np.ndarray, marks: np.ndarray) -> None:
    use_wide_registers()
    r0, g0, b0, r1, g1, b1 = ends[0, 0], ends[0, 1], ends[0, 2], ends[1, 0], ends[1, 1], ends[1, 2]
    green, blue = values[len(marks) :], values[2 * len(marks) :]
    for i in range(len(marks) if interleaved else 0):
        r, g, b = values[3 * i], values[3 * i + 1], values[3 * i + 2]
        marks[i] = (r0 <= r) & (r <= r1) & (g0 <= g) & (g <= g1) & (b0 <= b) & (b <= b1)
    for i in range(0 if interleaved else len(marks)):
        r, g, b = values[i], green[i], blue[i]
        marks[i] = (r0 <= r) & (r <= r1) & (g0 <= g) & (g <= g1) & (b0 <= b) & (b <= b1)


@step
def _keep_wide(runs: np.ndarray, length: int, least: int) -> None:
    """Between the bars, shorten ``runs (2, N)`` to as far as ``least`` neighbours all go."""
    first, stop = 0, runs.shape[1]
    while first < stop and runs[0, first] == length:
        first += 1
    while first < stop and runs[0, stop - 1] == length:
        stop -= 1
    lowest = np.empty(max(stop - first - least + 1, 0), np.int32)
    for end in range(2):
        inside = runs[end, first:stop]
        for shift in range(least):
            near = inside[shift:]
            for i in range(len(lowest)):
                lowest[i] = min(lowest[i], near[i]) if shift else near[i]
        for i in range(len(inside)):
            inside[i] = 0
        for shift in range(least):
            near = inside[shift:]
            for i in range(len(lowest)):
                near[i] = max(near[i], lowest[i])


def restore(result: Tensor, image: Tensor, kept: Tensor) -> Tensor | None:
    """It changes ``result`` in place, where that has no gaps."""
    if not blocks.is_supported(image) or (result.shape, result.dtype) != (image.shape, image.dtype):
        return None
    (source, interleaved), (target, _) = blocks.dense(image), blocks.dense(result)
    if source.strides != target.strides:
        return None
    marks = kept.contiguous().numpy().view(np.uint8).reshape(-1, *image.shape[-2:])
    arguments = source.ravel("K"), target.ravel("K"), interleaved, marks
    threads.run(_restore, len(marks), _LEAST_IMAGES, *arguments)
    return blocks.as_result(target, result, interleaved)


@kernel
def _restore(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    interleaved: bool,
    kept: np.ndarray,
) -> None:
    use_wide_registers()
    height, width = kept.shape[1:]
    for b in range(first, stop):
        for y in range(height):
            row, whole = kept[b, y], np.uint8(1)
            for x in range(width):
                whole &= row[x]
            for c in range(0 if whole else 1 if interleaved else 3):
                at = ((3 * b + c) * height + (3 * y if interleaved else y)) * width
                old, new = source[at:], target[at:]
                for x in range(0 if interleaved else width):
                    given, changed = old[x], new[x]
                    new[x] = changed if row[x] else given
                for x in range(width if interleaved else 0):
                    given = old[3 * x], old[3 * x + 1], old[3 * x + 2]
                    changed = new[3 * x], new[3 * x + 1], new[3 * x + 2]
                    new[3 * x] = changed[0] if row[x] else given[0]
                    new[3 * x + 1] = changed[1] if row[x] else given[1]
                    new[3 * x + 2] = changed[2] if row[x] else given[2]
