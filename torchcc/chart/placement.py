"""From rough corners to those at which a grid lies on a chart's patches."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.chart.sampling import (
    Shape,
    cell_points,
    likeness,
    project,
    quick_colors,
    read_points,
    shape_of,
    turns,
)
from torchcc.core.algebra import lstsq

_SAME_COLOR = 0.04  # in encoded values
# In cells: given corners may lie on a margin around the patches, or in the outer patches.
MARGINS = (0.0, 0.3, 0.6, 1.0, -0.4)
_STARTS = 3  # the placements that are refined

# The SpyderCheckr 48 has 1.4 cells between its panels. A hinge must improve the likeness by this.
HINGES, _HINGE_COST = (0.0, 0.5, 1.0, 1.5, 2.0), 0.02

# The search for corners that were given up to a cell out. Lengths are in cells.
_SIDE_SHIFTS, _CORNER_STEPS, _FARTHEST = (0.0, -0.4, 0.4, -0.8, 0.8), (0.4, 0.3, 0.15), 1.2
_SIDES = [0, 1, 2, 1, 2, 3, 0, 3]  # which of left, top, right and bottom moves each coordinate
_EVEN_WINDOW, _UNEVEN_COST, _CLEAR_GAIN = 0.7, 2.0, 0.03
_SURE = 0.9  # a likeness from which it is plain how the chart is turned


class Placement(NamedTuple):
    """Where a chart lies, which of the layouts it has, and its hinge."""

    corners: Tensor
    layout: int
    hinge: float


def best_placement(
    image: Tensor,
    start: Tensor,
    layouts: list[Tensor],
    margins: Sequence[float],
    hinges: Sequence[float],
    seen: Tensor,
) -> tuple[Placement, Tensor]:
    """The placement near ``start`` that matches best, and its :func:`likeness` where ``seen``."""

    def alike(corners: Tensor, index: int, hinge: float) -> Tensor:
        return _likeness(image, corners, layouts[index], hinge, seen)

    refined: list[tuple[Placement, Tensor]] = []
    for hinge in hinges:
        if any(score.sum() > 2 - _HINGE_COST for _, score in refined):
            break  # no other hinge can do better by as much
        rough = []
        for (index, layout), margin in itertools.product(enumerate(layouts), margins):
            shape = shape_of(layout)
            outline = _outline(shape)
            inner = (outline + margin) * outline[2] / (outline[2] + 2 * margin)
            ways = project(turns(start), inner[:, None, None], shape).view(-1, 4, 2)
            scores = alike(ways, index, hinge).sum(-1).tolist()
            rough += [(score, index, way) for score, way in zip(scores, ways, strict=True)]
        rough.sort(key=lambda placement: -placement[0])
        for _, index, corners in rough[: min(_STARTS, len(margins))]:
            centered = _centered(image, corners, shape_of(layouts[index]), hinge, seen)
            refined.append(
                (Placement(centered, index, hinge), alike(centered[None], index, hinge)[0])
            )
    return max(refined, key=lambda one: float(one[1].sum()) - _HINGE_COST * bool(one[0].hinge))


def snapped(
    image: Tensor, start: Tensor, found: Placement, alike: Tensor, layout: Tensor, seen: Tensor
) -> tuple[Placement, Tensor]:
    """``found``, or a placement within about a cell of ``start`` that is clearly better.

    Centering alone fails where a window starts on the wrong patch. So sides and corners are moved
    in turn, to where the colours are most like the layout's and each window is most even.
    """
    shape, hinge = shape_of(layout), found.hinge
    outline = _outline(shape)

    def merit(corners: Tensor) -> Tensor:
        windows = cell_points(_EVEN_WINDOW, 3, corners, shape)[seen]
        points = project(corners, windows, shape, hinge)
        values = read_points(image, points.flatten(0, 1)).unflatten(0, points.shape[:2])
        spread = values.flatten(2, 3).var(2).sum(-1).sqrt().mean(-1)
        return _likeness(image, corners, layout, hinge, seen).sum(-1) - _UNEVEN_COST * spread

    def placed(way: Tensor, shifts: Tensor) -> Tensor:
        return project(way, (outline + shifts).view(-1, 1, 1, 2), shape).view(-1, 4, 2)

    ways, tried = torch.cat([turns(start), found.corners[None]]), []
    coarse = torch.cartesian_prod(*4 * [torch.tensor(_SIDE_SHIFTS)])[:, _SIDES].view(-1, 4, 2)
    order = _likeness(image, ways, layout, hinge, seen).sum(-1).argsort(descending=True)
    for way in ways[order[:2] if alike.min() > _SURE else order]:
        shifts = coarse[merit(placed(way, coarse)).argmax()]
        for step, corner in itertools.product(_CORNER_STEPS, range(4)):
            trials = shifts.repeat(25, 1, 1)
            trials[:, corner] += step * torch.cartesian_prod(*2 * [torch.arange(-2.0, 3.0)])
            trials = trials.clamp(-_FARTHEST, _FARTHEST)
            shifts = trials[merit(placed(way, trials)).argmax()]
        tried.append(_centered(image, placed(way, shifts[None])[0], shape, hinge, seen))
    corners = torch.stack([found.corners, *tried])
    merits = merit(corners).nan_to_num(-torch.inf)
    if merits.max() < merits[0] + _CLEAR_GAIN:
        return found, alike
    best = corners[merits.argmax()]
    return found._replace(corners=best), _likeness(image, best[None], layout, hinge, seen)[0]


def _likeness(image: Tensor, corners: Tensor, layout: Tensor, hinge: float, seen: Tensor) -> Tensor:
    colors = quick_colors(image, corners, shape_of(layout), hinge)
    return likeness(colors[:, seen], layout.flatten(0, 1)[seen][None]).nan_to_num(-1.0)


def _outline(shape: Shape) -> Tensor:
    rows, columns = shape
    return torch.tensor([[0.0, 0.0], [columns, 0.0], [columns, rows], [0.0, rows]])


def _centered(image: Tensor, corners: Tensor, shape: Shape, hinge: float, seen: Tensor) -> Tensor:
    """Corners whose grid best meets the centers of the areas of even colour under it."""
    rows, columns = seen.view(shape).any(1).sum(), seen.view(shape).any(0).sum()
    if min(rows, columns) == 1:  # one line of centers does not fix a homography
        return corners
    cells, middle = cell_points(1.1, 22, corners, shape), cell_points(0.2, 3, corners, shape)
    cells, middle = cells[seen], middle[seen]
    centers = middle.mean((1, 2))
    for _ in range(4):
        own = (
            read_points(image, project(corners, middle, shape, hinge))
            .flatten(1, 2)
            .median(1)
            .values
        )
        gap = read_points(image, project(corners, cells, shape, hinge)) - own[:, None, None]
        same = torch.exp(-gap.square().mean(-1, keepdim=True) / _SAME_COLOR**2) + 1e-9
        found = (same * cells).sum((1, 2)) / same.sum((1, 2))
        moved = _homography(centers, found, _outline(shape))
        corners = project(corners, moved[:, None, None], shape, hinge).view(4, 2)
    return corners


def _homography(source: Tensor, target: Tensor, points: Tensor) -> Tensor:
    """``points`` under the homography that best takes ``source (N, 2)`` to ``target``."""
    full = torch.cat([source, torch.ones_like(source[:, :1])], 1)
    across = torch.cat([full, 0 * full, -target[:, :1] * source], 1)
    down = torch.cat([0 * full, full, -target[:, 1:] * source], 1)
    entries = lstsq(torch.cat([across, down]), target.T.reshape(-1, 1)).flatten()
    matrix = torch.cat([entries, entries.new_ones(1)]).view(3, 3)
    mapped = (points.unsqueeze(1) * matrix[:, :2]).sum(-1) + matrix[:, 2]
    return mapped[:, :2] / mapped[:, 2:]
