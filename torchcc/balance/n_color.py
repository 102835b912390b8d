"""N-color balance: a white balance for each known colour, blended pixel by pixel.

Akazawa, Kinoshita and Kiya, "Multi-color balance for color constancy", 2021, arXiv:2105.10228.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry.adaptation import cone_gains, cone_matrices
from torchcc.core.algebra import divide, matvec
from torchcc.core.pixels.passes import mix, pass_options, run_pass
from torchcc.core.spaces import IDENTITY, ColorSpace, compose, conversion
from torchcc.core.tensors import constant
from torchcc.kernels.dispatch import with_kernel
from torchcc.kernels.pixel_pass import Pass

_NEAREST = 1e-8  # a chromaticity distance that keeps the weight of an exact match finite


def n_color(
    image: Tensor,
    source: Tensor,
    target: Tensor,
    weights: Tensor,
    spaces: tuple[ColorSpace, ColorSpace],
    adaptation: str,
    clip: bool | None,
) -> Tensor:
    """Blend one white balance for each linear colour ``(..., N, 3)``, by inverse distance.

    Distances are in xy, or in rg where the primaries are unknown. ``spaces`` are those of the
    source and of the target. An image whose ``weights`` are all 0 keeps its colours.
    """
    entry, (cones, back) = conversion(*spaces), cone_matrices(spaces[1], adaptation)
    to_xyz = compose(spaces[1].to_xyz or IDENTITY, entry)
    matrices = constant((to_xyz, compose(cones, entry), back), image)
    gains = cone_gains(matvec(matrices[1], source), matvec(constant(cones, image), target))
    anchors = _chromaticity(matvec(matrices[0], source)[..., None, None])[..., 0, 0]
    parts = [x.expand(*weights.shape, -1) for x in (gains, anchors)]
    colors = torch.cat([*parts, weights.unsqueeze(-1)], -1)
    return _blend(image, matrices, colors, pass_options(*spaces, clip, False))


@with_kernel("blends.n_color", nearest=_NEAREST)
def _blend(image: Tensor, matrices: Tensor, colors: Tensor, how: Pass) -> Tensor:
    to_xyz, to_cones, from_cones = matrices.unbind()

    def changed(linear: Tensor, _: slice) -> Tensor:
        position = _chromaticity(mix(linear, to_xyz))
        change, total = torch.zeros_like(linear), torch.zeros_like(linear[..., :1, :, :])
        for color in colors[..., None, None].unbind(-4):
            gain, anchor, count = color.split((3, 2, 1), -3)
            squared = (position - anchor).square().sum(-3, keepdim=True)
            weight = count * squared.clamp(min=_NEAREST**2).rsqrt()
            change, total = change + weight * (gain - 1), total + weight
        return mix(mix(linear, to_cones) * (1 + divide(change, total)), from_cones)

    return run_pass(image, changed, how)


def _chromaticity(planes: Tensor) -> Tensor:
    return divide(planes[..., :2, :, :], planes.sum(-3, keepdim=True), 1e-9)
