"""Regions of one surface: connected parts of a palette's colours, or the user's own segments."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcc.core.algebra import divide, running_max
from torchcc.core.sampling import Sample
from torchcc.core.sampling.grid import power_mean
from torchcc.core.spaces import SPACES, ColorSpace
from torchcc.estimators.palette import adapted_lab, palette_labels, sum_by_label

MAX_REGIONS = 256

_DEPTH = 7
_DARK = 0.05  # of the image's bright level
_EDGE = 10.0  # a second difference in CIELAB
_MIN_PIXELS = 8.0
_JUMPS = (8, 5, 3, 2)  # each halves the paths of one round of merging


class Regions(NamedTuple):
    """The largest regions of a sample.

    Attributes:
        pixels: ``(..., 3, h, w)``, divided by ``gains (..., 3)`` so that bright colours average 1.
        weight: ``(..., 1, h, w)``; 0 outside these regions.
        labels: ``(..., 1, h, w)``, below ``MAX_REGIONS``.
    """

    pixels: Tensor
    weight: Tensor
    labels: Tensor
    gains: Tensor

    def by_brightness(self) -> Regions:
        """With each pixel counting by its squared brightness: a dark one's hue is mostly noise."""
        return self._replace(weight=self.weight * self.pixels.sum(-3, keepdim=True).square())

    def total(self, values: Tensor) -> Tensor:
        """Each region's sum ``(..., MAX_REGIONS, C)`` of ``values (..., C, h, w)``."""
        totals = sum_by_label(values.flatten(-2), self.labels.flatten(-2), MAX_REGIONS)
        return totals.transpose(-2, -1)

    def mean(self, values: Tensor) -> Tensor:
        """Each region's weighted mean ``(..., MAX_REGIONS, C)`` of ``values (..., C, h, w)``."""
        return divide(self.total(values * self.weight), self.total(self.weight))

    def at_pixels(self, values: Tensor) -> Tensor:
        """The regions' ``values (..., MAX_REGIONS, C)`` at each of their pixels."""
        index = self.labels.flatten(-2).expand(*values.shape[:-2], values.shape[-1], -1)
        return values.transpose(-2, -1).gather(-1, index).unflatten(-1, self.labels.shape[-2:])

    def neighbors(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sum of ``values`` just above and left of each pixel, within its region.

        The second result is the sum of those weights.
        """
        both = torch.cat([values * self.weight, self.weight], -3)
        above = shift(both, -2) * (shift(self.labels, -2) == self.labels)
        total = above + shift(both, -1) * (shift(self.labels, -1) == self.labels)
        return total[..., :-1, :, :], total[..., -1:, :, :]


def find_regions(
    sample: Sample,
    space: ColorSpace,
    codes: Tensor | None,
    difference: float,
    min_area: float,
    paper: bool = False,
) -> Regions:
    """The regions with ``min_area`` of the voting pixels, less those too dark to have a hue.

    ``codes``, equal within each of the user's segments, take the palette's place. With ``paper``
    the pixels are not balanced, edges are kept, and the palette uses a camera's matrix.
    """
    gains = power_mean(sample.pixels, sample.weight, 4.0)
    balanced = sample.pixels * divide(torch.ones_like(gains), gains)[..., None, None]
    # A channel at 0 was clipped from below, which bends a line as clipping at white does.
    lit = (balanced.mean(-3, keepdim=True) > _DARK) & (balanced.amin(-3, keepdim=True) > 0)
    weight = sample.weight * lit
    if space.to_xyz is None or (space.is_camera and not paper):  # the same with or without a matrix
        lab = adapted_lab(Sample(balanced, sample.weight), SPACES["linear"])
    else:
        lab = adapted_lab(sample, space)
    if not paper:
        keep = _is_smooth(lab.view_as(balanced), sample.weight > 0)
        if codes is not None:  # inside the user's segments, an edge is a sharp highlight
            same = [shift(codes, dim, step) == codes for dim in (-2, -1) for step in (-1, 1)]
            keep = keep | torch.stack(same).all(0)
        weight = weight * keep
    if codes is None:
        entries = palette_labels(lab, weight.flatten(-2), difference, _DEPTH)
        labels = connected_regions(torch.where(weight > 0, entries.view_as(weight), -1))
    else:
        labels = _ranks(codes)
    weight, labels = _largest(weight, labels, min_area)
    if paper:
        gains = gains.mean(-1, keepdim=True).expand_as(gains)
        return Regions(divide(sample.pixels, gains[..., None, None]), weight, labels, gains)
    return Regions(balanced, weight, labels, gains)


def _ranks(codes: Tensor) -> Tensor:
    """Equal ``codes (..., 1, h, w)`` get one number, from 1 up; a code of 0 gets 0."""
    ordered, order = codes.flatten(-2).sort(-1)
    ranks = (ordered > shift(ordered, -1)).long().cumsum(-1)
    return ranks.scatter(-1, order, ranks).view_as(codes)


def _largest(weight: Tensor, labels: Tensor, min_area: float) -> tuple[Tensor, Tensor]:
    """The weight within the largest regions alone, and their labels in order of size."""
    flat, votes = labels.flatten(-2), (weight > 0).flatten(-2).to(weight.dtype)
    areas = sum_by_label(votes, flat, max(flat.shape[-1], MAX_REGIONS) + 1)
    largest, order = areas.topk(MAX_REGIONS + 1)
    least = (min_area * votes.sum(-1, keepdim=True)).clamp(min=_MIN_PIXELS)
    # Regions that tie for the last place all go, so their order cannot matter.
    kept = (largest >= least) & (largest > largest[..., -1:])
    places = torch.where(kept, torch.arange(MAX_REGIONS + 1, device=kept.device), -1)
    labels = torch.full_like(areas, -1, dtype=torch.int64).scatter(-1, order, places)
    labels = labels.gather(-1, flat).view_as(weight)
    return weight * (labels >= 0), labels.clamp(min=0)


def connected_regions(values: Tensor) -> Tensor:
    """For ``values (..., h, w)``, the index of the first pixel of each 4-connected equal region.

    Runs in rows are merged for a fixed number of rounds, so a maze can stay in several pieces.
    kornia's labelling takes only binary images, and needs a step for each pixel of a path.
    """
    height, width = values.shape[-2:]
    index = torch.arange(height * width, device=values.device).view(height, width)
    joins_left = (values == shift(values, -1)) & (index % width > 0)
    joins_above = ((values == shift(values, -2)) & (index >= width)).flatten(-2)
    runs = running_max(torch.where(joins_left, 0, index)).flatten(-2)
    above = runs.gather(-1, index.flatten() - width * joins_above)
    parent = runs
    for jumps in _JUMPS:
        other = parent.gather(-1, above)
        parent = parent.scatter_reduce(-1, parent.maximum(other), parent.minimum(other), "amin")
        for _ in range(jumps):
            parent = parent.gather(-1, parent)
        parent = parent.gather(-1, runs)
    return parent.view_as(values)


def _is_smooth(lab: Tensor, votes: Tensor) -> Tensor:
    """False at edges, where a mix of two surfaces would draw a line that misses the light."""
    smooth = votes
    for dim in (-2, -1):
        bend = shift(lab, dim) + shift(lab, dim, -1) - 2 * lab
        known = shift(votes, dim) & shift(votes, dim, -1)
        smooth = smooth & ~(known & (bend.square().sum(-3, keepdim=True) > _EDGE**2))
    return smooth


def shift(planes: Tensor, dim: int, step: int = 1) -> Tensor:
    """The value ``step`` above (``dim`` -2) or left (-1) of each pixel; 0 beyond the border."""
    return pad(planes, (step, -step) if dim == -1 else (0, 0, step, -step))
