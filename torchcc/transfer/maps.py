"""The affine maps from one set of colour statistics to another.

Every method whitens the image along its principal axes. They differ in the ``coloring``: the
matrix whose columns are the colours that those three unit axes become.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcc.core.algebra import cross, determinant, direction, eigh, length, matmul, matvec
from torchcc.core.checks import check_batch
from torchcc.core.pixels import apply_matrix, broadcast_image
from torchcc.core.planes import any_along, blend
from torchcc.core.tensors import Values, as_float, constant
from torchcc.kernels.dispatch import with_kernel
from torchcc.transfer import reinhard
from torchcc.transfer.ica import independent_axes, match_axes
from torchcc.transfer.moments import LEAST_VARIANCE, positive, principal_axes
from torchcc.transfer.statistics import Measures

PAPERS_ICA = "ica by the product of negentropies"  # a method for transfer_map alone

NOISE = 1 / 255
_NO_LENGTH = 1e-12
TRUSTED = 1.5  # times the noise: the spread from which an axis is stretched in full
_HALVES = ((0.5, 0.0, 0.0), (0.0, 0.5, 0.0), (0.0, 0.5, 0.0))

_FIRST = ((1.0, 0.0, 0.0), (0.0, 0.0, 0.0), (0.0, 0.0, 0.0))
_COSINE = ((0.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_SINE = ((0.0, 0.0, 0.0), (0.0, 0.0, -1.0), (0.0, 1.0, 0.0))


def transfer_map(
    source: Measures, target: Measures, method: str, rho: Values, theta: Values, noise: float
) -> tuple[Tensor, Tensor]:
    """The matrix ``(..., 3, 3)`` and offset ``(..., 3)`` for :func:`apply_map`."""
    if not isinstance(rho, (int, float)):
        rho = as_float(rho, source.mean)  # a clamp would pass no gradient at 1, where it starts
        rho = torch.where(rho < 0, 0.0, torch.where(rho > 1, 1.0, rho))
    return _transfer_map(source, target, method, rho, theta, noise)


@with_kernel("pca.transfer_map", trusted=TRUSTED, least_variance=LEAST_VARIANCE)
def _transfer_map(
    source: Measures, target: Measures, method: str, rho: Values, theta: Values, noise: float
) -> tuple[Tensor, Tensor]:
    like = source.mean
    target = target.each(lambda field: as_float(field, like))
    share = as_float(rho, like)
    check_batch("reference", target.weight.shape, source.weight.shape)
    check_batch("rho", share.shape, source.weight.shape)
    # With no pixel to measure, or a black reference, the image stays as it is.
    usable = (source.weight > 0) & any_along(target.mean != 0, -1)
    share = (share * usable).unsqueeze(-1)

    if method == "reinhard":
        start, end = source.log_mean, target.log_mean
        axes = constant(reinhard.AXES, like)
        spread, goal = (_spread_along(axes, x.log_covariance) for x in (source, target))
        coloring = axes * blend(spread, goal, share).unsqueeze(-2)
        signal = spread * start.mean(-1, keepdim=True).exp() / constant(reinhard.NOISE_GAINS, like)
    else:
        start, end = source.mean, target.mean
        axes, spread, coloring = _principal_coloring(source, target, method, share)
        # Noise is alike along all axes, so a small last axis is colour if the second is larger.
        signal = torch.minimum(spread, matvec(constant(_HALVES, like), spread))

    if not (isinstance(theta, (int, float)) and theta == 0):
        degrees = as_float(theta, like)
        check_batch("theta", degrees.shape, source.weight.shape)
        coloring = matmul(coloring, _turn(degrees * usable))
    if noise > 0:
        # An axis that holds mostly noise is not stretched.
        noisy = ((TRUSTED - signal / noise) / (TRUSTED - 1)).clamp(0.0, 1.0)
        spread = spread + noisy * (length(coloring.transpose(-2, -1)) - spread).clamp(min=0.0)
    matrix = matmul(coloring / spread.unsqueeze(-2), axes.transpose(-2, -1))
    return matrix, blend(start, end, share) - matvec(matrix, start)


def apply_map(image: Tensor, matrix: Tensor, offset: Tensor, method: str, clip: bool) -> Tensor:
    """Apply the result of :func:`transfer_map` to the stored values of a checked image."""
    if method != "reinhard":
        return apply_matrix(image, matrix, offset, space="linear", clip=clip)
    image = broadcast_image(image, "reference", offset.shape[:-1])
    return reinhard.apply_to_log_cones(image, matrix, offset, clip)


def _principal_coloring(
    source: Measures, target: Measures, method: str, share: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The image's principal axes, its standard deviations along them, and their coloring."""
    both = torch.stack(torch.broadcast_tensors(source.covariance, target.covariance))
    (variances, goals), (axes, their_axes) = (x.unbind() for x in principal_axes(both))
    axes, spread = _oriented(axes), variances.sqrt()
    if method == "pca":
        agreement = (axes * their_axes).sum(-2, keepdim=True)
        their_axes = torch.where(agreement < 0, -their_axes, their_axes)
        blended = (variances * (1 - share) + goals * share).sqrt().unsqueeze(-2)
        return axes, spread, blend(axes, their_axes, share.unsqueeze(-1)) * blended

    ours, theirs = axes * spread.unsqueeze(-2), their_axes * goals.sqrt().unsqueeze(-2)
    if method in ("ica", PAPERS_ICA):
        shapes = torch.stack(torch.broadcast_tensors(source.shape, target.shape))
        independent, their_independent = independent_axes(shapes, method == PAPERS_ICA).unbind()
        pairing = matmul(match_axes(independent, their_independent), independent.transpose(-2, -1))
        rotation = matmul(their_axes.transpose(-2, -1), matmul(pairing, axes))
    else:
        # This one moves the pixels least.
        rotation = _nearest_orthogonal(matmul(theirs.transpose(-2, -1), ours))
    return axes, spread, blend(ours, matmul(theirs, rotation), share.unsqueeze(-1))


def _oriented(axes: Tensor) -> Tensor:
    """The first axis with a positive sum, and the determinant +1."""
    first, second, _ = axes.unbind(-1)
    first = torch.where(first.sum(-1, keepdim=True) < 0, -first, first)
    return torch.stack([first, second, cross(first, second)], -1)


def _spread_along(axes: Tensor, covariance: Tensor) -> Tensor:
    return positive((axes * matmul(covariance, axes)).sum(-2)).sqrt()


def _turn(degrees: Tensor) -> Tensor:
    angle = degrees[..., None, None] * (math.pi / 180)
    first, cosine, sine = constant((_FIRST, _COSINE, _SINE), angle).unbind()
    return first + angle.cos() * cosine + angle.sin() * sine


def _nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The orthogonal factor of the polar decomposition, orthogonal however flat ``matrix`` is."""
    matrix = matrix / matrix.detach().abs().amax((-2, -1), keepdim=True)
    _, right = eigh(matmul(matrix.transpose(-2, -1), matrix))
    left = matmul(matrix, right)
    first, second, _ = left.unbind(-1)
    first = direction(first, _NO_LENGTH)
    third = direction(cross(first, second), _NO_LENGTH)
    sign = torch.where(determinant(left) < 0, -1.0, 1.0).unsqueeze(-1)
    orthogonal = torch.stack([first, cross(third, first), sign * third], -1)
    return matmul(orthogonal, right.transpose(-2, -1))
