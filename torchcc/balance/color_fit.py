"""Matrices that take several known colours to their targets."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.core import algebra
from torchcc.core.algebra import diagonal_matrix, direction, divide, eye, length, lstsq, matmul
from torchcc.core.checks import check_batch, check_number, check_shape
from torchcc.core.tensors import Values, as_float, as_floats

MAX_CONDITION = 1000.0

_MOST_CANDIDATES = 200
_TRIPLES_AT_ONCE = 4096


class _Fields(NamedTuple):
    matrix: Tensor
    condition: Tensor
    fallback: Tensor


class MultiColorFit(_Fields):
    """A fitted matrix, and how far to trust it. It unpacks as its first three attributes.

    Attributes:
        matrix: ``(..., 3, 3)``.
        condition: ``(...)``, the condition number of the source colours, after weights and
            shrinkage: the most by which an error in them is magnified. It has no gradient.
        fallback: ``(...)``, True where that was too large and the matrix is diagonal instead.
        used: ``(..., N)``, True for the colours that counted.
    """

    used: Tensor


class Fit(NamedTuple):
    """:class:`MultiColorFit` with all four as fields."""

    matrix: Tensor
    condition: Tensor
    fallback: Tensor
    used: Tensor

    def public(self) -> MultiColorFit:
        fit = MultiColorFit(self.matrix, self.condition, self.fallback)
        fit.used = self.used
        return fit


def multi_color_matrix(
    source: Values,
    target: Values,
    *,
    weights: Values | None = None,
    shrinkage: float = 0.0,
    max_condition: float = MAX_CONDITION,
) -> Tensor:
    """The matrix ``(..., 3, 3)`` that takes linear ``source`` colours to ``target`` colours.

    It is exact for three colours, ``M = D S^-1``, and the least-squares fit for more.
    :func:`multi_color_fit` also reports the conditioning.

    Args:
        source: ``(..., N, 3)``, a colour a row.
        target: ``(..., N, 3)``.
        weights: ``(..., N)``, of each colour's squared error.
        shrinkage: The pull toward the best diagonal matrix; at 1 it weighs as much as the colours.
        max_condition: Colours nearer to dependent than this, such as three grays, get the best
            diagonal matrix.

    Example:
        >>> source = torch.tensor([[0.4, 0.1, 0.1], [0.1, 0.4, 0.1], [0.1, 0.1, 0.4]])
        >>> multi_color_matrix(source, source * torch.tensor([2.0, 1.0, 0.5])).diag()
        tensor([2.0000, 1.0000, 0.5000])
    """
    return multi_color_fit(
        source, target, weights=weights, shrinkage=shrinkage, max_condition=max_condition
    ).matrix


def multi_color_fit(
    source: Values,
    target: Values,
    *,
    weights: Values | None = None,
    shrinkage: float = 0.0,
    max_condition: float = MAX_CONDITION,
) -> MultiColorFit:
    """:func:`multi_color_matrix` with its condition number, and whether it fell back.

    Example:
        >>> grays = torch.tensor([[0.2], [0.4], [0.8]]).expand(3, 3)
        >>> multi_color_fit(grays, grays).fallback
        tensor(True)
    """
    check_number("shrinkage", shrinkage, 0.0)
    check_number("max_condition", max_condition, 1.0)
    have, want = color_pairs(source, target, least=3)
    shares = torch.ones_like(have[..., 0]) if weights is None else color_weights(weights, have)
    return fit_matrix(have, want, shares, shrinkage, max_condition).public()


def fit_matrix(
    have: Tensor, want: Tensor, weights: Tensor, shrinkage: float, max_condition: float
) -> Fit:
    """:func:`multi_color_fit` of checked arguments."""
    root = algebra.sqrt(weights).unsqueeze(-1)
    have, want = have * root, want * root
    used = (root > 0).expand_as(have)[..., 0].clone()

    energy = have.square().sum(-2)
    lit = energy > 1e-12 * energy.amax(-1, keepdim=True).clamp(min=1e-6)
    diagonal = diagonal_matrix(torch.where(lit, divide((have * want).sum(-2), energy), 1.0))
    if shrinkage > 0:
        pull = algebra.sqrt(shrinkage * energy.mean(-1))[..., None, None]
        have = torch.cat([have, pull * eye(have)], -2)
        want = torch.cat([want, pull * diagonal], -2)

    condition = _condition(have.detach())
    fallback = ~(condition <= max_condition)
    unusable = fallback[..., None, None]
    full = lstsq(torch.where(unusable, 0.0, have), want).transpose(-2, -1)
    return Fit(torch.where(unusable, diagonal, full), condition, fallback, used)


def best_three(source: Values, target: Values | None = None) -> Tensor:
    """The indices ``(..., 3)`` of the three of ``source (..., N, 3)`` to balance by.

    With ``target``, they are the three whose exact matrix leaves the least mean angular error
    over all N colours. Without, they are the three that span the largest volume.

    Example:
        >>> best_three([[0.5, 0.5, 0.5], [0.6, 0.1, 0.1], [0.1, 0.6, 0.1], [0.1, 0.1, 0.6]])
        tensor([1, 2, 3])
    """
    have, want = color_pairs(source, source if target is None else target, least=3)
    have, want, count = have.detach(), want.detach(), have.shape[-2]
    if count > _MOST_CANDIDATES:
        raise ValueError(f"expected at most {_MOST_CANDIDATES} colours to choose from; got {count}")
    triples = torch.tensor(list(itertools.combinations(range(count), 3)), device=have.device)

    def cost(some: Tensor) -> Tensor:
        chosen = have[..., some, :]
        volume = algebra.determinant(chosen).abs()
        if target is None:
            return -volume
        mapped = matmul(have.unsqueeze(-3), matmul(algebra.inverse(chosen), want[..., some, :]))
        chord = length(direction(mapped) - direction(want).unsqueeze(-3))
        angle = 2 * torch.asin((chord / 2).clamp(max=1.0))
        return angle.mean(-1) + 4.0 * (volume <= 1e-4 * length(chosen).prod(-1))

    best = torch.cat([cost(some) for some in triples.split(_TRIPLES_AT_ONCE)], -1).argmin(-1)
    return triples.index_select(0, best.flatten()).reshape(*best.shape, 3)


def color_pairs(source: Values, target: Values, least: int) -> tuple[Tensor, Tensor]:
    """Source and target colours, checked and broadcast to one shape ``(..., N, 3)``."""
    have, want = as_floats(source, target)
    check_shape("source", have, "N", 3)
    check_shape("target", want, "N", 3)
    if have.shape[-2] != want.shape[-2] or have.shape[-2] < least:
        raise ValueError(
            f"expected as many source as target colours, and at least {least}; got "
            f"{have.shape[-2]} and {want.shape[-2]}. For one white, use WhiteBalance"
        )
    check_batch("target", want.shape[:-2], have.shape[:-2])
    have, want = torch.broadcast_tensors(have, want)
    return have, want


def color_weights(weights: Values, colors: Tensor) -> Tensor:
    """One weight for each of ``colors (..., N, 3)``."""
    weights = as_float(weights, colors)
    check_shape("weights", weights, colors.shape[-2])
    return weights


def _condition(colors: Tensor) -> Tensor:
    """The largest singular value of the colours, times that of their pseudo-inverse.

    The smallest eigenvalue of their product with themselves would be lost to float32's rounding.
    """
    colors = divide(colors, colors.abs().amax((-2, -1), keepdim=True))
    colors = algebra.triangle(colors)
    undoing = lstsq(colors, eye(colors))
    scale = undoing.abs().amax((-2, -1), keepdim=True)
    both = torch.stack([colors.transpose(-2, -1), divide(undoing, scale)])
    largest = algebra.eigh(matmul(both, both.transpose(-2, -1)))[0][..., 0]
    has_full_rank = undoing.abs().amax(-1).amin(-1) > 0
    return torch.where(
        has_full_rank, (largest[0] * largest[1]).sqrt() * scale[..., 0, 0], torch.inf
    )
