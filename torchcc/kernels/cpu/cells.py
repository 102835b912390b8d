"""The kernel of ``core.sampling.cells``. It reads only the bars' probes and the samples."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.curve import ONE, ZERO, higher, lower
from torchcc.kernels.cpu.jit import kernel, step

_INFINITY = f32(np.inf)
_LEAST_IMAGES = 8  # the least work for which waking another thread pays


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
    if mask is not None or convert is not None or not blocks.is_supported(image):
        return None
    (source, interleaved), (*batch, _, height, width) = blocks.dense(image), image.shape
    sums, boxes = np.zeros((*batch, 7, cells, cells), f32), np.empty((*batch, 4), np.int64)
    steps = (1, 3 * width, 3) if interleaved else (height * width, width, 1)
    found = sums.reshape(-1, 7, cells, cells), boxes.reshape(-1, 4)
    options = blocks.WHITE[image.dtype], samples, probes, least_span, highest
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
    probes: int,
    least_span: float,
    highest: float,
) -> None:
    """``steps`` lead to the next channel, row and column."""
    cells, (channel, down, across) = sums.shape[-1], steps
    count, scale, most = cells * samples, ONE / f32(white), f32(highest)
    columns, share = np.empty(count, np.int64), ONE / f32(samples * samples)
    for image in range(first, stop):
        values = source[3 * image * height * width :]
        top, tall = _varied_lines(values, channel, down, height, across, width, probes)
        left, wide = _varied_lines(values, channel, across, width, down, height, probes)
        spans = tall + 0.01 >= least_span * height or wide + 0.01 >= least_span * width
        if not (spans and tall > 0 and wide > 0):
            top, left, tall, wide = 0, 0, height, width
        boxes[image, 0], boxes[image, 1], boxes[image, 2], boxes[image, 3] = top, left, tall, wide
        for x in range(count):
            columns[x] = (left + (2 * x + 1) * wide // (2 * count)) * across
        for y in range(count):
            row, cell_row = (top + (2 * y + 1) * tall // (2 * count)) * down, y // samples
            for cell in range(cells):
                r = g = b = rr = gg = bb = weight = ZERO
                for x in range(cell * samples, (cell + 1) * samples):
                    at = row + columns[np.uint64(x)]
                    red, green = f32(values[np.uint64(at)]), f32(values[np.uint64(at + channel)])
                    blue = f32(values[np.uint64(at + 2 * channel)])
                    if isinstance(values[0], f32):  # type: ignore[misc]
                        if not (abs(red) < _INFINITY and abs(green) < _INFINITY):
                            continue
                        if not abs(blue) < _INFINITY:
                            continue
                        red, green = (
                            lower(higher(red, ZERO), most),
                            lower(higher(green, ZERO), most),
                        )
                        blue = lower(higher(blue, ZERO), most)
                    r, g, b, weight = r + red, g + green, b + blue, weight + ONE
                    rr, gg, bb = rr + red * red, gg + green * green, bb + blue * blue
                square = scale * scale
                totals = r * scale, g * scale, b * scale, rr * square, gg * square, bb * square
                for plane in range(6):
                    sums[image, plane, cell_row, cell] += totals[plane] * share
                sums[image, 6, cell_row, cell] += weight * share


@step
def _varied_lines(
    values: np.ndarray, channel: int, apart: int, lines: int, along: int, length: int, probes: int
) -> tuple[int, int]:
    """The first line that is not of one colour, and how many lines reach to the last such."""
    first, stop = 0, lines
    while first < stop and _is_flat(values[first * apart :], channel, along, length, probes):
        first += 1
    while first < stop and _is_flat(values[(stop - 1) * apart :], channel, along, length, probes):
        stop -= 1
    return first, stop - first


@step
def _is_flat(line: np.ndarray, channel: int, along: int, length: int, probes: int) -> bool:
    start = length // (2 * probes) * along
    for probe in range(probes):
        at = (2 * probe + 1) * length // (2 * probes) * along
        for c in range(3):
            if line[at + c * channel] != line[start + c * channel]:
                return False
    return True
