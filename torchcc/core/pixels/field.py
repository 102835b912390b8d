"""What a pass reads around its pixels: a small grid of cells, and their neighbours."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.encoding import to_float
from torchcc.core.planes import extended, finite_pixels
from torchcc.core.tensors import no_autocast


def enlarge(grid: Tensor, image: Tensor, rows: slice, box: Tensor | None = None) -> Tensor:
    """``grid (..., C, G, G)`` at the pixels of ``image[..., rows, :]``.

    It is bilinear between the cells' centers, and level beyond the outer ones. The cells cover the
    image, or its ``box (..., 4)``: top, left, height and width.
    """
    height, width = image.shape[-2:]
    corner, size = (None, None) if box is None else box.split(2, -1)
    down, across = (
        _shares(grid, count, axis, corner, size) for axis, count in enumerate((height, width))
    )
    with no_autocast(grid):  # two thin products export as fast operations, unlike a resize
        return down[..., rows, :] @ (grid @ across.transpose(-2, -1))


def _shares(
    grid: Tensor, count: int, axis: int, corner: Tensor | None, size: Tensor | None
) -> Tensor:
    """How much of each cell is in each of ``count`` pixels, as ``(..., 1, count, G)``."""
    cells = grid.shape[-1]
    place = torch.arange(count, device=grid.device).to(grid.dtype).unsqueeze(-1) + 0.5
    if corner is None or size is None:
        place = place / count
    else:
        place = (place - corner[..., axis, None, None, None]) / size[..., axis, None, None, None]
    place = (place * cells - 0.5).clamp(0.0, cells - 1.0)
    return (1.0 - (place - torch.arange(cells, device=grid.device)).abs()).clamp(min=0.0)


def with_margins(image: Tensor, rows: slice, reach: int) -> Tensor:
    """These rows as floats, with ``reach`` more pixels on every side. The last ones repeat.

    A value that is not finite is 0, as it would spread to its neighbours.
    """
    above = below = 0
    if rows.stop is not None:
        above, below = min(rows.start, reach), min(max(image.shape[-2] - rows.stop, 0), reach)
        image = image[..., rows.start - above : rows.stop + below, :]
    margins = reach, reach, reach - above, reach - below
    if finite_pixels(image)[1] is not None:
        image = torch.where(image.abs() < torch.inf, image, 0.0)
    return extended(to_float(image), margins)
