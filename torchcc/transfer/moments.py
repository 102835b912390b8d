"""The mean and covariance of every pixel of an image."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.core.algebra import divide, eigh
from torchcc.core.encoding import to_float
from torchcc.core.pixels import bands
from torchcc.core.planes import finite_pixels
from torchcc.core.tensors import is_tracing, work_dtype
from torchcc.kernels.dispatch import with_kernel

# Added to every variance, so that a flat image has an invertible covariance.
LEAST_VARIANCE = 1e-10


class Moments(NamedTuple):
    """The total ``weight (...)``, ``mean (..., 3)`` and ``covariance (..., 3, 3)`` of pixels."""

    weight: Tensor
    mean: Tensor
    covariance: Tensor


def moments(image: Tensor, mask: Tensor | None = None) -> Moments:
    """The moments of the stored values of a checked image, weighted by a checked mask.

    Only finite pixels count. The covariance divides by the total weight. Where that is 0, so is
    everything else.
    """
    return Moments(*_stored_moments(image, mask))


@with_kernel("moments.moments")
def _stored_moments(image: Tensor, mask: Tensor | None) -> tuple[Tensor, ...]:
    return moments_of(image, mask, to_float)


def moments_of(image: Tensor, mask: Tensor | None, read: Callable[[Tensor], Tensor]) -> Moments:
    """:func:`moments` of ``read(image)``, which is computed for a few rows at a time."""
    parts = []
    for rows in bands(image):
        values, weights = weighted_pixels(
            image[..., rows, :], None if mask is None else mask[..., rows, :]
        )
        parts.append(_band(read(values), weights))
    if len(parts) == 1:
        return parts[0]
    return pool(Moments(*(torch.stack(field) for field in zip(*parts, strict=True))))


def pool(parts: Moments) -> Moments:
    """The moments of the union of the sets of pixels along the first dimension."""
    weight = parts.weight.sum(0)
    share = divide(parts.weight, weight).unsqueeze(-1)
    mean = (share * parts.mean).sum(0)
    gap = parts.mean - mean
    scatter = parts.covariance + outer(gap, gap)
    return Moments(weight, mean, (share.unsqueeze(-1) * scatter).sum(0))


def outer(left: Tensor, right: Tensor) -> Tensor:
    """The outer product ``(..., I, J)`` of ``(..., I)`` and ``(..., J)``."""
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def principal_axes(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Positive variances ``(..., 3)``, descending, and their axes as columns, of any sign."""
    variances, axes = eigh(covariance)
    return positive(variances), axes


def positive(variances: Tensor) -> Tensor:
    """Variances plus ``LEAST_VARIANCE``, in a form that the ONNX optimizer does not drop."""
    return (256 * variances.clamp(min=0.0) + 256 * LEAST_VARIANCE) / 256


def weighted_pixels(image: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The image with only finite values, and its pixels' weights; None if all of them are 1."""
    image, finite = finite_pixels(image)
    weights = None if mask is None else mask.to(work_dtype(image)).clamp(min=0.0)
    if finite is None:
        return image, weights
    return image, finite.to(work_dtype(image)) if weights is None else weights * finite


def _band(values: Tensor, mask: Tensor | None) -> Moments:
    weights = torch.ones_like(values[..., :1, :, :]) if mask is None else mask
    share = _mean(weights)
    mean = divide(_mean(values if mask is None else values * weights), share)
    planes = (values - mean[..., None, None]).split(1, -3)
    weighted = planes if mask is None else [plane * weights for plane in planes]
    products = {(i, j): _mean(weighted[i] * planes[j]) for i in range(3) for j in range(i, 3)}
    rows = [torch.cat([products[min(i, j), max(i, j)] for j in range(3)], -1) for i in range(3)]
    covariance = divide(torch.stack(rows, -2), share.unsqueeze(-1))
    return Moments(weights.sum(-1).sum(-1).squeeze(-1).expand(mean.shape[:-1]), mean, covariance)


def _mean(planes: Tensor) -> Tensor:
    """In a graph by rows, so that no runtime adds a million terms in a chain or overflows."""
    return planes.mean(-1).mean(-1) if is_tracing() else planes.mean((-2, -1))
