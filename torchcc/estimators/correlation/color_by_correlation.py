"""Color by correlation (Finlayson, Hubel and Hordley 1997)."""

from __future__ import annotations

import math
from typing import Annotated

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import xyz_to_xy
from torchcc.core.algebra import divide
from torchcc.core.sampling import CLIP_LEVEL, Sample, sample
from torchcc.core.spaces import Space, get_space, xyz_matrices
from torchcc.core.tensors import constant, no_autocast
from torchcc.estimators.confidence import closeness
from torchcc.estimators.method import Answer, Variant, between, estimator
from torchcc.estimators.palette import sum_by_label
from torchcc.estimators.sensor import (
    Sensitivities,
    Sensor,
    SensorMethod,
    get_sensor,
    log_chroma,
    observer_curves,
    posterior,
)

MIREDS = tuple(float(mired) for mired in range(60, 481, 20))

_XY_BINS = 50
_XY_CENTERS = tuple((step + 0.5) / _XY_BINS for step in range(_XY_BINS))
_DIRECTIONS = tuple((math.cos(i * math.tau / 96), math.sin(i * math.tau / 96)) for i in range(96))


def observer(sensor: Sensor) -> Sensor:
    """The CIE observer in place of ``sensor``, so that its chromaticities are xy."""
    curves = observer_curves(sensor.curves)
    to_xyz, _ = xyz_matrices(sensor.space, "this estimator")
    return Sensor(curves, constant(to_xyz, curves), sensor.space)


def by_gamut_counts(sample: Sample, sensor: Sensor) -> Answer:
    """The mean of the lights whose gamuts hold most of the sample's occupied bins.

    The evidence is the share of those bins that they hold, over the number of such lights.
    """
    pixels = sensor.read(sample.pixels).flatten(-2)
    xy = xyz_to_xy(pixels.detach().transpose(-2, -1))
    column, row = (xy * _XY_BINS).long().clamp(0, _XY_BINS - 1).unbind(-1)
    votes = (sample.weight > 0).flatten(-2).to(pixels.dtype)
    occupied = sum_by_label(votes, (column * _XY_BINS + row).unsqueeze(-2), _XY_BINS**2) > 0
    counts = (occupied & _gamuts(sensor)).sum(-1).to(pixels.dtype)
    most = counts.amax(-1, keepdim=True)
    best = (counts == most) & (most > 0)

    whites = sensor.whites(MIREDS)
    light = (best.unsqueeze(-1) * whites / whites.sum(-1, keepdim=True)).sum(-2)
    evidence = divide(most.squeeze(-1), (occupied.sum((-2, -1)) * best.sum(-1)).to(most.dtype))
    # Tied to the image, so that a backward pass finds zeros rather than no graph.
    return Answer(sensor.illuminant(light + 0 * pixels[..., 0]), evidence, sample)


def _gamuts(sensor: Sensor) -> Tensor:
    """``(lights, bins^2)``: whether each bin's centre is in the convex hull of common surfaces."""
    surfaces = xyz_to_xy(sensor.surfaces(MIREDS).detach().transpose(-2, -1))
    # The farthest surface in each direction is a corner, and they come counterclockwise.
    farthest = (constant(_DIRECTIONS, surfaces).unsqueeze(-2) * surfaces.unsqueeze(1)).sum(-1)
    corners = surfaces.gather(1, farthest.argmax(-1, keepdim=True).expand(-1, -1, 2))
    x, y = corners[..., None, None, :].unbind(-1)
    centers = constant(_XY_CENTERS, surfaces)
    to_next_x, to_next_y = x.roll(-1, 1) - x, y.roll(-1, 1) - y
    is_left = to_next_x * (centers - y) >= to_next_y * (centers.unsqueeze(-1) - x)
    return is_left.all(1).flatten(-2)


_GREENS = tuple((1.0, math.exp(tint), 1.0) for tint in (-0.03, 0.03, 0.09))
_BINS = 48
_REACH = 2.4  # of the histogram, each way from 6500 K in log chromaticity
_STEP = 2 * _REACH / (_BINS - 1)
_CENTERS = tuple(_STEP * step - _REACH for step in range(_BINS))
_PRESENT = 0.01  # the share of the image at which a chromaticity is half present
_FLOOR = 0.1  # of an even density, so that no colour rules a light out
_SCATTER = 0.2  # of the likely lights, at which the evidence is a half


@estimator
def color_by_correlation(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    sensitivities: Sensitivities = None,
    variant: Variant = "default",
    blur: Annotated[float, between(0.01, 2.0, "in log chromaticity")] = 0.15,
    brightness: Annotated[float, between(0.0, 8.0, "an exponent")] = 4.0,
    sharpness: Annotated[float, between(0.0, 1e6)] = 10.0,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` under which the image's set of chromaticities is most likely.

    For each of 66 lights on and beside the Planckian locus, a table holds the log probability of
    each chromaticity among common surfaces, smoothed by ``blur``. It is correlated with the
    chromaticities present, which pixels mark by their brightness to the power ``brightness``. The
    lights are averaged by a softmax of ``sharpness`` times the result, so the gradient is smooth.

    ``variant="paper"`` is the method as published, and uses none of those three options. It counts
    the occupied bins of xy that each Planckian light's gamut holds, and averages the lights that
    hold most. That is a discrete choice, so its gradient is zero.

    The primaries of ``space`` must be known, unless ``sensitivities`` gives the three spectra of
    the sensor whose linear values the image holds.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> warm = torch.rand(3, 16, 16) * torch.tensor([0.9, 0.6, 0.3]).view(3, 1, 1)
        >>> color_by_correlation(warm, space="linear").round(decimals=1)
        tensor([0.8000, 0.6000, 0.3000])
    """
    seen = sample(image, space, mask, clip_level=clip_level)
    sensor = get_sensor(get_space(space), sensitivities, seen.weight)
    if variant == "paper":
        return by_gamut_counts(seen, sensor if sensitivities is not None else observer(sensor))
    whites, log_likelihood = _lights(sensor, blur)
    present = _present(sensor.read(seen.pixels), seen.weight, brightness)
    correlation = (present.unsqueeze(-2) * log_likelihood).sum(-1)
    light, scatter = posterior(sharpness * correlation, whites)
    lit = present.sum(-1, keepdim=True) > 0
    return Answer(sensor.illuminant(light * lit), closeness(scatter, _SCATTER), seen)


def _lights(sensor: Sensor, blur: float) -> tuple[Tensor, Tensor]:
    """The lights ``(66, 3)``, and the log probability ``(66, bins^2)`` of each chromaticity."""
    greens = constant(_GREENS, sensor.curves).unsqueeze(1)
    whites = (sensor.whites(MIREDS) * greens).flatten(0, 1)
    surfaces = (sensor.surfaces(MIREDS) * greens.unsqueeze(-1)).flatten(0, 1)
    distance = log_chroma(surfaces, -2).unsqueeze(-1) - constant(_CENTERS, whites)
    red, blue = torch.exp(-0.5 * (distance / blur).square().clamp(max=40.0)).unbind(1)
    with no_autocast(whites):
        density = (red.transpose(-2, -1) @ blue).flatten(-2)
        return whites, (density * (_BINS**2 / density.sum(-1, keepdim=True)) + _FLOOR).log()


def _present(pixels: Tensor, weight: Tensor, brightness: float) -> Tensor:
    """A histogram ``(..., bins^2)`` of sum 1 that saturates, as the paper's binary one does."""
    # Against each channel's peak, or a warm light would make red surfaces the bright ones.
    level = divide(pixels, pixels.amax((-2, -1), keepdim=True)).sum(-3, keepdim=True)
    level = divide(level, level.amax((-2, -1), keepdim=True)).clamp(min=1e-3)
    weight = (weight * level**brightness).flatten(-2)
    # Each pixel is shared among the four bins around it.
    place = ((log_chroma(pixels, -3) + _REACH) / _STEP).clamp(0.0, _BINS - 1.001).flatten(-2)
    low = place.detach().floor()
    (row, column), (down, across) = low.long().chunk(2, -2), (place - low).chunk(2, -2)
    corner, lower, upper = row * _BINS + column, weight * down, weight * (1 - down)
    bins = torch.cat([corner, corner + 1, corner + _BINS, corner + _BINS + 1], -1)
    shares = [upper * (1 - across), upper * across, lower * (1 - across), lower * across]
    counts = sum_by_label(torch.cat(shares, -1), bins, _BINS**2).squeeze(-2)
    present = divide(counts, counts + _PRESENT * counts.sum(-1, keepdim=True))
    return divide(present, present.sum(-1, keepdim=True))


class ColorByCorrelation(SensorMethod, function=color_by_correlation):
    """:func:`color_by_correlation` as a module."""
