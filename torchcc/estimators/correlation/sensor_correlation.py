"""Sensor correlation (Tominaga and Ebisui 1999)."""

from __future__ import annotations

import math
from typing import Annotated

import torch
from torch import Tensor

from torchcc.core.algebra import divide, sqrt
from torchcc.core.sampling import CLIP_LEVEL, sample
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import constant
from torchcc.estimators.confidence import closeness
from torchcc.estimators.method import Answer, between, estimator
from torchcc.estimators.sensor import Sensitivities, SensorMethod, get_sensor, posterior
from torchcc.kernels.dispatch import with_kernel

_MIREDS = tuple(1e6 / kelvin for kelvin in range(2500, 8501, 500))
_SCATTER = 0.15  # of the likely lights, at which the evidence is a half

# A convex gamut that holds black is known by how far it reaches along each ray from there.
_RAYS = tuple((step + 0.5) * math.pi / 128 for step in range(64))
_NORMALS = tuple(math.pi * (step / 32 - 0.5) for step in range(1, 48))


@estimator
def sensor_correlation(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    sensitivities: Sensitivities = None,
    sharpness: Annotated[float, between(0.0, 1e6)] = 40.0,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` whose gamut in the red-blue plane best matches the image's.

    The lights are Planckian, 2500 to 8500 K by 500. A gamut is the convex hull of colours scaled
    by the brightest, and the correlation of two is their common area over the geometric mean of
    their areas. The lights are averaged by a softmax of ``sharpness`` times the correlation. The
    gradient flows through the pixels at the corners of the hull.

    The primaries of ``space`` must be known, unless ``sensitivities`` gives the three spectra of
    the sensor whose linear values the image holds.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> warm = torch.rand(3, 16, 16) * torch.tensor([0.9, 0.6, 0.3]).view(3, 1, 1)
        >>> sensor_correlation(warm, space="linear").round(decimals=1)
        tensor([0.8000, 0.5000, 0.3000])
    """
    seen = sample(image, space, mask, clip_level=clip_level)
    sensor = get_sensor(get_space(space), sensitivities, seen.weight)
    of_lights = _sectors(sensor.surfaces(_MIREDS).unsqueeze(-2))
    of_image = _sectors(sensor.read(seen.pixels * seen.weight)).unsqueeze(-2)
    common = torch.minimum(of_image, of_lights).sum(-1)
    correlation = divide(common, sqrt(of_image.sum(-1) * of_lights.sum(-1)))
    light, scatter = posterior(sharpness * correlation, sensor.whites(_MIREDS))
    lit = seen.weight.sum((-2, -1)) > 0
    evidence = correlation.amax(-1) * closeness(scatter, _SCATTER)
    return Answer(sensor.illuminant(light * lit), evidence, seen)


def _sectors(pixels: Tensor) -> Tensor:
    """The area ``(..., rays)`` of the hull of ``pixels (..., 3, h, w)`` around each ray.

    The hull is bounded by one line for each normal, and a ray ends at the first line it meets.
    """
    brightest = sqrt(pixels.square().sum(-3).amax((-2, -1))).unsqueeze(-1)
    red, _, blue = pixels.flatten(-2).unsqueeze(-2).unbind(-3)
    normals = constant(_NORMALS, pixels).unsqueeze(-1)
    support = divide(_supports(red, blue, normals.cos(), normals.sin()), brightest)
    cosines = (constant(_RAYS, pixels) - normals).cos().clamp(min=0.0).transpose(-2, -1)
    radius = (support.unsqueeze(-2) + 1e-3) / (cosines + 1e-6)
    return radius.amin(-1).square()


@with_kernel("labels.supports")
def _supports(red: Tensor, blue: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    return torch.addcmul(cosines * red, sines, blue).amax(-1).clamp(min=0.0)


class SensorCorrelation(SensorMethod, function=sensor_correlation):
    """:func:`sensor_correlation` as a module."""
