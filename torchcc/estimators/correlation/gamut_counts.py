"""Color by correlation as published: binary gamuts in xy, against a binary histogram."""

from __future__ import annotations

import math

from torch import Tensor

from torchcc.colorimetry.chromaticity import xyz_to_xy
from torchcc.core.algebra import divide
from torchcc.core.sampling import Sample
from torchcc.core.spaces import xyz_matrices
from torchcc.core.tensors import constant
from torchcc.estimators.method import Answer
from torchcc.estimators.palette import sum_by_label
from torchcc.estimators.sensor import Sensor, observer_curves

MIREDS = tuple(float(mired) for mired in range(60, 481, 20))

_BINS = 50
_CENTERS = tuple((step + 0.5) / _BINS for step in range(_BINS))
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
    column, row = (xy * _BINS).long().clamp(0, _BINS - 1).unbind(-1)
    votes = (sample.weight > 0).flatten(-2).to(pixels.dtype)
    occupied = sum_by_label(votes, (column * _BINS + row).unsqueeze(-2), _BINS**2) > 0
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
    centers = constant(_CENTERS, surfaces)
    to_next_x, to_next_y = x.roll(-1, 1) - x, y.roll(-1, 1) - y
    is_left = to_next_x * (centers - y) >= to_next_y * (centers.unsqueeze(-1) - x)
    return is_left.all(1).flatten(-2)
