"""N-color balance: a white balance for each known colour, blended pixel by pixel.

Akazawa, Kinoshita and Kiya, "Multi-color balance for color constancy", 2021, arXiv:2105.10228.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry.adaptation import cone_gains, cone_matrices
from torchcc.core.algebra import divide, matvec
from torchcc.core.pixels import mix
from torchcc.core.spaces import IDENTITY, ColorSpace
from torchcc.core.tensors import constant

_NEAREST = 1e-8  # a chromaticity distance that keeps the weight of an exact match finite


def n_color(
    linear: Tensor,
    source: Tensor,
    target: Tensor,
    weights: Tensor,
    space: ColorSpace,
    adaptation: str,
) -> Tensor:
    """Blend one white balance for each colour ``(..., N, 3)``, by inverse chromaticity distance.

    Distances are in xy, or in rg where the primaries are unknown. An image whose
    ``weights`` are all 0 is unchanged.
    """
    to_cones, from_cones = (constant(m, linear) for m in cone_matrices(space, adaptation))
    to_xyz = constant(space.to_xyz or IDENTITY, linear)
    gains = cone_gains(matvec(to_cones, source), matvec(to_cones, target))[..., None, None]
    anchors = _chromaticity(matvec(to_xyz, source)[..., None, None])
    counts = weights[..., None, None, None]
    position = _chromaticity(mix(linear, to_xyz))

    change, total = torch.zeros_like(linear), torch.zeros_like(linear[..., :1, :, :])
    for gain, anchor, count in zip(*(x.unbind(-4) for x in (gains, anchors, counts)), strict=True):
        squared = (position - anchor).square().sum(-3, keepdim=True)
        weight = count * squared.clamp(min=_NEAREST**2).rsqrt()
        change, total = change + weight * (gain - 1), total + weight
    return mix(mix(linear, to_cones) * (1 + divide(change, total)), from_cones)


def _chromaticity(planes: Tensor) -> Tensor:
    return divide(planes[..., :2, :, :], planes.sum(-3, keepdim=True), 1e-9)
