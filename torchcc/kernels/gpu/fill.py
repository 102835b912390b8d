"""The kernels of ``core.padding``: how far each line's fill runs, and what is left."""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, within
from torchcc.kernels.gpu.field import pixel_numbers

_LINES, _STEP = tl.constexpr(32), tl.constexpr(32)  # that a program reads, and how far at a time
_CHUNK = tl.constexpr(256)


def find(
    image: Tensor, low: tuple[float, ...], high: tuple[float, ...], *, least_width: int
) -> Tensor | None:
    """False where the image is padded with stored values from ``low`` to ``high``."""
    if not launch.is_supported(image):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    batch, lines = image.shape[:-3], max(height, width)
    steps = (1, 3 * width, 3) if interleaved else (height * width, width, 1)
    runs, wide = image.new_empty(2, batch.numel(), 4, lines, dtype=torch.int32)
    fill = image.new_empty(*batch, 1, height, width, dtype=torch.bool)
    ends: Any = tuple(map(float, low)), tuple(map(float, high))
    each = triton.cdiv(lines, _LINES.value)
    launch.run(_find_runs, 4 * batch.numel() * each, source, runs, height, width, *steps, *ends)
    launch.run(_keep_wide, 4 * batch.numel(), runs, wide, height, width, LEAST=least_width)
    launch.run(_mark, launch.count_blocks(image), wide, fill, height, width, BLOCK=launch.BLOCK)
    return fill


@launch.kernel
def _find_runs(
    source: Value,
    runs: Value,
    height: Value,
    width: Value,
    channel: Value,
    down: Value,
    across: Value,
    low: Value,
    high: Value,
) -> None:
    """From the left, the right, the top and the bottom. It stops where no line goes on."""
    most = tl.maximum(height, width)
    each = (most + _LINES - 1) // _LINES
    side = (tl.program_id(0) // each).to(tl.int64)
    line, are_rows = tl.program_id(0) % each * _LINES + tl.arange(0, _LINES), side % 4 < 2
    count, length = tl.where(are_rows, height, width), tl.where(are_rows, width, height)
    source += side // 4 * 3 * height * width + line[:, None] * tl.where(are_rows, down, across)
    run, start = tl.where(line < count, length, 0), 0 * length
    while (start < length) & (tl.max(run) == length):
        place = start + tl.arange(0, _STEP)[None, :]
        real = (place < length) & (line[:, None] < count)
        at = tl.where(side % 2 == 0, place, length - 1 - place) * tl.where(are_rows, across, down)
        matches = real
        for c in tl.static_range(3):
            value = tl.load(source + at + c * channel, real, other=0).to(tl.float32)
            matches &= within(value, low[c], high[c])
        run, start = tl.minimum(run, tl.min(tl.where(matches, length, place), 1)), start + _STEP
    tl.store(runs + side * most + line, run, line < count)


@launch.kernel
def _keep_wide(runs: Value, wide: Value, height: Value, width: Value, LEAST: tl.constexpr) -> None:
    """Between the bars, runs go as far as ``LEAST`` neighbours all do."""
    side = tl.program_id(0).to(tl.int64)
    runs, wide = runs + side * tl.maximum(height, width), wide + side * tl.maximum(height, width)
    count, length = tl.where(side % 4 < 2, height, width), tl.where(side % 4 < 2, width, height)
    first, stop, start = count, 0 * count, 0 * count
    while start < count:
        line = start + tl.arange(0, _CHUNK)
        has_content = (line < count) & (tl.load(runs + line, line < count, other=0) < length)
        first = tl.minimum(first, tl.min(tl.where(has_content, line, count)))
        stop, start = tl.maximum(stop, tl.max(tl.where(has_content, line + 1, 0))), start + _CHUNK
    start = 0 * count
    while start < count:
        line = start + tl.arange(0, _CHUNK)
        found = 0 * line
        for window in range(LEAST):
            near = (line - window)[:, None] + tl.arange(0, LEAST)[None, :]
            others = tl.load(runs + near, (near >= first) & (near < stop), other=0)
            found = tl.maximum(found, tl.min(others, 1))
        tl.store(wide + line, tl.where(within(line, first, stop - 1), found, length), line < count)
        start += _CHUNK


@launch.kernel
def _mark(runs: Value, fill: Value, height: Value, width: Value, BLOCK: tl.constexpr) -> None:
    pixels, most = height * width, tl.maximum(height, width)
    image = (tl.program_id(0) // ((pixels + BLOCK - 1) // BLOCK)).to(tl.int64)
    pixel, runs = pixel_numbers(pixels, BLOCK), runs + 4 * image * most
    y, x, inside = pixel // width, pixel % width, pixel < pixels
    found = (x < tl.load(runs + y, inside)) | (width - x <= tl.load(runs + most + y, inside))
    found |= y < tl.load(runs + 2 * most + x, inside)
    found |= height - y <= tl.load(runs + 3 * most + x, inside)
    tl.store(fill + image * pixels + pixel, ~found, inside)
