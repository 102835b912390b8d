"""The kernels of an image's mean and covariance."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.blends import to_log_cones
from torchcc.kernels.cpu.blocks import load, locate, new_rows
from torchcc.kernels.cpu.curve import ZERO
from torchcc.kernels.cpu.jit import kernel, summing_step, use_wide_registers

_NO_MASKS, _NO_CONES = np.empty((0, 1), np.uint8), np.empty((0, 3), f32)


def moments(image: Tensor, mask: Tensor | None) -> tuple[Tensor, ...] | None:
    """The pixel count, mean and covariance of the stored values, with white at 1."""
    return of_logarithms(image, mask, cones=_NO_CONES, darkest=0.0)


def of_logarithms(
    image: Tensor, mask: Tensor | None, *, cones: Any, darkest: float
) -> tuple[Tensor, ...] | None:
    """The same, of the logarithms of any ``cones``. A mask must be boolean."""
    if not blocks.is_supported(image) or (mask is not None and mask.dtype != torch.bool):
        return None
    if len(cones) and not blocks.is_finite(image):
        return None
    source, interleaved = blocks.dense(image)
    (pixels, tasks), batch = blocks.count_blocks(source), image.shape[:-3]
    masks = _NO_MASKS if mask is None else mask.contiguous().numpy().view(np.uint8)
    parts, logs = np.zeros((tasks, 5, 3), np.float64), (np.asarray(cones, f32), f32(darkest))
    given = source.ravel("K"), interleaved, pixels, blocks.WHITE[image.dtype], masks.ravel()
    threads.run(_sum_blocks, tasks, 2 * blocks.LEAST_BLOCKS, *given, *logs, parts)
    pooled = np.empty((*batch, 5, 3), f32)
    _pool_blocks(parts, pooled.reshape(-1, 5, 3))
    if not np.isfinite(pooled).all():  # the definition leaves out NaN and infinite pixels
        return None
    fields = pooled[..., 4, 0].copy(), pooled[..., 0, :], pooled[..., 1:4, :]
    return tuple(map(torch.from_numpy, fields))


@kernel
def _sum_blocks(
    first: int,
    stop: int,
    source: np.ndarray,
    interleaved: bool,
    pixels: int,
    white: float,
    masks: np.ndarray,
    cones: np.ndarray,
    darkest: f32,
    parts: np.ndarray,
) -> None:
    """Fill ``parts[task]``: the block's mean, the sums of products about it, and its count."""
    rows, logs, everything = new_rows(), new_rows(), np.ones(blocks.BLOCK, np.uint8)
    for task in range(first, stop):
        image, start, count = locate(task, pixels)
        votes, pivot = masks[image * pixels + start :] if len(masks) else everything, 0
        while pivot < count and not votes[pivot]:
            pivot += 1
        if pivot < count:
            load(source, interleaved, pixels, task, f32(white), rows)
            if len(cones):
                to_log_cones(rows, cones, darkest, logs, count)
            _sum_block(logs if len(cones) else rows, votes, pivot, count, parts[task])


@kernel
def _pool_blocks(parts: np.ndarray, pooled: np.ndarray) -> None:
    """Fill ``pooled[image]`` in the same way, summed in float64."""
    each, mean = len(parts) // len(pooled), np.empty(3)
    for image in range(len(pooled)):
        tasks, pixels = range(image * each, (image + 1) * each), 0.0
        for task in tasks:
            pixels += parts[task, 4, 0]
        for i in range(3):
            total = 0.0
            for task in tasks:
                total += parts[task, 4, 0] * parts[task, 0, i]
            pooled[image, 0, i] = mean[i] = total / max(pixels, 1.0)
            pooled[image, 4, i] = pixels
            for j in range(i + 1):
                total = 0.0
                for task in tasks:
                    apart = (parts[task, 0, i] - mean[i]) * (parts[task, 0, j] - mean[j])
                    total += parts[task, 1 + i, j] + parts[task, 4, 0] * apart
                pooled[image, 1 + i, j] = pooled[image, 1 + j, i] = total / max(pixels, 1.0)


@summing_step
def _sum_block(
    rows: np.ndarray, votes: np.ndarray, first: int, count: int, part: np.ndarray
) -> None:
    """Sums are taken about a pixel of the block: they stay small, and a flat block's are zero."""
    use_wide_registers()
    red, green, blue = rows[0], rows[1], rows[2]
    pivot = red[first], green[first], blue[first]
    r = g = b = rr = gg = bb = rg = gb = br = total = ZERO
    for i in range(count):
        own = f32(votes[i])
        x, y, z = own * (red[i] - pivot[0]), own * (green[i] - pivot[1]), own * (blue[i] - pivot[2])
        r, g, b, total = r + x, g + y, b + z, total + own
        rr, gg, bb = rr + x * x, gg + y * y, bb + z * z
        rg, gb, br = rg + x * y, gb + y * z, br + z * x
    sums, products = (r, g, b), ((rr, rg, br), (rg, gg, gb), (br, gb, bb))
    part[4, 0] = counted = np.float64(total)
    for i in range(3):
        part[0, i] = pivot[i] + sums[i] / counted
        for j in range(3):
            part[1 + i, j] = products[i][j] - sums[i] / counted * sums[j]
