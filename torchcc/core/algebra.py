"""Small-matrix algebra in plain tensor operations.

``torch.linalg`` does not export to ONNX, refuses half precision and fails a whole batch for one
bad matrix. Products are written as multiply and sum, which autocast and TF32 leave alone.
The tracing exporters do not know ``.mT``, so the package writes ``.transpose(-2, -1)``.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.spaces import IDENTITY
from torchcc.core.tensors import constant, is_tracing, needs_grad
from torchcc.kernels.dispatch import with_kernel

# Guard with a clamp, never by adding: the ONNX optimizer drops an added 1e-8 or less as a zero.
TINY = 1e-30

_PLANES = ((0, 1), (0, 2), (1, 2))
_SWEEPS = {torch.float32: 4, torch.float64: 5}
_MIN_GAP = 1e-5


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """``(..., I, K)`` times ``(..., K, J)``."""
    return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """``(..., I, K)`` times ``(..., K)``."""
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def eye(like: Tensor) -> Tensor:
    """The 3x3 identity, as a shared constant."""
    return constant(IDENTITY, like)


def diagonal_matrix(vector: Tensor) -> Tensor:
    """``(..., 3)`` on the diagonal of ``(..., 3, 3)``."""
    return vector.unsqueeze(-1) * eye(vector)


def diagonal(matrix: Tensor) -> Tensor:
    """The diagonal of ``(..., 3, 3)``."""
    return (matrix * eye(matrix)).sum(-1)


def divide(top: Tensor, bottom: Tensor, tiny: float = 1e-18) -> Tensor:
    """``top / bottom``, and 0 with finite gradients where ``bottom`` all but vanishes."""
    usable = bottom.abs() > tiny
    return torch.where(usable, top / torch.where(usable, bottom, 1.0), 0.0)


def sqrt(values: Tensor) -> Tensor:
    """The square root, and 0 with a finite gradient at and below 0."""
    return torch.where(values > TINY, values.clamp(min=TINY).sqrt(), 0.0)


def length(vector: Tensor) -> Tensor:
    """The Euclidean length along the last dimension, with a finite gradient at 0."""
    return sqrt(vector.square().sum(-1))


def direction(vector: Tensor, tiny: float = 1e-18) -> Tensor:
    """``vector`` at unit length in the last dimension; 0 if it is no longer than ``tiny``."""
    return divide(vector, length(vector).unsqueeze(-1), tiny)


def cross(left: Tensor, right: Tensor) -> Tensor:
    """The cross product along the last dimension."""
    return left.roll(-1, -1) * right.roll(1, -1) - left.roll(1, -1) * right.roll(-1, -1)


def running_max(values: Tensor) -> Tensor:
    """The greatest value so far along the last dimension, whose size a graph takes as fixed."""
    if not is_tracing():
        return values.cummax(-1).values
    step = 1  # ONNX has no cummax, so each round doubles the distance that has been looked back
    while step < values.shape[-1]:
        later = torch.maximum(values[..., step:], values[..., :-step])
        values, step = torch.cat([values[..., :step], later], -1), 2 * step
    return values


def determinant(matrix: Tensor) -> Tensor:
    """The determinant of ``(..., 3, 3)``."""
    first, second, third = matrix.unbind(-2)
    return (first * cross(second, third)).sum(-1)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of ``(..., 3, 3)``, and zeros for a singular matrix."""
    scale = matrix.detach().abs().amax((-2, -1), keepdim=True)
    unit = divide(matrix, scale)
    cofactors = cross(unit.roll(-1, -2), unit.roll(1, -2))
    volume = (unit * cofactors).sum(-1, keepdim=True)[..., :1, :]
    return divide(divide(cofactors.transpose(-2, -1), volume, 1e-15), scale)


def lstsq(design: Tensor, target: Tensor) -> Tensor:
    """The ``(..., K, M)`` that best takes ``design (..., N, K)`` to ``target (..., N, M)``.

    Modified Gram-Schmidt, which unlike the normal equations does not square the condition number.
    A column that depends on earlier ones gets zero coefficients.
    """
    count = design.shape[-1]
    batch = torch.broadcast_shapes(design.shape[:-2], target.shape[:-2])
    rest = torch.cat([design.expand(*batch, -1, -1), target.expand(*batch, -1, -1)], -1)
    noise = design.detach().square().sum(-2, keepdim=True) * (8 * torch.finfo(rest.dtype).eps) ** 2
    rows = []
    for k in range(count):
        column, rest = rest[..., :1], rest[..., 1:]
        energy = column.square().sum(-2, keepdim=True)
        energy = torch.where(energy > noise[..., k : k + 1], energy, 0.0)
        rows.append(divide((column * rest).sum(-2, keepdim=True), energy))
        rest = rest - column * rows[-1]
    solution = rows[-1]
    for k in range(count - 2, -1, -1):
        later = count - 1 - k
        row = rows[k][..., later:] - matmul(rows[k][..., :later], solution)
        solution = torch.cat([row, solution], -2)
    return solution


def triangle(design: Tensor) -> Tensor:
    """``R (..., 3, 3)`` of ``design (..., N, 3) = Q R``, which has the same singular values."""
    rows, rest = [], design
    for k in range(3):
        unit = direction(rest[..., k]).unsqueeze(-1)
        rows.append((unit * rest).sum(-2))
        rest = rest - unit * rows[-1].unsqueeze(-2)
    return torch.stack(rows, -2) * (1 - constant(_EARLIER, design))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, descending, and eigenvectors as columns, of a symmetric ``(..., 3, 3)``.

    First derivatives are exact for distinct eigenvalues and fade to 0 as two of them meet, where
    the true ones are infinite. The signs of the eigenvectors are arbitrary.
    """
    scale = matrix.detach().abs().amax((-2, -1), keepdim=True).clamp(min=1e-18)
    unit = (matrix + matrix.transpose(-2, -1)) / (2 * scale)
    values, vectors = _jacobi(unit.detach(), _SWEEPS[unit.dtype])
    if is_tracing() or needs_grad(matrix):
        zero = unit - unit.detach()  # with a gradient
        change = matmul(vectors.transpose(-2, -1), matmul(zero, vectors))
        gap = values.unsqueeze(-2) - values.unsqueeze(-1)
        closest = _MIN_GAP * (values.abs().unsqueeze(-2) + values.abs().unsqueeze(-1) + 1e-3)
        apart = (gap.square() + closest.square()).clamp(min=TINY)
        values = values + diagonal(change)
        vectors = vectors + matmul(vectors, change * gap / apart)
    return values * scale[..., 0], vectors


def _turn_parts(p: int, q: int) -> tuple[tuple[tuple[float, ...], ...], ...]:
    """The parts of a rotation in the plane (p, q): fixed, times the cosine, times the sine."""
    cells = [[(i, j) for j in range(3)] for i in range(3)]
    return (
        tuple(tuple(float(i == j == 3 - p - q) for i, j in row) for row in cells),
        tuple(tuple(float(i == j != 3 - p - q) for i, j in row) for row in cells),
        tuple(tuple(float(cell == (p, q)) - (cell == (q, p)) for cell in row) for row in cells),
    )


_TURNS = tuple(_turn_parts(p, q) for p, q in _PLANES)
_EARLIER = ((0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (1.0, 1.0, 0.0))


@with_kernel("pca.eigh")
def _jacobi(matrix: Tensor, sweeps: int) -> tuple[Tensor, Tensor]:
    vectors = eye(matrix)
    turns = [parts.unbind() for parts in constant(_TURNS, matrix).unbind()]
    for _ in range(sweeps):
        for (p, q), (fixed, cosine, sine) in zip(_PLANES, turns, strict=True):
            off = 2 * matrix[..., p : p + 1, q : q + 1]
            gap = matrix[..., q : q + 1, q : q + 1] - matrix[..., p : p + 1, p : p + 1]
            reach = gap.abs() + (gap * gap + off * off).clamp(min=TINY).sqrt()
            tangent = torch.where(gap < 0, -off, off) / reach
            turn = fixed + (cosine + tangent * sine) * (1 + tangent * tangent).rsqrt()
            matrix = matmul(turn.transpose(-2, -1), matmul(matrix, turn))
            vectors = matmul(vectors, turn)
    values = diagonal(matrix)
    # Each pair is compared once: a runtime may round two copies of one value differently.
    earlier = constant(_EARLIER, matrix)
    gives_way = (values.unsqueeze(-2) >= values.unsqueeze(-1)).to(matrix.dtype) * earlier
    ahead = gives_way + (earlier - gives_way).transpose(-2, -1)
    order = (ahead.sum(-1, keepdim=True) == constant((0.0, 1.0, 2.0), matrix)).to(matrix.dtype)
    return matvec(order.transpose(-2, -1), values), matmul(vectors, order)
