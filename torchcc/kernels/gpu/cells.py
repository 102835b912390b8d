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

_LINES = tl.constexpr(128)  # that are probed at a time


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
    """The cells and their box, for an image as it is stored and with no mask."""
    if mask is not None or not space.encoded or not launch.is_supported(image):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    batch, steps = (
        image.shape[:-3],
        (1, 3 * width, 3) if interleaved else (height * width, width, 1),
    )
    boxes = image.new_empty(*batch, 4, dtype=torch.float32)
    sums = image.new_empty(*batch, 7, cells, cells, dtype=torch.float32)
    arguments = source, boxes, height, width, *steps
    looks: dict[str, Any] = {"PROBES": probes, "RINGING": ringing}
    launch.run(_find_boxes, batch.numel(), *arguments, bars, spans, highest, **looks)
    constants: dict[str, Any] = {"CELLS": cells, "SAMPLES": samples}
    launch.run(_sum_cells, batch.numel() * cells, *arguments, sums, highest, **constants)
    return sums, boxes


@launch.kernel
def _find_boxes(
    source: Value,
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
) -> None:
    """``channel``, ``down`` and ``across`` lead to the next channel, row and column."""
    image = tl.program_id(0).to(tl.int64)
    source, box = source + 3 * image * height * width, boxes + 4 * image
    odd = 2 * tl.arange(0, PROBES)[None, :] + 1
    row = source + odd * width // (2 * PROBES) * across
    column = source + odd * height // (2 * PROBES) * down
    top = _bar(row, channel, down, height, bars, highest, RINGING)
    bottom = _bar(row + (height - 1) * down, channel, -down, height, bars, highest, RINGING)
    left = _bar(column, channel, across, width, bars, highest, RINGING)
    right = _bar(column + (width - 1) * across, channel, -across, width, bars, highest, RINGING)
    tall, wide = 1 - (top + bottom) / height, 1 - (left + right) / width
    share = _ramp(tl.maximum(tall, wide), spans[0], spans[1])
    share *= _ramp(tl.minimum(tall, wide), spans[2], spans[3])
    tl.store(box, share * top)
    tl.store(box + 1, share * left)
    tl.store(box + 2, height - share * (top + bottom))
    tl.store(box + 3, width - share * (left + right))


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
    """How thick the bar is whose outer line has these ``probes``."""
    start, own = tl.program_id(0) * 0, tl.arange(0, _LINES)
    found, excess = start.to(tl.float32), start.to(tl.float32)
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
    return found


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
    share = 1.0 / (SAMPLES * SAMPLES)
    for c in tl.static_range(3):
        tl.store(sums + c * CELLS * CELLS, tl.sum(color[c], 1) * share)
        tl.store(sums + (3 + c) * CELLS * CELLS, tl.sum(color[c] * color[c], 1) * share)
    tl.store(sums + 6 * CELLS * CELLS, tl.sum(color[3], 1) * share)
