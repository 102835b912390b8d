"""The box around a picture, inside any black, masked or flat border."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchcc.core.encoding import WHITE_CODE
from torchcc.core.images import as_signed
from torchcc.core.planes import any_along, in_any_channel


class Flatness(NamedTuple):
    """When a row or column counts as part of a border.

    Attributes:
        absolute: Each channel may vary by this share of white,
        relative: plus this share of its own value.
        ringing: Compression disturbs a border where it meets the picture. So just inside a flat
            line, one that is within this share of white of its colour counts too,
        reach: for up to this many lines.
        least: A picture has at least this share of the lines. Anything smaller is a speck or a seam
            in a flat scene, all of which counts.
    """

    absolute: float
    relative: float
    ringing: float
    reach: int
    least: float


class Span(NamedTuple):
    """The ``first`` and ``last`` row or column of each image, as ``(..., 1, 1)``."""

    first: Tensor
    last: Tensor

    def holds(self, length: int) -> Tensor:
        """Which of so many positions are in the span, as ``(..., 1, length)``."""
        position = torch.arange(length, device=self.first.device)
        return (position >= self.first) & (position <= self.last)

    def where(self, chosen: Tensor, other: Span) -> Span:
        """This span for the ``chosen`` images, and ``other`` for the rest."""
        return Span(
            torch.where(chosen, self.first, other.first), torch.where(chosen, self.last, other.last)
        )


Box: TypeAlias = "tuple[Span, Span]"  # its rows and its columns


def content_box(image: Tensor, allowed: Tensor | None, flat: Flatness) -> tuple[Box, Box]:
    """The box of the picture, and the one with its flat border. ``allowed`` is False where masked.

    The box around all that is neither black nor masked loses its flat outer rows, then its flat
    outer columns, and then rows again, for a frame within a frame. A line with a masked pixel is
    not flat. If every line that is left is flat, as in a card, stripes or a plain square on a
    plain ground, there is no border.
    """
    image = image.detach()
    present = in_any_channel(as_signed(image) != 0 if image.dtype == torch.uint16 else image > 0)
    present = present if allowed is None else present & allowed
    rows, columns = span_of(any_along(present, -1)), span_of(any_along(present, -2))
    white = WHITE_CODE.get(image.dtype, 1.0)
    flat = flat._replace(absolute=flat.absolute * white, ringing=flat.ringing * white)
    image = image.to(torch.float32) if image.dtype == torch.uint16 else image
    masked = None if allowed is None else ~allowed
    outer, first_has_detail = _trim(image, masked, -1, rows, columns, flat)
    across, second_has_detail = _trim(image, masked, -2, columns, outer, flat)
    down, third_has_detail = _trim(image, masked, -1, outer, across, flat)
    picture = first_has_detail & second_has_detail & third_has_detail
    return (down.where(picture, rows), across.where(picture, columns)), (rows, columns)


def span_of(present: Tensor) -> Span:
    """From the first of the marked positions in the last dimension to the last; 0 if none is."""
    position = torch.arange(present.shape[-1], device=present.device)
    last = torch.where(present, position, 0).amax(-1, keepdim=True)
    return Span(torch.where(present, position, last).amin(-1, keepdim=True), last)


def _trim(
    image: Tensor, masked: Tensor | None, along: int, rows: Span, columns: Span, flat: Flatness
) -> tuple[Span, Tensor]:
    """``rows`` less the outer ones that are flat within ``columns``, and whether any is not.

    Rows run ``along`` the last dimension. For the one before, the two names change places.
    """
    across = columns.holds(image.shape[along]).unsqueeze(-3 - along)
    down = rows.holds(image.shape[-3 - along])
    is_float = image.is_floating_point()
    most, least = (torch.inf, -torch.inf) if is_float else (255, 0)
    ceiling = torch.where(across, most, least).to(image.dtype)
    floor = -ceiling if is_float else 255 - ceiling
    high = torch.minimum(image, ceiling).amax(along).to(torch.float32)
    low = torch.maximum(image, floor).amin(along).to(torch.float32)
    content = any_along(~(high - low <= flat.absolute + flat.relative * high), -2, True)
    if masked is not None:
        content = torch.logical_or(content, any_along(masked & across, along))
    content = content & down
    found = span_of(content)
    enough = found.last - found.first + 1 >= flat.least * (rows.last - rows.first + 1)
    found = found.where(enough, rows)
    found = _without_ringing(found, rows, high, low, flat) if flat.reach else found
    return found, any_along(content, -1, True)


def _without_ringing(found: Span, rows: Span, high: Tensor, low: Tensor, flat: Flatness) -> Span:
    """``found`` without the rows near either end that resemble a border just beyond that end."""

    def resembles(row: Tensor) -> Tensor:
        row = torch.minimum(torch.maximum(row, rows.first), rows.last)
        bar = high.gather(-1, row.expand(*high.shape[:-1], 1))
        return torch.maximum(high - bar, bar - low).amax(-2, keepdim=True) <= flat.ringing

    first, last = found
    position = torch.arange(high.shape[-1], device=high.device)
    above = resembles(first - 1) & (first > rows.first) & (position < first + flat.reach)
    below = resembles(last + 1) & (last < rows.last) & (position > last - flat.reach)
    inside = found.holds(high.shape[-1])
    kept = inside & ~above & ~below
    return span_of(kept).where(any_along(kept, -1, True), found)
