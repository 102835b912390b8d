"""Estimators that look for the gray surfaces of a scene."""

from __future__ import annotations

import math
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.algebra import divide, length, sqrt
from torchcc.core.pixels import mix
from torchcc.core.sampling import CLIP_LEVEL, SIZE, weighted_mean
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import constant
from torchcc.estimators.confidence import closeness
from torchcc.estimators.method import Answer, Method, between, estimator
from torchcc.estimators.segmentation import shift
from torchcc.estimators.sensor import Sensitivities, SensorMethod, get_sensor, log_chroma
from torchcc.estimators.statistical.means import Samples, read_samples

_GRAYNESS_SCATTER = 0.03  # of the grayest pixels' chromaticities, at which the evidence is a half
_UNUSABLE = 1e30  # the index of a pixel that cannot be judged


def _odd(name: str, value: object) -> None:
    if not isinstance(value, int) or value < 1 or value % 2 == 0:
        raise ValueError(f"{name} must be an odd whole number; got {value!r}")


@estimator
def grayness(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    share: Annotated[float, between(1e-6, 1.0, "as a fraction of the pixels")] = 0.005,
    window: Annotated[int, _odd] = 3,
    contrast: Annotated[float, between(1e-6, 10.0)] = 0.02,
    relative: bool = True,
    brightness: Annotated[float, between(0.0, 4.0, "an exponent")] = 1.5,
    samples: Samples = SIZE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the mean of the grayest pixels.

    Across a gray surface, shading and gloss change all channels alike. The index is the length of
    the local contrast of ``log(r / (r + g + b))`` and ``log(b / (r + g + b))``, which is 0 there.
    Pixels are chosen without gradient, which flows through their mean. An image with no contrast
    gets gray world's answer.

    Args:
        image: ``(..., 3, H, W)``.
        space: What its values mean; no camera matrix is needed.
        mask: A weight for each pixel.
        share: The fraction of the voting pixels to average.
        window: The side of the box that smooths the index, in steps of the sampling grid.
        contrast: The least change in the logarithm of every channel, for each step.
        relative: Divide the index by that contrast,
        brightness: and by the pixel's brightness to this power. The paper does neither.
        samples: The most pixels to read along each side; None reads all.
        clip_level: Pixels with a stored value at or above this do not vote.

    Example:
        >>> image = 0.1 + 0.8 * torch.rand(3, 16, 16)
        >>> image[..., :8] = image[0, :, :8] * torch.tensor([0.8, 0.8, 0.4]).view(3, 1, 1)
        >>> grayness(image, space="linear")
        tensor([0.6667, 0.6667, 0.3333])
    """
    pixels, weight = seen = read_samples(image, space, mask, samples, clip_level)
    index, least_contrast = _index(pixels.detach())
    usable = (weight > 0) & (least_contrast > contrast)
    for dim in (-2, -1):  # the differences need both neighbours
        usable = usable & shift(weight > 0, dim) & shift(weight > 0, dim, -1)
    index = _box_mean(divide(index, least_contrast) if relative else index, usable, window)
    level = pixels.detach().sum(-3, keepdim=True)
    level = divide(level, level.amax((-2, -1), keepdim=True)).clamp(min=1e-4)
    index = torch.where(usable, index / level**brightness, _UNUSABLE)
    chosen = weight * usable * _is_among_lowest(index, weight > 0, share)

    chroma = divide(pixels, pixels.sum(-3, keepdim=True))
    offset = chroma - weighted_mean(chroma, chosen)[..., None, None]
    scatter = weighted_mean(offset.square(), chosen).sum(-1)
    found = chosen.sum((-2, -1)) > 0
    light = torch.where(found, weighted_mean(pixels, chosen), weighted_mean(pixels, weight))
    evidence = found.squeeze(-1) * closeness(scatter, _GRAYNESS_SCATTER)
    return Answer(unit_light(light, get_space(space)), evidence, seen)


def _index(pixels: Tensor) -> tuple[Tensor, Tensor]:
    """The grayness index, and the least contrast of the three channels: ``(..., 1, h, w)``."""
    logs = pixels.clamp(min=1e-12).log()
    log_chroma = logs[..., ::2, :, :] - pixels.sum(-3, keepdim=True).clamp(min=1e-12).log()
    index = sqrt(_squared_gradient(log_chroma).sum(-3, keepdim=True))
    return index, sqrt(_squared_gradient(logs).amin(-3, keepdim=True))


def _squared_gradient(planes: Tensor) -> Tensor:
    down, across = ((shift(planes, dim, -1) - shift(planes, dim)) / 2 for dim in (-2, -1))
    return down.square() + across.square()


def _box_mean(index: Tensor, usable: Tensor, window: int) -> Tensor:
    """The mean of the usable values in the window around each pixel."""
    planes = torch.cat([index * usable, usable], -3)
    flat = planes.reshape(-1, *planes.shape[-3:])
    total, count = avg_pool2d(flat, window, 1, window // 2).view_as(planes).chunk(2, -3)
    return divide(total, count)


def _is_among_lowest(index: Tensor, votes: Tensor, share: float) -> Tensor:
    """Whether each pixel's index is among the lowest ``share`` of those that vote."""
    flat = index.flatten(-2)
    lowest = flat.topk(math.ceil(share * flat.shape[-1]), largest=False).values
    wanted = (votes.flatten(-2).sum(-1, keepdim=True) * share).long().clamp(1, lowest.shape[-1])
    return index <= lowest.gather(-1, wanted - 1).unsqueeze(-1)


class Grayness(Method, function=grayness):
    """:func:`grayness` as a module."""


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
