"""Gray surface identification (Xiong and others 2007)."""

from __future__ import annotations

from typing import Annotated

import torch
from torch import Tensor

from torchcc.core.algebra import divide, length
from torchcc.core.pixels import mix
from torchcc.core.sampling import CLIP_LEVEL, SIZE, weighted_mean
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import constant
from torchcc.estimators.confidence import closeness
from torchcc.estimators.method import Answer, between, estimator
from torchcc.estimators.sensor import Sensitivities, SensorMethod, get_sensor, log_chroma
from torchcc.estimators.statistical.samples import Samples, read_samples

_MIREDS = (80.0, 250.0, 420.0)  # the bluest gray, one between, and the reddest
_SCATTER = 0.2  # of the gray pixels along the locus, at which the evidence is a half


@estimator
def gray_surface(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    sensitivities: Sensitivities = None,
    tolerance: Annotated[float, between(0.0, 2.0, "in log chromaticity")] = 0.12,
    brightness: Annotated[float, between(0.0, 8.0, "an exponent")] = 4.0,
    samples: Samples = SIZE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the mean of the pixels that could be gray under Planckian light.

    In log chromaticity a change of temperature moves every colour along one direction. Pixels
    whose other coordinate is within ``tolerance`` of gray's are averaged, each weighted by its
    brightness to the power ``brightness``. They are chosen without gradient, which flows through
    their mean. With no such pixel the answer is gray world's.

    The primaries of ``space`` must be known, unless ``sensitivities`` gives the three spectra of
    the sensor whose linear values the image holds.

    ``samples`` is the most pixels read along each side; None reads all.

    Example:
        >>> card_and_leaf = torch.tensor([[0.6, 0.1], [0.45, 0.6], [0.3, 0.1]]).view(3, 1, 2)
        >>> gray_surface(card_and_leaf, space="linear")
        tensor([0.7428, 0.5571, 0.3714])
    """
    seen = read_samples(image, space, mask, samples, clip_level)
    sensor = get_sensor(get_space(space), sensitivities, seen.weight)
    pixels = sensor.read(seen.pixels)
    bluest, middling, reddest = log_chroma(sensor.whites(_MIREDS), -1).unbind()
    span = length(reddest - bluest)
    along = (reddest - bluest) / span
    axes = torch.stack([along, along.flip(-1) * constant((-1.0, 1.0), along)])
    warmth, tint = mix(log_chroma(pixels, -3) - bluest.view(2, 1, 1), axes).chunk(2, -3)
    # A real sensor's grays lie on a slight arc: the parabola through the three.
    middle, rise = (axes * (middling - bluest)).sum(-1).unbind()
    arc = rise * warmth * (span - warmth) / (middle * (span - middle))
    gray = ((tint - arc).abs() < tolerance) & (warmth > 0) & (warmth < span)

    level = pixels.sum(-3, keepdim=True)
    level = divide(level, (level * gray).amax((-2, -1), keepdim=True)).clamp(1e-3, 1.0)
    weight = seen.weight * gray * level**brightness
    found = weight.sum((-2, -1)) > 0
    light = torch.where(found, weighted_mean(pixels, weight), weighted_mean(pixels, seen.weight))
    scatter = weighted_mean(warmth.square(), weight) - weighted_mean(warmth, weight).square()
    evidence = found * closeness(scatter.clamp(min=0.0), _SCATTER)
    return Answer(sensor.illuminant(light), evidence.squeeze(-1), seen)


class GraySurface(SensorMethod, function=gray_surface):
    """:func:`gray_surface` as a module."""
