"""A picture as a small grid of cells, for a light that varies over it.

Estimators look at every pixel of a border, and at what surrounds it. This looks at a few pixels of
each line, which costs an exported graph almost nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchcc.core.encoding import to_float
from torchcc.core.images import as_signed, as_unsigned
from torchcc.core.planes import any_along, finite_pixels, in_any_channel, quotient
from torchcc.kernels.dispatch import with_kernel

CELLS = 16  # along each side, whatever the picture's size
SAMPLES = 8  # along each side of a cell
PROBES = 16  # along a line, to see whether it is flat

# Between a letterbox's bars the picture spans this share of the frame, one way or the other. Flat
# lines around anything smaller are the ground that it stands on.
_SPANNED, _PARTS = 2, 3
HIGHEST = 8.0  # a greater value counts as this, so that squares stay in range


@with_kernel(
    "cells.measure",
    cells=CELLS,
    samples=SAMPLES,
    probes=PROBES,
    least_span=_SPANNED / _PARTS,
    highest=HIGHEST,
)
def measure_cells(
    image: Tensor, mask: Tensor | None, convert: Callable[[Tensor], Tensor] | None
) -> tuple[Tensor, Tensor]:
    """The cells ``(..., 7, G, G)`` of a checked image, and the ``box (..., 4)`` that they cover.

    A cell holds the means of weight times value in each channel, of weight times its square, and
    of weight. Values are as stored, or what ``convert`` makes of those. Non-finite pixels have no
    weight. A checked ``mask`` is scaled to at most 1, and is ignored if it leaves nothing.

    The box is top, left, height and width. It leaves out masked lines and a letterbox's bars.
    """
    box = _inside_bars(image, _outer_box(image, mask))
    rows, columns = (_spread(box, axis, CELLS * SAMPLES) for axis in range(2))
    values, finite = finite_pixels(_pick(image, rows, columns))
    values = to_float(values) if convert is None else convert(to_float(values))
    values = values.clamp(0.0, HIGHEST)
    weight = torch.ones_like(values[..., :1, :, :]) if finite is None else finite.to(values.dtype)
    if mask is not None:
        given = _pick(mask.to(values.dtype), rows, columns).clamp(min=0.0) * weight
        most = given.amax((-2, -1), keepdim=True)
        weight = torch.where(most > 0, given / most.clamp(min=1e-18), weight)
    weighted = values * weight
    planes = torch.cat([weighted, weighted * values, weight], -3)
    return planes.reshape(*planes.shape[:-2], *2 * (CELLS, SAMPLES)).mean(-3).mean(-1), box


def _outer_box(image: Tensor, mask: Tensor | None) -> Tensor:
    """The frame, or the box around what a mask leaves."""
    if mask is None:
        corner = torch.zeros_like(as_signed(image)[..., 0, :1, 0], dtype=torch.int64)
        return torch.cat([corner, corner, corner + image.shape[-2], corner + image.shape[-1]], -1)
    allowed = (mask if mask.dtype == torch.bool else mask > 0).squeeze(-3)
    return _box_around(any_along(allowed, -1), any_along(allowed, -2), _outer_box(image, None))


def _inside_bars(image: Tensor, outer: Tensor) -> Tensor:
    """``outer`` without its outer lines of exactly one colour, if they are a letterbox's bars."""
    every = [torch.arange(count, device=image.device) for count in image.shape[-2:]]
    in_rows = _pick(image.detach(), every[0], _spread(outer, 1, PROBES))
    in_columns = _pick(image.detach(), _spread(outer, 0, PROBES), every[1]).transpose(-2, -1)
    varied = []
    for axis, probes in enumerate((to_float(in_rows), to_float(in_columns))):
        place = every[axis] - outer[..., axis, None]
        inside = (place >= 0) & (place < outer[..., 2 + axis, None])
        varied.append(any_along(in_any_channel(probes != probes[..., :1]), -1).squeeze(-2) & inside)
    inner = _box_around(varied[0], varied[1], outer)
    is_letterbox = any_along(_PARTS * inner[..., 2:] >= _SPANNED * outer[..., 2:], -1, True)
    return torch.where(is_letterbox, inner, outer)


def _box_around(rows: Tensor, columns: Tensor, otherwise: Tensor) -> Tensor:
    """The box around the marked ``rows (..., H)`` and ``columns (..., W)``, if there are both."""
    firsts, sizes = [], []
    for marked in (rows, columns):
        place = torch.arange(marked.shape[-1], device=marked.device)
        stop = torch.where(marked, place + 1, 0).amax(-1, keepdim=True)
        firsts.append(torch.where(marked, place, stop).amin(-1, keepdim=True))
        sizes.append(stop - firsts[-1])
    return torch.where((sizes[0] > 0) & (sizes[1] > 0), torch.cat(firsts + sizes, -1), otherwise)


def _spread(box: Tensor, axis: int, count: int) -> Tensor:
    """``count`` even positions down the box (axis 0) or across it."""
    odd = 2 * torch.arange(count, device=box.device) + 1
    return box[..., axis, None] + quotient(odd * box[..., 2 + axis, None], 2 * count)


def _pick(image: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The pixels where ``rows (..., h)`` and ``columns (..., w)`` cross. No other is read."""
    index = rows.unsqueeze(-1) * image.shape[-1] + columns.unsqueeze(-2)
    flat = index.flatten(-2).unsqueeze(-2).expand(*image.shape[:-2], -1)
    picked = as_signed(image).flatten(-2).gather(-1, flat)
    return as_unsigned(picked).reshape(*image.shape[:-2], rows.shape[-1], columns.shape[-1])
