"""The kernel of ``core.sampling.cells``. It reads only the bars' probes and the samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp, higher, lower
from torchcc.kernels.cpu.jit import formula, kernel, step

_INFINITY = f32(np.inf)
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
    """The cells and their box, for an image as it is stored and with no mask."""
    if mask is not None or not space.encoded or not blocks.is_supported(image):
        return None
    (source, interleaved), (*batch, _, height, width) = blocks.dense(image), image.shape
    sums, boxes = np.zeros((*batch, 7, cells, cells), f32), np.empty((*batch, 4), f32)
    steps = (1, 3 * width, 3) if interleaved else (height * width, width, 1)
    found = sums.reshape(-1, 7, cells, cells), boxes.reshape(-1, 4)
    options = blocks.WHITE[image.dtype], samples, (probes, ringing), bars, spans, highest
    arguments = source.ravel("K"), steps, height, width, *found, *options
    threads.run(_measure, len(found[0]), _LEAST_IMAGES, *arguments)
    return torch.from_numpy(sums), torch.from_numpy(boxes)


@kernel
def _measure(
    first: int,
    stop: int,
    source: np.ndarray,
    steps: tuple[int, int, int],
    height: int,
    width: int,
    sums: np.ndarray,
    boxes: np.ndarray,
    white: float,
    samples: int,
    looks: tuple[int, int],
    bars: tuple[float, ...],
    spans: tuple[float, ...],
    highest: float,
) -> None:
    """``steps`` lead to the next channel, row and column."""
    (channel, down, across), cells = steps, sums.shape[-1]
    scale, most = ONE / f32(white), f32(highest)
    for image in range(first, stop):
        values = source[3 * image * height * width :]
        top, bottom = _bars(
            values, (channel, down, across), height, width, looks, bars, scale, most
        )
        left, right = _bars(
            values, (channel, across, down), width, height, looks, bars, scale, most
        )
        tall, wide = 1 - (top + bottom) / height, 1 - (left + right) / width
        share = _ramp(max(tall, wide), spans[0], spans[1])
        share *= _ramp(min(tall, wide), spans[2], spans[3])
        box = boxes[image]
        box[0], box[2] = share * top, height - share * (top + bottom)
        box[1], box[3] = share * left, width - share * (left + right)
        rows = _places(box[0], box[2], height, down, cells * samples)
        columns = _places(box[1], box[3], width, across, cells * samples)
        _sum_cells(values, channel, rows, columns, sums[image], scale, most)


@step
def _bars(
    values: np.ndarray,
    steps: tuple[int, int, int],
    lines: int,
    length: int,
    looks: tuple[int, int],
    bars: tuple[float, ...],
    scale: f32,
    most: f32,
) -> tuple[float, float]:
    """How thick the first and the last bar are. ``steps`` lead to the next channel, line, pixel."""
    (channel, apart, along), (probes, ringing) = steps, looks
    flat, most_excess, least_edge, full_edge, noise_edge, most_step, ringing_share = bars
    codes, found = np.zeros((3, probes), f32), np.zeros(2)
    deviations, rises, edges = np.empty(lines), np.empty(lines), np.empty(lines)
    for side in range(2):
        excess, read = 0.0, 0
        for line in range(lines - 1):
            while read < min(line + ringing + 1, lines):
                start = (lines - 1 - read if side else read) * apart
                rise = edge = deviation = 0.0
                for probe in range(probes):
                    at = start + (2 * probe + 1) * length // (2 * probes) * along
                    red, green, blue = values[at], values[at + channel], values[at + 2 * channel]
                    color = _usable(f32(red), f32(green), f32(blue), most / scale)
                    for c in range(3):
                        code = color[c] * (scale * f32(255))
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
    return found[0], found[1]


@formula
def _ramp(value: float, at_zero: float, at_one: float) -> float:
    return clamp((value - at_zero) / (at_one - at_zero), ZERO, ONE)


@formula
def _usable(red: f32, green: f32, blue: f32, most: f32) -> tuple[f32, f32, f32, f32]:
    """The three within their range, and their weight."""
    if not (abs(red) < _INFINITY and abs(green) < _INFINITY and abs(blue) < _INFINITY):
        return ZERO, ZERO, ZERO, ZERO
    red, green = lower(higher(red, ZERO), most), lower(higher(green, ZERO), most)
    return red, green, lower(higher(blue, ZERO), most), ONE


Places = tuple[np.ndarray, np.ndarray, np.ndarray]


@step
def _places(start: f32, size: f32, lines: int, apart: int, count: int) -> Places:
    """Where in memory the lines before and after each sample are, and its share of the second."""
    before, after = np.empty(count, np.uint64), np.empty(count, np.uint64)
    shares, first, whole = np.empty(count, f32), int(start), int(size)
    for i in range(count):
        line, larger = (2 * i + 1) * whole // (2 * count), (2 * i + 1) * (whole + 1) // (2 * count)
        share = (start - first) + (size - whole) * (larger - line)
        line, shares[i] = first + line + int(share), share - int(share)
        before[i] = min(line, lines - 1) * apart
        after[i] = min(line + (shares[i] > 0), lines - 1) * apart
    return before, after, shares


@step
def _sum_cells(
    values: np.ndarray,
    channel: int,
    rows: Places,
    columns: Places,
    sums: np.ndarray,
    scale: f32,
    most: f32,
) -> None:
    (lefts, rights, across), cells = columns, sums.shape[-1]
    count, samples = len(lefts), len(lefts) // cells
    line, share = np.empty((3, count), f32), ONE / f32(samples * samples)
    is_whole = True
    for i in range(count):
        is_whole = is_whole and across[i] == 0 and rows[2][i] == 0
    for y in range(count):
        for c in range(3):
            upper, under = values[c * channel :][rows[0][y] :], values[c * channel :][rows[1][y] :]
            for x in range(count):
                line[c, x] = upper[lefts[x]]
            for x in range(0 if is_whole else count):
                left = line[c, x] + rows[2][y] * (f32(under[lefts[x]]) - line[c, x])
                right = f32(upper[rights[x]])
                right += rows[2][y] * (f32(under[rights[x]]) - right)
                line[c, x] = left + across[x] * (right - left)
        for cell in range(cells):
            r = g = b = rr = gg = bb = weight = ZERO
            for x in range(np.uint64(cell * samples), np.uint64((cell + 1) * samples)):
                red, green, blue, counts = line[0, x], line[1, x], line[2, x], ONE
                if isinstance(values[0], f32):  # type: ignore[misc]
                    red, green, blue, counts = _usable(red, green, blue, most)
                r, g, b, weight = r + red, g + green, b + blue, weight + counts
                rr, gg, bb = rr + red * red, gg + green * green, bb + blue * blue
            square = scale * scale
            totals = r * scale, g * scale, b * scale, rr * square, gg * square, bb * square, weight
            for plane in range(7):
                sums[plane, y // samples, cell] += totals[plane] * share
