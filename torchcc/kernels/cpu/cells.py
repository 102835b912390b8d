"""The kernel of ``core.sampling.cells``. It reads only the bars' probes and the samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp, higher, lower
from torchcc.kernels.cpu.jit import formula, kernel, step, use_wide_registers

Places = tuple[np.ndarray, np.ndarray, np.ndarray]
Reading = tuple[np.ndarray, bool, f32]  # each channel's scale, whether it is encoded, its limit

_INFINITY, _NO_MASKS = f32(np.inf), np.empty(0, np.uint8)
_LEAST_IMAGES = 8  # the least work for which waking another thread pays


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
    """The cells and their box. A mask must be boolean."""
    if not blocks.is_supported(image) or (mask is not None and mask.dtype != torch.bool):
        return None
    (source, interleaved), (*batch, _, height, width) = blocks.dense(image), image.shape
    sums, boxes = np.zeros((*batch, 7, cells, cells), f32), np.empty((*batch, 4), f32)
    steps = (1, 3 * width, 3) if interleaved else (height * width, width, 1)
    found = sums.reshape(-1, 7, cells, cells), boxes.reshape(-1, 4)
    masks = _NO_MASKS if mask is None else mask.contiguous().numpy().view(np.uint8).ravel()
    white = blocks.WHITE[image.dtype]
    scales = np.array([1 / (white * (1 if space.encoded else x)) for x in space.white], f32)
    reading = scales, bool(space.encoded), f32(highest)
    arguments = source.ravel("K"), steps, height, width, masks, *found, reading
    options = samples, (probes, ringing), bars, spans
    threads.run(_measure, len(found[0]), _LEAST_IMAGES, *arguments, *options)
    return torch.from_numpy(sums), torch.from_numpy(boxes)


@kernel
def _measure(
    first: int,
    stop: int,
    source: np.ndarray,
    steps: tuple[int, int, int],
    height: int,
    width: int,
    masks: np.ndarray,
    sums: np.ndarray,
    boxes: np.ndarray,
    reading: Reading,
    samples: int,
    looks: tuple[int, int],
    bars: tuple[float, ...],
    spans: tuple[float, ...],
) -> None:
    """``steps`` lead to the next channel, row and column."""
    (channel, down, across), count = steps, sums.shape[-1] * samples
    for image in range(first, stop):
        values = source[3 * image * height * width :]
        mask = masks[image * height * width : (image + 1) * height * width]
        y, x, high, broad = _around(mask, height, width)
        inside = values[y * down + x * across :]
        top, bottom, one = _bars(inside, (channel, down, across), high, broad, looks, bars, reading)
        left, right, other = _bars(
            inside, (channel, across, down), broad, high, looks, bars, reading
        )
        tall, wide = 1 - (top + bottom) / high, 1 - (left + right) / broad
        share = _ramp(max(tall, wide), spans[0], spans[1])
        share *= _ramp(min(tall, wide), spans[2], spans[3])
        is_frame = _ramp(1 - max(tall, wide), spans[4], spans[5])
        share *= 1 - is_frame * _ramp((one + other) / 2, spans[6], spans[7])
        box = boxes[image]
        box[0], box[2] = y + share * top, high - share * (top + bottom)
        box[1], box[3] = x + share * left, broad - share * (left + right)
        rows, columns = (
            _places(box[0], box[2], height, count),
            _places(box[1], box[3], width, count),
        )
        if not _sum_cells(values, steps, mask, width, rows, columns, sums[image], reading):
            _sum_cells(values, steps, mask[:0], width, rows, columns, sums[image], reading)


@step
def _around(mask: np.ndarray, height: int, width: int) -> tuple[int, int, int, int]:
    """The top, left, height and width of what a mask leaves, or else of the frame."""
    top, bottom, columns = height, 0, np.zeros(width, np.uint8)
    for y in range(len(mask) // width):
        row, some = mask[y * width :], np.uint8(0)
        for x in range(width):
            columns[x] |= row[x]
            some |= row[x]
        if some:
            top, bottom = min(top, y), y + 1
    if not bottom:
        return 0, 0, height, width
    left, right = 0, width
    while not columns[left]:
        left += 1
    while not columns[right - 1]:
        right -= 1
    return top, left, bottom - top, right - left


@step
def _make_usable(line: np.ndarray, reading: Reading) -> None:
    """Encode three rows of values, within their range. A fourth says which are finite."""
    use_wide_registers()
    scales, encoded, most = reading
    red, green, blue, finite = line[0], line[1], line[2], line[3]
    r, g, b = scales[0], scales[1], scales[2]
    for i in range(len(red)):
        is_finite = red[i] * ZERO + green[i] * ZERO + blue[i] * ZERO == ZERO
        limit = _INFINITY if is_finite else ZERO
        red[i], finite[i] = lower(higher(red[i] * r, ZERO), limit), lower(ONE, limit)
        green[i] = lower(higher(green[i] * g, ZERO), limit)
        blue[i] = lower(higher(blue[i] * b, ZERO), limit)
    for c in range(3):
        row = line[c]
        if not encoded:
            blocks.encode_row(row, len(row), False)
        for i in range(len(row)):
            row[i] = lower(row[i], most)


@step
def _bars(
    values: np.ndarray,
    steps: tuple[int, int, int],
    lines: int,
    length: int,
    looks: tuple[int, int],
    bars: tuple[float, ...],
    reading: Reading,
) -> tuple[float, float, float]:
    """The two bars' thickness, and their grain. ``steps`` lead to the next channel, line, pixel."""
    (channel, apart, along), (probes, ringing) = steps, looks
    flat, most_excess, least_edge, full_edge, noise_edge, most_step, ringing_share = bars
    codes, given, found = np.zeros((3, probes), f32), np.empty((4, probes), f32), np.zeros(3)
    deviations, rises, edges = np.empty(lines), np.empty(lines), np.empty(lines)
    for side in range(2):
        excess, read = 0.0, 0
        for line in range(lines - 1):
            while read < min(line + ringing + 1, lines):
                start = (lines - 1 - read if side else read) * apart
                rise = edge = deviation = 0.0
                for probe in range(probes):
                    at = start + (2 * probe + 1) * length // (2 * probes) * along
                    for c in range(3):
                        given[c, probe] = values[at + c * channel]
                _make_usable(given, reading)
                for probe in range(probes):
                    for c in range(3):
                        code = given[c, probe] * f32(255)
                        change = abs(code - codes[c, probe])
                        rise, edge = rise + change, edge + min(change, most_step)
                        codes[c, probe] = code
                for c in range(3):
                    mean = 0.0
                    for probe in range(probes):
                        mean += codes[c, probe] / probes
                    for probe in range(probes):
                        deviation += abs(codes[c, probe] - mean)
                deviations[read], rises[read] = deviation / (3 * probes), rise / (3 * probes)
                edges[read], read = edge / (3 * probes), read + 1
            found[2] += 0.0 if line else deviations[0] / 2
            rise = edge = 0.0
            for later in range(line + 1, read):
                rise, edge = max(rise, rises[later]), max(edge, edges[later])
            allowed = ringing_share * rise * _ramp(line + 1, ringing, 2 * ringing)
            deviation = max(deviations[line] - allowed, 0.0)
            excess += max(deviation - flat, 0.0)
            if excess >= most_excess:
                break
            is_sharp = _ramp(edge - noise_edge * deviation, least_edge, full_edge)
            found[side] = max(found[side], (line + 1) * (1 - excess / most_excess) * is_sharp)
    return found[0], found[1], found[2]


@formula
def _ramp(value: float, at_zero: float, at_one: float) -> float:
    return clamp((value - at_zero) / (at_one - at_zero), ZERO, ONE)


@step
def _places(start: f32, size: f32, lines: int, count: int) -> Places:
    """The lines before and after each sample, and its share of the second."""
    before, after = np.empty(count, np.uint64), np.empty(count, np.uint64)
    shares, first, whole = np.empty(count, f32), int(start), int(size)
    for i in range(count):
        line, larger = (2 * i + 1) * whole // (2 * count), (2 * i + 1) * (whole + 1) // (2 * count)
        share = (start - first) + (size - whole) * (larger - line)
        line, shares[i] = first + line + int(share), share - int(share)
        before[i] = min(line, lines - 1)
        after[i] = min(line + (shares[i] > 0), lines - 1)
    return before, after, shares


@step
def _read_line(
    plane: np.ndarray,
    down: int,
    across: int,
    rows: Places,
    y: int,
    columns: Places,
    line: np.ndarray,
) -> None:
    """One row of bilinear samples."""
    (lefts, rights, shares), apart, share = columns, np.uint64(across), rows[2][y]
    upper, under = plane[np.int64(rows[0][y]) * down :], plane[np.int64(rows[1][y]) * down :]
    is_whole = share == 0
    for x in range(len(line)):
        line[x], is_whole = upper[lefts[x] * apart], is_whole & (shares[x] == 0)
    for x in range(0 if is_whole else len(line)):
        left = line[x] + share * (f32(under[lefts[x] * apart]) - line[x])
        right = f32(upper[rights[x] * apart])
        right += share * (f32(under[rights[x] * apart]) - right)
        line[x] = left + shares[x] * (right - left)


@step
def _sum_cells(
    values: np.ndarray,
    steps: tuple[int, int, int],
    mask: np.ndarray,
    width: int,
    rows: Places,
    columns: Places,
    sums: np.ndarray,
    reading: Reading,
) -> bool:
    """Add to the cells, and say whether any sample has a weight."""
    use_wide_registers()
    count, cells, most = len(columns[0]), sums.shape[-1], ZERO
    line, totals, samples = np.empty((5, count), f32), np.zeros((7, count), f32), count // cells
    weight, given = line[3], line[4]
    for y in range(count):
        for c in range(3):
            _read_line(values[c * steps[0] :], steps[1], steps[2], rows, y, columns, line[c])
        _make_usable(line, reading)
        if len(mask):
            _read_line(mask, width, np.int64(1), rows, y, columns, given)
            for x in range(count):
                weight[x] *= given[x]
        most = max(most, blocks.largest(weight, count))
        for c in range(3):
            row, plain, squares = line[c], totals[c], totals[3 + c]
            for x in range(count):
                plain[x] += weight[x] * row[x]
                squares[x] += weight[x] * row[x] * row[x]
        for x in range(count):
            totals[6, x] += weight[x]
        for plane in range(7 if (y + 1) % samples == 0 else 0):
            for cell in range(cells):
                total, own = ZERO, totals[plane, cell * samples :]
                for x in range(samples):
                    total, own[x] = total + own[x], ZERO
                sums[plane, y // samples, cell] = total / f32(samples * samples)
    flat = sums.reshape(-1)
    for i in range(len(flat) if most > 0 else 0):
        flat[i] /= most
    return bool(most > 0)
