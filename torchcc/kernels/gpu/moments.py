"""The kernels of an image's mean and covariance: those of blocks, and then of their union."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, is_finite, locate
from torchcc.kernels.gpu.forward import load_color

_BLOCK = 2048  # pixels
_PARTS = tl.constexpr(256)  # blocks that are pooled at a time


def moments(image: Tensor, mask: Tensor | None) -> tuple[Tensor, ...] | None:
    """The count, mean and covariance of the finite pixels' stored values, with white at 1."""
    if mask is not None or not launch.is_supported(image):
        return None
    (source, interleaved), batch = launch.dense(image), image.shape[:-3]
    pixels = image.shape[-2] * image.shape[-1]
    each = -(-pixels // _BLOCK)
    parts = image.new_empty(batch.numel() * each, 13, dtype=torch.float32)
    launch.run(_sum_block, len(parts), source, parts, pixels, INTERLEAVED=interleaved, BLOCK=_BLOCK)
    pooled = parts.new_empty(*batch, 13)
    launch.run(_pool_blocks, batch.numel(), parts, pooled, each)
    return pooled[..., 0], pooled[..., 1:4], pooled[..., 4:].unflatten(-1, (3, 3))


@launch.kernel
def _sum_block(
    source: Value, parts: Value, pixels: Value, INTERLEAVED: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """Fill a row of ``parts``: the count, the mean, and the sums of products about that mean."""
    _, at, apart, inside = locate(pixels, INTERLEAVED, BLOCK)
    x, part = load_color(source + at, apart, inside), parts + 13 * tl.program_id(0).to(tl.int64)
    inside &= is_finite(x[0], x[1], x[2])
    count = tl.sum(inside.to(tl.float32), 0)
    tl.store(part, count)
    gaps = _center(x[0], inside, count), _center(x[1], inside, count), _center(x[2], inside, count)
    for i in tl.static_range(3):
        tl.store(part + 1 + i, gaps[i][0])
        for j in tl.static_range(3):
            tl.store(part + 4 + 3 * i + j, tl.sum(gaps[i][1] * gaps[j][1], 0))


@triton.jit
def _center(x: Value, inside: Value, count: Value) -> Value:
    mean = tl.sum(tl.where(inside, x, 0.0), 0) / tl.maximum(count, 1.0)
    return mean, tl.where(inside, x - mean, 0.0)


@launch.kernel
def _pool_blocks(parts: Value, pooled: Value, each: Value) -> None:
    """Fill an image's row of ``pooled``, which has the covariance in place of the sums."""
    b = tl.program_id(0).to(tl.int64)
    parts, pooled, cell = parts + 13 * b * each, pooled + 13 * b, tl.arange(0, 16)[None, :]
    is_cell, i, j = cell < 9, cell // 3 % 3, cell % 3
    total = tl.full([], 0.0, tl.float32)
    mean_i, mean_j = tl.zeros([1, 16], tl.float32), tl.zeros([1, 16], tl.float32)
    scatter = tl.zeros([1, 16], tl.float32)
    for turn in tl.static_range(2):
        start = tl.program_id(0) * 0
        while start < each:
            block = start + tl.arange(0, _PARTS)[:, None]
            part, real = parts + 13 * block, block < each
            count = tl.load(part, real, other=0.0)
            gap_i = tl.load(part + 1 + i, real, other=0.0)
            gap_j = tl.load(part + 1 + j, real, other=0.0)
            if turn == 0:
                total += tl.sum(count)
                mean_i += tl.sum(count * gap_i, 0, keep_dims=True)
                mean_j += tl.sum(count * gap_j, 0, keep_dims=True)
            else:
                own = tl.load(part + 4 + cell, real & is_cell, other=0.0)
                between = count * (gap_i - mean_i) * (gap_j - mean_j)
                scatter += tl.sum(own + between, 0, keep_dims=True)
            start += _PARTS
        if turn == 0:
            mean_i, mean_j = mean_i / tl.maximum(total, 1.0), mean_j / tl.maximum(total, 1.0)
    tl.store(pooled, total)
    tl.store(pooled + 1 + cell, mean_j, cell < 3)
    tl.store(pooled + 4 + cell, scatter / tl.maximum(total, 1.0), is_cell)
