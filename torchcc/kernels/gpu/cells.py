"""The kernels of ``core.sampling.cells``: each image's box, and then each row of its cells."""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, clamp, is_finite
from torchcc.kernels.gpu.forward import load_color

_LINES = tl.constexpr(64)  # that are probed at a time


def measure(
    image: Tensor,
    mask: Tensor | None,
    space: Any,
    *,
    cells: int,
    samples: int,
    probes: int,
    ringing: int,
    bars: tuple[float, ...],
    spans: tuple[float, ...],
    highest: float,
) -> tuple[Tensor, Tensor] | None:
    """The cells and their box, for an encoded image. A mask must be boolean."""
    is_usual = space.encoded and (mask is None or mask.dtype == torch.bool)
    if not (is_usual and launch.is_supported(image)):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    batch, steps = (
        image.shape[:-3],
        (1, 3 * width, 3) if interleaved else (height * width, width, 1),
    )
    boxes = image.new_empty(*batch, 4, dtype=torch.float32)
    sums = image.new_empty(*batch, 7, cells, cells, dtype=torch.float32)
    masks, peaks = (None, None) if mask is None else (mask.contiguous(), boxes.new_empty(batch))
    arguments = source, masks, peaks, boxes, height, width, *steps
    looks: dict[str, Any] = {"PROBES": probes, "RINGING": ringing, "COUNT": cells * samples}
    launch.run(_find_boxes, batch.numel(), *arguments, bars, spans, highest, num_warps=16, **looks)
    constants: dict[str, Any] = {"CELLS": cells, "SAMPLES": samples}
    launch.run(_sum_cells, batch.numel() * cells, *arguments, sums, highest, **constants)
    return sums, boxes


@launch.kernel
def _find_boxes(
    source: Value,
    masks: Value,
    peaks: Value,
    boxes: Value,
    height: Value,
    width: Value,
    channel: Value,
    down: Value,
    across: Value,
    bars: Value,
    spans: Value,
    highest: Value,
    PROBES: tl.constexpr,
    RINGING: tl.constexpr,
    COUNT: tl.constexpr,
) -> None:
    """``channel``, ``down`` and ``across`` lead on in memory. A peak is the greatest weight."""
    image = tl.program_id(0).to(tl.int64)
    y, x, high, broad = 0 * height, 0 * width, height, width
    if masks is not None:
        masks += image * height * width
        y, x, high, broad = _around(masks, height, width)
    source, box = source + 3 * image * height * width + y * down + x * across, boxes + 4 * image
    odd = 2 * tl.arange(0, PROBES)[None, :] + 1
    row = source + odd * broad // (2 * PROBES) * across
    column = source + odd * high // (2 * PROBES) * down
    top, a = _bar(row, channel, down, high, bars, highest, RINGING)
    bottom, b = _bar(row + (high - 1) * down, channel, -down, high, bars, highest, RINGING)
    left, c = _bar(column, channel, across, broad, bars, highest, RINGING)
    right, d = _bar(column + (broad - 1) * across, channel, -across, broad, bars, highest, RINGING)
    tall, wide = 1 - (top + bottom) / high, 1 - (left + right) / broad
    share = _ramp(tl.maximum(tall, wide), spans[0], spans[1])
    share *= _ramp(tl.minimum(tall, wide), spans[2], spans[3])
    is_frame = _ramp(1 - tl.maximum(tall, wide), spans[4], spans[5])
    share *= 1 - is_frame * _ramp((a + b + c + d) / 4, spans[6], spans[7])
    tall, wide = high - share * (top + bottom), broad - share * (left + right)
    found = y + share * top, x + share * left, tall, wide
    for i in tl.static_range(4):
        tl.store(box + i, found[i])
    if masks is not None:
        peak, own = 0 * share, tl.arange(0, 16 * COUNT)
        columns = _places(own % COUNT, found[1], found[3], width, COUNT)
        for start in range(0, COUNT, 16):
            rows = _places(start + own // COUNT, found[0], found[2], height, COUNT)
            peak = tl.maximum(peak, tl.max(_weights(masks, width, rows, columns)))
        tl.store(peaks + image, peak)


@triton.jit
def _around(mask: Value, height: Value, width: Value) -> Value:
    """The top, left, height and width of what a mask leaves, or else of the frame."""
    top, left, bottom, right, y = height, width, 0 * height, 0 * width, 0 * height
    while y < height:
        x = 0 * width
        while x < width:
            row, column = y + tl.arange(0, 64)[:, None], x + tl.arange(0, 128)[None, :]
            kept = (
                tl.load(mask + row * width + column, (row < height) & (column < width), other=0)
                != 0
            )
            top = tl.minimum(top, tl.min(tl.where(kept, row, height)))
            left = tl.minimum(left, tl.min(tl.where(kept, column, width)))
            bottom = tl.maximum(bottom, tl.max(tl.where(kept, row + 1, 0)))
            right, x = tl.maximum(right, tl.max(tl.where(kept, column + 1, 0))), x + 128
        y += 64
    top, left = tl.where(bottom > 0, top, 0), tl.where(bottom > 0, left, 0)
    return (
        top,
        left,
        tl.where(bottom > 0, bottom - top, height),
        tl.where(bottom > 0, right - left, width),
    )


@triton.jit
def _weights(mask: Value, width: Value, row: Value, column: Value) -> Value:
    """Bilinear samples of a mask."""
    upper, under = mask + row[0] * width, mask + row[1] * width
    left, right = (
        tl.load(upper + column[0]).to(tl.float32),
        tl.load(upper + column[1]).to(tl.float32),
    )
    left += row[2] * (tl.load(under + column[0]).to(tl.float32) - left)
    right += row[2] * (tl.load(under + column[1]).to(tl.float32) - right)
    return left + column[2] * (right - left)


@triton.jit
def _bar(
    probes: Value,
    channel: Value,
    apart: Value,
    lines: Value,
    bars: Value,
    highest: Value,
    RINGING: tl.constexpr,
) -> Value:
    """How thick the bar is whose outer line has these ``probes``, and that line's deviation."""
    start, own = tl.program_id(0) * 0, tl.arange(0, _LINES)
    found, excess, grain = start.to(tl.float32), start.to(tl.float32), start.to(tl.float32)
    ahead = (own[None, :] >= own[:, None]) & (own[None, :] < own[:, None] + RINGING)
    while (start < lines) & (excess < bars[1]):
        line = start + own
        at, real = probes + line[:, None] * apart, line[:, None] < lines - 1
        here = _usable(load_color(at, channel, real), highest)
        after = _usable(load_color(at + apart, channel, real), highest)
        deviation = tl.zeros((_LINES,), tl.float32)
        step, edge = deviation, deviation
        for c in tl.static_range(3):
            mean = tl.sum(here[c], 1, keep_dims=True) / probes.numel
            deviation += tl.sum(tl.abs(here[c] - mean), 1) * (255 / (3 * probes.numel))
            steps = 255 * tl.abs(after[c] - here[c])
            step += tl.sum(steps, 1) / (3 * probes.numel)
            edge += tl.sum(tl.minimum(steps, bars[5]), 1) / (3 * probes.numel)
        grain += tl.sum(tl.where(line == 0, deviation, 0.0))
        step = tl.max(tl.where(ahead, step[None, :], 0.0), 1)
        edge = tl.max(tl.where(ahead, edge[None, :], 0.0), 1)
        ringing = bars[6] * step * _ramp(line + 1.0, RINGING, 2 * RINGING)
        deviation = tl.maximum(deviation - ringing, 0.0)
        is_done = own < _LINES - RINGING  # the others look beyond these lines, and come again
        beyond = tl.where(is_done, clamp(deviation - bars[0], 0.0, bars[1]), 0.0)
        is_bar = _ramp(excess + tl.cumsum(beyond, 0), bars[1], 0.0)
        is_bar *= _ramp(edge - bars[4] * deviation, bars[2], bars[3])
        found = tl.maximum(found, tl.max(tl.where(is_done, (line + 1) * is_bar, 0.0)))
        start, excess = start + _LINES - RINGING, excess + tl.sum(beyond)
    return found, grain


@triton.jit
def _ramp(values: Value, at_zero: Value, at_one: Value) -> Value:
    return clamp((values - at_zero) / (at_one - at_zero), 0.0, 1.0)


@triton.jit
def _usable(color: Value, highest: Value) -> Value:
    """The three within their range, and their weight."""
    finite = is_finite(color[0], color[1], color[2])
    return (
        tl.where(finite, clamp(color[0], 0.0, highest), 0.0),
        tl.where(finite, clamp(color[1], 0.0, highest), 0.0),
        tl.where(finite, clamp(color[2], 0.0, highest), 0.0),
        finite.to(tl.float32),
    )


@triton.jit
def _places(sample: Value, start: Value, size: Value, lines: Value, COUNT: tl.constexpr) -> Value:
    """The lines before and after each sample, and its share of the second."""
    first, whole = start.to(tl.int32), size.to(tl.int32)
    line = (2 * sample + 1) * whole // (2 * COUNT)
    share = start - first + (size - whole) * ((2 * sample + 1) * (whole + 1) // (2 * COUNT) - line)
    line, share = first + line + share.to(tl.int32), share - share.to(tl.int32)
    return tl.minimum(line, lines - 1), tl.minimum(line + (share > 0), lines - 1), share


@triton.jit
def _blend(first: Value, second: Value, share: Value) -> Value:
    return (
        first[0] + share * (second[0] - first[0]),
        first[1] + share * (second[1] - first[1]),
        first[2] + share * (second[2] - first[2]),
    )


@launch.kernel
def _sum_cells(
    source: Value,
    masks: Value,
    peaks: Value,
    boxes: Value,
    height: Value,
    width: Value,
    channel: Value,
    down: Value,
    across: Value,
    sums: Value,
    highest: Value,
    CELLS: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    image, cell_row = (tl.program_id(0) // CELLS).to(tl.int64), tl.program_id(0) % CELLS
    box, cell, sample = boxes + 4 * image, tl.arange(0, CELLS), tl.arange(0, SAMPLES * SAMPLES)
    y = cell_row * SAMPLES + sample[None, :] // SAMPLES
    x = cell[:, None] * SAMPLES + sample[None, :] % SAMPLES
    row = _places(y, tl.load(box), tl.load(box + 2), height, CELLS * SAMPLES)
    column = _places(x, tl.load(box + 1), tl.load(box + 3), width, CELLS * SAMPLES)
    source, real = source + 3 * image * height * width, x >= 0
    upper, under = source + row[0] * down, source + row[1] * down
    left, right = column[0] * across, column[1] * across
    before = load_color(upper + left, channel, real), load_color(under + left, channel, real)
    after = load_color(upper + right, channel, real), load_color(under + right, channel, real)
    color = _blend(
        _blend(before[0], before[1], row[2]), _blend(after[0], after[1], row[2]), column[2]
    )
    color = _usable(color, highest)
    sums += (image * 7 * CELLS + cell_row) * CELLS + cell
    weight = color[3] / (SAMPLES * SAMPLES)
    if masks is not None:
        peak, given = (
            tl.load(peaks + image),
            _weights(masks + image * height * width, width, row, column),
        )
        weight *= tl.where(peak > 0, given / tl.maximum(peak, 1e-18), 1.0)
    for c in tl.static_range(3):
        tl.store(sums + c * CELLS * CELLS, tl.sum(weight * color[c], 1))
        tl.store(sums + (3 + c) * CELLS * CELLS, tl.sum(weight * color[c] * color[c], 1))
    tl.store(sums + 6 * CELLS * CELLS, tl.sum(weight, 1))
