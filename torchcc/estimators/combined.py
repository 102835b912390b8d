"""Untrained estimators, fused by their confidence."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import to_xyz, unit_light, xyz_to_uv_prime
from torchcc.core.algebra import length
from torchcc.core.sampling import CLIP_LEVEL, Sample, sample, weighted_mean
from torchcc.core.spaces import ColorSpace, Space, get_space
from torchcc.core.tensors import constant
from torchcc.estimators.confidence import closeness, ramp, variety
from torchcc.estimators.correlation.sensor_correlation import SensorCorrelation
from torchcc.estimators.dichromatic.highlights import Dichromatic
from torchcc.estimators.gamut.opponent_picks import nearest_on_locus
from torchcc.estimators.gamut.two_gamuts import Gamut
from torchcc.estimators.method import Answer, Method, estimator
from torchcc.estimators.statistical.gray_pixels import Grayness
from torchcc.estimators.statistical.means import gray_edge, shades_of_gray

# The weight of each part when its evidence is 1.
TRUST = {
    "grayness": 1.0,
    "dichromatic": 20.0,
    "gamut": 0.6,
    "sensor-correlation": 1.0,
    "shades-of-gray": 0.2,
    "gray-edge": 0.2,
}

_HIGHLIGHTS = (0.25, 0.75)  # the dichromatic evidence at which it starts to count, and fully does
_AGREEMENT = math.radians(3.0)  # the angle at which two lights half agree
_OFF_LOCUS = (0.008, 0.016)  # in u'v': a nearer colour can be a light, a farther one cannot
_LIGHT_U = (0.185, 0.27)  # u' of 20000 and of 2500 K


@estimator
def combined(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as a mean of untrained estimators, each weighted by its confidence.

    The parts are :func:`grayness`, :func:`gamut`, :func:`sensor_correlation` and, where it finds
    highlights, :func:`dichromatic`. For ``"camera"``, :func:`shades_of_gray` and :func:`gray_edge`
    replace the two that need a matrix. In a scene of one surface colour the confidence is 0; if no
    light has that colour, the answer is the white of the space, so the image is left as it is.
    Gradients flow as in the parts, and through their confidences.

    Example:
        >>> lawn = torch.rand(1, 16, 16) * torch.tensor([0.1, 0.5, 0.1]).view(3, 1, 1)
        >>> combined(lawn, space="linear")
        tensor([0.5774, 0.5774, 0.5774])
    """
    space, seen = get_space(space), sample(image, space, mask, clip_level=clip_level)
    parts = _parts(image, space=space, mask=mask, clip_level=clip_level)
    lights = torch.stack([part[0] for part in parts.values()], -2)
    evidence = torch.stack([part[1] for part in parts.values()], -1)
    weight = evidence * constant(tuple(TRUST[name] for name in parts), evidence) + 1e-6
    weight = weight / weight.sum(-1, keepdim=True)
    light = unit_light((lights * weight.unsqueeze(-1)).sum(-2), space)
    scatter = (weight * (lights - light.unsqueeze(-2)).square().sum(-1)).sum(-1)

    several_colors = variety(seen)
    if space.to_xyz is not None:
        light = torch.lerp(_lone_surface(seen, space), light, several_colors.unsqueeze(-1))
    confidence = several_colors * (weight * evidence).sum(-1) * closeness(scatter, _AGREEMENT)
    return Answer(unit_light(light, space), confidence)


def _parts(image: Tensor, **common: Any) -> dict[str, tuple[Tensor, Any]]:
    """Each part's light and evidence, for the arguments ``common`` to all estimators."""
    lines = Dichromatic.find(image, **common)
    assert lines.evidence is not None
    parts = {
        "grayness": Grayness.find(image, **common)[:2],
        "dichromatic": (lines.illuminant, ramp(lines.evidence, *_HIGHLIGHTS).square()),
    }
    if common["space"].to_xyz is not None:
        parts["gamut"] = Gamut.find(image, **common)[:2]
        parts["sensor-correlation"] = SensorCorrelation.find(image, **common)[:2]
    else:  # these two have no evidence of their own, so their agreement stands for it
        shades, edges = shades_of_gray(image, **common), gray_edge(image, **common)
        agreement = closeness((shades - edges).square().sum(-1), _AGREEMENT)
        parts["shades-of-gray"], parts["gray-edge"] = (shades, agreement), (edges, agreement)
    return parts


def _lone_surface(sample: Sample, space: ColorSpace) -> Tensor:
    """A scene's one colour if it could be a gray card's, and otherwise white."""
    color = unit_light(weighted_mean(sample.pixels, sample.weight), space)
    uv = xyz_to_uv_prime(to_xyz(color, space))
    nearest, _, _ = nearest_on_locus(uv)
    beyond_range = (nearest[..., 0] - nearest[..., 0].clamp(*_LIGHT_U)).abs()
    not_a_light = ramp(length(uv - nearest) + beyond_range, *_OFF_LOCUS).unsqueeze(-1)
    white = unit_light(torch.zeros_like(color), space)
    return torch.lerp(color, white, not_a_light)


class Combined(Method, function=combined):
    """:func:`combined` as a module."""
