"""The kernel of ``core.algebra.eigh``, whose rotations in torch are three hundred launches."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value

_BLOCK = tl.constexpr(128)  # matrices


def eigh(matrix: Tensor, sweeps: int) -> tuple[Tensor, Tensor] | None:
    """Eigenvalues, descending, and eigenvectors."""
    if matrix.dtype != torch.float32 or matrix.numel() == 0:
        return None
    values, vectors = matrix.new_empty(matrix.shape[:-1]), matrix.new_empty(matrix.shape)
    count = matrix.numel() // 9
    programs = triton.cdiv(count, _BLOCK.value)
    launch.run(_diagonalize, programs, matrix.contiguous(), values, vectors, count, SWEEPS=sweeps)
    return values, vectors


@launch.kernel
def _diagonalize(
    matrices: Value, values: Value, vectors: Value, count: Value, SWEEPS: tl.constexpr
) -> None:
    """``x``, ``y`` and ``z`` are the axes, each with its variance last."""
    b = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)
    cells, inside = matrices + 9 * tl.minimum(b, count - 1), b < count
    xy, xz, yz = tl.load(cells + 1), tl.load(cells + 2), tl.load(cells + 5)
    zero = tl.zeros([_BLOCK], tl.float32)
    x = zero + 1, zero, zero, tl.load(cells)
    y = zero, zero + 1, zero, tl.load(cells + 4)
    z = zero, zero, zero + 1, tl.load(cells + 8)
    for _ in range(SWEEPS):
        x, y, xy, xz, yz = _turn(x, y, xy, xz, yz)
        x, z, xz, xy, yz = _turn(x, z, xz, xy, yz)
        y, z, yz, xy, xz = _turn(y, z, yz, xy, xz)
    x, y = _in_order(x, y)
    y, z = _in_order(y, z)
    x, y = _in_order(x, y)
    axes = x, y, z
    for column in tl.static_range(3):
        tl.store(values + 3 * b + column, axes[column][3], inside)
        for row in tl.static_range(3):
            tl.store(vectors + 9 * b + 3 * row + column, axes[column][row], inside)


@triton.jit
def _turn(p: Value, q: Value, between: Value, p_other: Value, q_other: Value) -> Value:
    """The definition's Jacobi rotation of two axes, with their covariances."""
    off, gap = 2 * between, q[3] - p[3]
    reach = tl.abs(gap) + tl.sqrt(tl.maximum(gap * gap + off * off, 1e-30))
    tangent = tl.where(gap < 0, -off, off) / reach
    c = 1 / tl.sqrt(1 + tangent * tangent)
    s, move = tangent * c, tangent * between
    first = c * p[0] - s * q[0], c * p[1] - s * q[1], c * p[2] - s * q[2], p[3] - move
    second = s * p[0] + c * q[0], s * p[1] + c * q[1], s * p[2] + c * q[2], q[3] + move
    return first, second, between * 0, c * p_other - s * q_other, s * p_other + c * q_other


@triton.jit
def _in_order(p: Value, q: Value) -> Value:
    return _choose(q[3] > p[3], q, p), _choose(q[3] > p[3], p, q)


@triton.jit
def _choose(first: Value, p: Value, q: Value) -> Value:
    return (
        tl.where(first, p[0], q[0]),
        tl.where(first, p[1], q[1]),
        tl.where(first, p[2], q[2]),
        tl.where(first, p[3], q[3]),
    )
