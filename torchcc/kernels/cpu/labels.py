"""Sums over parts of a picture: boxes, labelled regions, and the entries of a palette."""

from __future__ import annotations

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.borders import addressed
from torchcc.kernels.cpu.jit import kernel, use_wide_registers


def box_sums(
    image: Tensor, down: Tensor, across: Tensor, encoded: bool
) -> tuple[Tensor, Tensor] | None:
    """It reads only the pixels that the boxes cover."""
    batch, count = image.shape[:-3], down.shape[-2]
    is_usual = blocks.is_supported(image) and image.shape[-3] == 3
    if not is_usual or np.broadcast_shapes(batch, down.shape[:-2]) != batch:
        return None
    images = blocks.as_array(image).reshape(-1, *image.shape[-3:])
    shares = (blocks.for_each(x, batch, x.shape[-2:]) for x in (down, across))
    sums, white = np.zeros((len(images), count, 4)), f32(blocks.WHITE[image.dtype])
    threads.run(_box_sums, len(images), 8, *addressed(images), *shares, white, encoded, sums)
    found = torch.from_numpy(sums.astype(f32).reshape(*batch, count, 4))
    return found[..., :3], found[..., 3]


@kernel
def _box_sums(
    first: int,
    stop: int,
    values: np.ndarray,
    strides: tuple[int, int, int, int],
    down: np.ndarray,
    across: np.ndarray,
    white: f32,
    encoded: bool,
    sums: np.ndarray,
) -> None:
    use_wide_registers()
    line = np.empty((3, across.shape[-1]), f32)
    for b in range(first, stop):
        for n in range(sums.shape[1]):
            rows, columns = down[b % len(down), n], across[b % len(across), n]
            left, right = 0, len(columns)
            while left < right and columns[left] == 0:
                left += 1
            while left < right and columns[right - 1] == 0:
                right -= 1
            for y in range(len(rows)):
                if rows[y] == 0:
                    continue
                for c in range(3):
                    row = line[c]
                    start = b * strides[0] + c * strides[1] + y * strides[2] + left * strides[3]
                    for x in range(right - left):
                        row[x] = f32(values[np.uint64(start + x * strides[3])]) / white
                    if encoded:
                        blocks.decode_row(row, right - left)
                red = green = blue = area = 0.0
                for x in range(right - left):
                    r, g, u, share = line[0, x], line[1, x], line[2, x], columns[left + x]
                    if r * 0 + g * 0 + u * 0 == 0:
                        red, green = red + share * r, green + share * g
                        blue, area = blue + share * u, area + share
                for c, total in enumerate((red, green, blue, area)):
                    sums[b, n, c] += rows[y] * total


def sum_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor | None:
    """The totals ``(..., C, count)``."""
    if (
        values.dtype != torch.float32
        or not values.numel()
        or values.shape[:-2] != labels.shape[:-2]
    ):
        return None
    given = _rows(values)
    totals = np.zeros((*given.shape[:2], count), f32)
    threads.run(_sum_by_label, len(given), 8, given, _rows(labels), totals)
    return torch.from_numpy(totals.reshape(*values.shape[:-1], count))


def _rows(values: Tensor) -> np.ndarray:
    return blocks.as_array(values.contiguous()).reshape(-1, *values.shape[-2:])


@kernel
def _sum_by_label(
    first: int, stop: int, values: np.ndarray, labels: np.ndarray, totals: np.ndarray
) -> None:
    for b in range(first, stop):
        own = labels[b, 0].view(np.uint64)
        for c in range(values.shape[1]):
            row, sums = values[b, c], totals[b, c]
            for i in range(len(row)):
                sums[own[i]] += row[i]


def supports(first: Tensor, second: Tensor, cosines: Tensor, sines: Tensor) -> Tensor | None:
    """How far the points ``(..., 1, N)`` reach in each direction, or 0."""
    if first.dtype != torch.float32 or not first.numel():
        return None
    found = np.empty((*first.shape[:-2], len(cosines)), f32)
    directions = (np.ascontiguousarray(x.numpy()[:, 0]) for x in (cosines, sines))
    _supports(_rows(first), _rows(second), *directions, found.reshape(-1, len(cosines)))
    return torch.from_numpy(found)


@kernel
def _supports(
    first: np.ndarray, second: np.ndarray, cosines: np.ndarray, sines: np.ndarray, found: np.ndarray
) -> None:
    use_wide_registers()
    for b in range(len(found)):
        x, y = first[b, 0], second[b, 0]
        for k in range(len(cosines)):
            cosine, sine, peak = cosines[k], sines[k], np.int32(0)
            for i in range(len(x)):  # the bits of floats are in order, and compare faster
                peak = max(peak, f32(cosine * x[i] + sine * y[i]).view(np.int32))
            found[b, k] = np.int32(peak).view(f32)


def palette(colors: Tensor, weight: Tensor, difference: float, depth: int) -> Tensor | None:
    """Each pixel's entry ``(..., 1, N)``."""
    if colors.dtype != torch.float32 or not colors.numel():
        return None
    labels = np.zeros(_rows(weight).shape, np.int64)
    arguments = _rows(colors), _rows(weight), f32((difference / 2) ** 2), depth, labels
    threads.run(_palette, len(labels), 2, *arguments)
    return torch.from_numpy(labels.reshape(weight.shape))


@kernel
def _palette(
    first: int,
    stop: int,
    colors: np.ndarray,
    weights: np.ndarray,
    least: f32,
    depth: int,
    labels: np.ndarray,
) -> None:
    totals, cuts = np.empty((2**depth, 8), f32), np.empty(2**depth, f32)
    axes = np.zeros(2**depth, np.uint64)
    for b in range(first, stop):
        color, weight, label = colors[b], weights[b, 0], labels[b, 0].view(np.uint64)
        for level in range(depth):
            for box in range(2**level):
                for k in range(8):
                    totals[box, k] = 0
            for i in range(len(label)):
                at, share = label[i], weight[i]
                totals[at, 0] += share
                for c in range(3):
                    totals[at, 1 + c] += share * color[c, i]
                    totals[at, 4 + c] += share * color[c, i] * color[c, i]
            for box in range(2**level):
                size, widest, spread = max(totals[box, 0], f32(1e-12)), f32(-np.inf), f32(0)
                for c in range(3):
                    mean = totals[box, 1 + c] / size
                    variance = totals[box, 4 + c] / size - mean * mean
                    spread += variance
                    if variance > widest:
                        widest, axes[box], cuts[box] = variance, c, mean
                cuts[box] = cuts[box] if spread > least else np.inf
            for i in range(len(label)):
                at = label[i]
                label[i] = at + at + np.uint64(color[axes[at], i] > cuts[at])
