"""An adaptive palette: as many colours as the image needs, in tensors of fixed shape."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry.lab import lab_of_ratios
from torchcc.core.pixels import mix
from torchcc.core.sampling import Sample
from torchcc.core.sampling.grid import power_mean
from torchcc.core.spaces import ColorSpace, xyz_matrices
from torchcc.core.tensors import constant, never_halved
from torchcc.kernels.dispatch import with_kernel

_LAB_SCALE = 128


def adapted_lab(sample: Sample, space: ColorSpace) -> Tensor:
    """CIELAB ``(..., 3, N)`` against the sample's own bright colours, without gradient.

    So a colour difference means much the same at any exposure and under any light.
    """
    pixels, weight = sample.pixels.detach(), sample.weight.detach()
    xyz = mix(pixels, constant(xyz_matrices(space, "a palette")[0], pixels)).clamp(min=0.0)
    white = 2 * power_mean(xyz, weight, 4.0).clamp(min=1e-12).unsqueeze(-1)
    return lab_of_ratios(xyz.flatten(-2) / white, -2)


def palette_labels(colors: Tensor, weight: Tensor, difference: float, depth: int) -> Tensor:
    """Each pixel's entry ``(..., N)``, below ``2**depth``, in a palette of ``colors (..., 3, N)``.

    Starting from one box, each is cut at its mean across its widest axis while twice its
    root-mean-square radius exceeds ``difference``. ``weight (..., 1, N)`` is each pixel's share.
    """
    # A power of two changes no bit, and keeps the sums of squares in half precision's range.
    return _cut(colors / _LAB_SCALE, weight.detach(), difference / _LAB_SCALE, depth)


@with_kernel("labels.palette")
def _cut(colors: Tensor, weight: Tensor, difference: float, depth: int) -> Tensor:
    moments = torch.cat([weight, weight * colors, weight * colors * colors], -2)
    labels = torch.zeros_like(weight, dtype=torch.int64)
    for level in range(depth):
        totals = sum_by_label(moments, labels, 2**level)
        mean, square = (totals[..., 1:, :] / totals[..., :1, :].clamp(min=1e-12)).chunk(2, -2)
        variance = square - mean * mean
        axis = variance.argmax(-2, keepdim=True)
        wide = variance.sum(-2, keepdim=True) > (difference / 2) ** 2
        cut = torch.where(wide, mean.gather(-2, axis), torch.inf)
        labels = 2 * labels + (colors.gather(-2, axis.gather(-1, labels)) > cut.gather(-1, labels))
    return labels


@with_kernel("labels.sum_by_label")
def sum_by_label(values: Tensor, labels: Tensor, count: int) -> Tensor:
    """The totals ``(..., C, count)`` of ``values (..., C, N)`` over ``labels (..., 1, N)``."""
    terms = never_halved(values)  # a sum in half precision stops growing at 2048 terms
    totals = terms.new_zeros(*values.shape[:-1], count)
    return totals.scatter_add(-1, labels.expand(values.shape), terms).to(values.dtype)
