"""A picture as a small grid of cells, for a light that varies over it.

Estimators look at every pixel of a border, and at what surrounds it. This looks at a few pixels of
each line, which costs an exported graph almost nothing.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcc.core.encoding import to_float, to_photographic
from torchcc.core.images import as_signed, as_unsigned
from torchcc.core.planes import any_along, blend, finite_pixels, quotient, ramp
from torchcc.core.spaces import ColorSpace
from torchcc.kernels.dispatch import with_kernel

CELLS = 16  # along each side, whatever the picture's size
SAMPLES = 8  # along each side of a cell
PROBES = 16  # along a line, to see whether it is flat

HIGHEST = 8.0  # a greater value counts as this, so that squares stay in range

# A letterbox's bar is flat, and a sharp edge ends it. Neither is a yes or a no: a doubtful bar
# counts as a thinner one, so that the box never jumps. All of these are in 8-bit codes.
_FLAT, _EXCESS = 1.0, 2.0  # a line's mean deviation; a bar's lines may go this far beyond it in all
_EDGE, _NOISE_EDGE = (0.25, 1.5), 4.0  # the mean step to the next line, less this many deviations
_MOST_STEP = 8.0  # at one probe, so that a lamp makes no edge
# JPEG spoils so many lines before an edge. They may deviate by a share of its mean step, where they
# end a bar that is thicker than that.
_RINGING, _RINGING_SHARE = 16, 0.1
# Between the bars the picture spans two thirds of the frame one way, and a sixteenth the other.
# Flat lines around anything much smaller are the ground that it stands on.
_LONGER, _SHORTER = (1 / 2, 2 / 3), (0.0, 1 / 16)
# So are lines on all four sides, where the thinner pair has this share and the outer ones deviate.
_FRAME, _GRAIN = (0.05, 0.15), (0.4, 0.9)


@with_kernel(
    "cells.measure",
    cells=CELLS,
    samples=SAMPLES,
    probes=PROBES,
    ringing=_RINGING,
    bars=(_FLAT, _EXCESS, *_EDGE, _NOISE_EDGE, _MOST_STEP, _RINGING_SHARE),
    spans=(*_LONGER, *_SHORTER, *_FRAME, *_GRAIN),
    highest=HIGHEST,
)
def measure_cells(image: Tensor, mask: Tensor | None, space: ColorSpace) -> tuple[Tensor, Tensor]:
    """The cells ``(..., 7, G, G)`` of a checked image, and the ``box (..., 4)`` that they cover.

    A cell holds the means of weight times value in each channel, of weight times its square, and
    of weight. Values are encoded, also for a linear ``space``. Non-finite pixels have no
    weight. A checked ``mask`` is scaled to at most 1, and is ignored if it leaves nothing.

    The box is top, left, height and width, in pixels that need not be whole. It leaves out masked
    lines and a letterbox's bars, and has no gradient.
    """
    box = _inside_bars(image.detach(), _outer_box(image, mask), space)
    rows, columns = (_places(box, axis, image.shape[axis - 2]) for axis in range(2))
    values, finite = _usable(_between_pixels(image, rows, columns), space)
    weight = torch.ones_like(values[..., :1, :, :]) if finite is None else finite.to(values.dtype)
    if mask is not None:
        given = _between_pixels(mask.to(values.dtype), rows, columns).clamp(min=0.0) * weight
        most = given.amax((-2, -1), keepdim=True)
        weight = torch.where(most > 0, given / most.clamp(min=1e-18), weight)
    weighted = values * weight
    planes = torch.cat([weighted, weighted * values, weight], -3)
    each = planes.shape[:-2]  # one axis at a time, since Core ML has at most five
    lines = planes.reshape(*each, CELLS, SAMPLES, CELLS * SAMPLES).mean(-2)
    return lines.reshape(*each, CELLS, CELLS, SAMPLES).mean(-1), box


def _usable(values: Tensor, space: ColorSpace) -> tuple[Tensor, Tensor | None]:
    values, finite = finite_pixels(values)
    return to_photographic(values, space).clamp(0.0, HIGHEST), finite


def _outer_box(image: Tensor, mask: Tensor | None) -> Tensor:
    """The frame, or the box around what a mask leaves."""
    if mask is None:
        corner = torch.zeros_like(as_signed(image)[..., 0, :1, 0], dtype=torch.int64)
        return torch.cat([corner, corner, corner + image.shape[-2], corner + image.shape[-1]], -1)
    allowed = (mask if mask.dtype == torch.bool else mask > 0).squeeze(-3)
    return _box_around(any_along(allowed, -1), any_along(allowed, -2), _outer_box(image, None))


def _inside_bars(image: Tensor, outer: Tensor, space: ColorSpace) -> Tensor:
    """``outer`` without a letterbox's bars."""
    every = [torch.arange(count, device=image.device) for count in image.shape[-2:]]
    across, down = (_spread(outer[..., axis::2], PROBES) for axis in (1, 0))
    lines = _pick(image, every[0], across), _pick(image, down, every[1]).transpose(-2, -1)
    codes = [255 * _usable(to_float(probes), space)[0] for probes in lines]
    corner, size = outer.to(codes[0].dtype).split(2, -1)
    bars = [
        _bars(codes[axis], every[axis] - corner[..., axis, None], size[..., axis, None])
        for axis in range(2)
    ]
    before, after, grain = torch.stack(bars, -1).unbind(-2)
    spanned = 1 - (before + after) / size
    share = ramp(spanned.amax(-1, True), *_LONGER) * ramp(spanned.amin(-1, True), *_SHORTER)
    is_ground = ramp(1 - spanned.amax(-1, True), *_FRAME) * ramp(grain.mean(-1, True), *_GRAIN)
    share = share * (1 - is_ground)
    return torch.cat([corner + share * before, size - share * (before + after)], -1)


def _bars(codes: Tensor, place: Tensor, size: Tensor) -> Tensor:
    """How thick the two bars are, and the deviation of their outer lines: ``(..., 3)``.

    ``codes (..., 3, N, P)`` are the lines' probes. Those count whose ``place`` is below ``size``.
    """
    deviation = (codes - codes.mean(-1, True)).abs().mean(-1).mean(-2)
    steps = (codes[..., 1:, :] - codes[..., :-1, :]).abs()
    lines = deviation, steps.mean(-1).mean(-2), steps.clamp(max=_MOST_STEP).mean(-1).mean(-2)
    # From here on, one row goes in from each side.
    deviation, *both = (torch.stack([x, x.flip(-1)], -2) for x in lines)
    thickness = torch.stack([place + 1, (size - place).flip(-1)], -2)  # of a bar that ends there
    counts = ((thickness > 0) & (thickness < size.unsqueeze(-1))).to(codes.dtype)
    ahead, reach = pad(torch.stack(both, -3) * counts[..., None, :, :-1], (0, _RINGING)), 1
    while reach < _RINGING:
        ahead, reach = torch.maximum(ahead[..., :-reach], ahead[..., reach:]), 2 * reach
    grain = (deviation * counts * (thickness < 1.5)).sum(-1).mean(-1, True)
    step, edge = ahead.unbind(-3)
    ringing = _RINGING_SHARE * step * ramp(thickness, _RINGING, 2 * _RINGING)
    deviation = (deviation - ringing).clamp(min=0.0)
    excess = ((deviation - _FLAT).clamp(0.0, _EXCESS) * counts).cumsum(-1)
    is_bar = ramp(excess, _EXCESS, 0.0) * ramp(edge - _NOISE_EDGE * deviation, *_EDGE)
    return torch.cat([(thickness * counts * is_bar).amax(-1), grain], -1)


def _box_around(rows: Tensor, columns: Tensor, otherwise: Tensor) -> Tensor:
    """The box around the marked ``rows (..., H)`` and ``columns (..., W)``, if there are both."""
    firsts, sizes = [], []
    for marked in (rows, columns):
        place = torch.arange(marked.shape[-1], device=marked.device)
        stop = torch.where(marked, place + 1, 0).amax(-1, keepdim=True)
        firsts.append(torch.where(marked, place, stop).amin(-1, keepdim=True))
        sizes.append(stop - firsts[-1])
    return torch.where((sizes[0] > 0) & (sizes[1] > 0), torch.cat(firsts + sizes, -1), otherwise)


def _spread(span: Tensor, count: int) -> Tensor:
    """``count`` even positions in a ``span (..., 2)``, which is a whole start and a whole size."""
    odd = 2 * torch.arange(count, device=span.device) + 1
    return span[..., :1] + quotient(odd * span[..., 1:], 2 * count)


def _places(box: Tensor, axis: int, lines: int) -> tuple[Tensor, Tensor]:
    """The lines before, then those after, each sample down the box or across it; and its share.

    A box of whole pixels has its samples on pixels. They slide from there to the next such box's.
    """
    span = box[..., axis::2]
    whole, count = span.floor(), CELLS * SAMPLES
    start, size = (span - whole).split(1, -1)
    whole = whole.to(torch.int64)
    before = _spread(whole, count)
    larger = _spread(whole + torch.arange(2, device=box.device), count)
    share = start + size * (larger - before).to(box.dtype)
    before, share = before + share.floor().to(torch.int64), share - share.floor()
    after = before + (share > 0).to(torch.int64)
    return torch.cat([before, after], -1).clamp(max=lines - 1).to(torch.int64), share


def _between_pixels(
    image: Tensor, rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor]
) -> Tensor:
    """Bilinear samples, as floats, at two results of :func:`_places`."""
    values, count = to_float(_pick(image, rows[0], columns[0])), CELLS * SAMPLES
    values = blend(values[..., :count, :], values[..., count:, :], rows[1][..., None, :, None])
    return blend(values[..., :count], values[..., count:], columns[1][..., None, None, :])


def _pick(image: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The pixels where ``rows (..., h)`` and ``columns (..., w)`` cross. No other is read."""
    index = rows.unsqueeze(-1) * image.shape[-1] + columns.unsqueeze(-2)
    flat = index.flatten(-2).unsqueeze(-2).expand(*image.shape[:-2], -1)
    picked = as_signed(image).flatten(-2).gather(-1, flat)
    return as_unsigned(picked).reshape(*image.shape[:-2], rows.shape[-1], columns.shape[-1])
