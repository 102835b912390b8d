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
    convert: Any,
    *,
    cells: int,
    samples: int,
    probes: int,
    least_span: float,
    highest: float,
) -> tuple[Tensor, Tensor] | None:
    """The cells and their box, for an image as it is stored and with no mask."""
    if mask is not None or convert is not None or not launch.is_supported(image):
        return None
    (source, interleaved), (height, width) = launch.dense(image), image.shape[-2:]
    batch, steps = (
        image.shape[:-3],
        (1, 3 * width, 3) if interleaved else (height * width, width, 1),
    )
    boxes = image.new_empty(*batch, 4, dtype=torch.int64)
    sums = image.new_empty(*batch, 7, cells, cells, dtype=torch.float32)
    arguments = source, boxes, height, width, *steps
    launch.run(_find_boxes, batch.numel(), *arguments, least_span, PROBES=probes)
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
    least_span: Value,
    PROBES: tl.constexpr,
) -> None:
    """``channel``, ``down`` and ``across`` lead to the next channel, row and column."""
    image = tl.program_id(0).to(tl.int64)
    source, box = source + 3 * image * height * width, boxes + 4 * image
    top, tall = _varied_lines(source, channel, down, height, across, width, PROBES)
    left, wide = _varied_lines(source, channel, across, width, down, height, PROBES)
    spans = (tall + 0.01 >= least_span * height) | (wide + 0.01 >= least_span * width)
    found = spans & (tall > 0) & (wide > 0)
    tl.store(box, tl.where(found, top, 0))
    tl.store(box + 1, tl.where(found, left, 0))
    tl.store(box + 2, tl.where(found, tall, height))
    tl.store(box + 3, tl.where(found, wide, width))


@triton.jit
def _varied_lines(
    source: Value,
    channel: Value,
    apart: Value,
    lines: Value,
    along: Value,
    length: Value,
    PROBES: tl.constexpr,
) -> Value:
    """The first line that is not of one colour, and how many lines reach to the last such."""
    places = (2 * tl.arange(0, PROBES)[None, :] + 1) * length // (2 * PROBES) * along
    start = tl.program_id(0) * 0
    first, stop = start + lines, start
    while start < lines:
        line = start + tl.arange(0, _LINES)[:, None]
        real = line < lines
        x = load_color(source + line * apart + places, channel, real)
        own = load_color(source + line * apart + length // (2 * PROBES) * along, channel, real)
        varied = (x[0] != own[0]) | (x[1] != own[1]) | (x[2] != own[2])
        first = tl.minimum(first, tl.min(tl.where(varied, line, lines)))
        stop = tl.maximum(stop, tl.max(tl.where(varied, line + 1, 0)))
        start += _LINES
    return first, stop - first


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
    row = tl.load(box) + (2 * y + 1) * tl.load(box + 2) // (2 * CELLS * SAMPLES)
    column = tl.load(box + 1) + (2 * x + 1) * tl.load(box + 3) // (2 * CELLS * SAMPLES)
    at = 3 * image * height * width + row * down + column * across
    color = load_color(source + at, channel, at >= 0)
    finite = is_finite(color[0], color[1], color[2])
    sums += (image * 7 * CELLS + cell_row) * CELLS + cell
    share = 1.0 / (SAMPLES * SAMPLES)
    for c in tl.static_range(3):
        value = tl.where(finite, clamp(color[c], 0.0, highest), 0.0)
        tl.store(sums + c * CELLS * CELLS, tl.sum(value, 1) * share)
        tl.store(sums + (3 + c) * CELLS * CELLS, tl.sum(value * value, 1) * share)
    tl.store(sums + 6 * CELLS * CELLS, tl.sum(finite.to(tl.float32), 1) * share)
