"""A chart in an image file: finding it, choosing its patches, and fitting to it."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.chart.colors import (
    is_colorchecker,
    possible_shapes,
    table_colors,
)
from torchcc.chart.covering import covered_patches
from torchcc.chart.finding import locate, skipped_patches
from torchcc.chart.fit import (
    ChartFit,
    developed_space,
    development,
    fit_evenly_lit,
)
from torchcc.chart.lighting import Lighting
from torchcc.chart.placement import HINGES
from torchcc.chart.sampling import COLORCHECKER, ChartSample, Shape, sample_chart, shape_of, turns
from torchcc.core.encoding import to_linear
from torchcc.core.pixels import apply_matrix
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import Values
from torchcc.io.chart_table import ChartTable
from torchcc.io.image import SRGB, ImageFile

POOR_FIT = 9.0  # mean CIEDE2000; a camera's JPEG, with its tone curve, gives 4 to 6


class FoundChart(NamedTuple):
    """A photograph, the patches of its chart, and how they lie."""

    image: ImageFile
    sample: ChartSample
    shape: Shape
    is_colorchecker: bool
    hinge: float = 0.0


class Fitted(NamedTuple):
    """The results of :func:`fit_evenly_lit`, and which patches ``(N,)`` had each fault."""

    fit: ChartFit
    lighting: Lighting
    linear: Tensor
    faults: dict[str, Tensor]

    @property
    def error(self) -> float:
        """The mean CIEDE2000 of the patches that were used, each held out."""
        return float(self.fit.held_out[self.fit.used].mean())


def chart_in(
    image: ImageFile,
    near: Values | None = None,
    layouts: list[Tensor] | None = None,
    skip: Collection[int] = (),
) -> FoundChart:
    """The chart near some corners, or anywhere: a ColorChecker, or one of the layouts."""
    hinges = HINGES if layouts else HINGES[:1]
    corners, index, hinge = locate(image.pixels, image.space, near, layouts, hinges, skip)
    layout = layouts[index] if layouts else None
    sample = sample_chart(
        image.pixels, corners, space=image.space, orient=False, layout=layout, hinge=hinge
    )
    shape = COLORCHECKER if layout is None else shape_of(layout)
    return FoundChart(image, sample, shape, layout is None, hinge)


def grid_in(image: ImageFile, corners: list[list[float]], shape: Shape) -> FoundChart:
    """A chart of unknown colours, which is read as it lies."""
    ring = turns(torch.tensor(corners))[0]
    across, down = (ring[1] - ring[0]).norm(), (ring[3] - ring[0]).norm()
    shape = (min(shape), max(shape)) if across > down else (max(shape), min(shape))
    blank = torch.zeros(*shape, 3)
    sample = sample_chart(image.pixels, ring, space=image.space, orient=False, layout=blank)
    return FoundChart(image, sample, shape, False)


def fit_found(
    found: FoundChart,
    wanted: Tensor,
    *,
    degree: int = 1,
    skip: Collection[int] = (),
    keep_exposure: bool = False,
    trust_space: bool = False,
    unusable: Tensor | None = None,
    is_measured: bool = False,
) -> Fitted:
    """Fit to the patches that have no fault, and are not ``unusable`` in the target.

    Where a spectrum ``is_measured``, a channel that the file's gamut cut off at 0 is a fault too.
    """
    image, sample, shown = found.image, found.sample, developed_space(found.image.space)
    skipped = skipped_patches(skip, len(wanted))
    unusable = torch.zeros_like(skipped) if unusable is None else unusable
    seen = ~(skipped | unusable | sample.clipped | sample.outside)
    place = sample, found.shape, found.hinge
    covered = seen & covered_patches(
        image.pixels, image.space, *place, to_linear(wanted, shown), seen
    )
    faults = {
        "clipped": sample.clipped,
        "outside the gamut": (sample.colors == 0).any(-1) & (is_measured and image.space.encoded),
        "covered or discoloured": covered,
        "glare": sample.glare & ~covered,
        "outside the image": sample.outside,
        "unusable in the target": unusable,
    }
    faults = {name: patches & ~skipped for name, patches in faults.items()} | {"skipped": skipped}
    used, grid = ~torch.stack(list(faults.values())).any(0), wanted.unflatten(0, found.shape)
    options = degree, image.as_shot, keep_exposure, trust_space
    return Fitted(*fit_evenly_lit(sample.colors, grid, used, image.space, shown, *options), faults)


def layouts_of(
    table: ChartTable, path: str | Path, shape: Shape | None = None, white: str | None = None
) -> list[Tensor] | None:
    """The ways in which a table's colours may lie on its chart; None for a ColorChecker's."""
    colors, shapes = table_colors(table, path, SRGB, white), possible_shapes(table, path, shape)
    if is_colorchecker(colors):
        return None
    if shape is not None and table.shape is None:  # the table may run along either side
        shapes.append((shape[1], shape[0]))
    return [colors.unflatten(0, one) for one in shapes]


def developed_colors(found: FoundChart, shown: ColorSpace) -> Tensor:
    """The colours ``(N, 3)`` in ``shown`` of a photograph's chart."""
    image, row = found.image, found.sample.colors.T.unsqueeze(1)
    matrix = development(image.space, shown, image.as_shot)
    return apply_matrix(row, matrix, space=image.space, output_space=shown, clip=False).squeeze(1).T
