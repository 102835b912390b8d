"""The grid of pixels that estimators measure, and its weighted means."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.core.encoding import decode, to_float
from torchcc.core.images import as_signed, as_unsigned, check_image, check_mask
from torchcc.core.planes import are_finite, in_all_channels, in_any_channel, quotient
from torchcc.core.sampling.borders import Box, Flatness, Span, content_box
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import as_float, is_tracing
from torchcc.kernels.dispatch import with_kernel

CLIP_LEVEL = 0.98
SIZE = 128

# A linear float value above white was evidently not clipped at white.
ABOVE_WHITE = 1.001

# Each pair is for linear values and for encoded ones. The second allows for JPEG's rounding and
# its blocks.
FLAT = (Flatness(0.0, 1e-3, 0.0, 0, 1 / 8), Flatness(2.5 / 255, 0.0, 24.5 / 255, 16, 1 / 8))

# A nearly black pixel is below this share of the brightest that votes and, if it is encoded, below
# DARK_LEVEL too. The share keeps the votes of an image that is dark all over.
DARK_SHARE = (1 / 32, 0.121)
DARK_LEVEL = 5.5 / 255


class Sample(NamedTuple):
    """Linear, non-negative ``pixels (..., 3, h, w)`` and their ``weight (..., 1, h, w)`` in 0..1.

    Pixels of weight 0 are black, so that nothing excluded can leak into an estimate.
    """

    pixels: Tensor
    weight: Tensor


def sample(
    image: Tensor,
    space: Space,
    mask: Tensor | None = None,
    size: int = SIZE,
    clip_level: float | None = CLIP_LEVEL,
    stretch: bool = False,
) -> Sample:
    """Read a regular grid of at most ``size`` by ``size`` pixels.

    The grid spans the box inside any black, masked or flat border, so padding of any colour changes
    nothing. A box smaller than the grid is read whole into the top left corner and the rest has
    weight 0; a method must give the same answer however many such rows and columns follow. With
    ``stretch`` its pixels repeat to fill exactly ``size`` by ``size``.

    Nearly black and non-finite pixels get weight 0, as do those with a stored value at or above
    ``clip_level`` (None lets them vote).
    """
    space = get_space(space)
    image = check_image(image, space)
    mask = None if mask is None else check_mask(mask, image)
    height, width = image.shape[-2:]
    shape = (size, size) if stretch or is_tracing() else (min(size, height), min(size, width))
    top = math.inf if space.encoded else ABOVE_WHITE
    return Sample(*_read_grid(image, mask, shape, clip_level, top, space.encoded, stretch))


@with_kernel("grid.sample", flat=FLAT, dark_level=DARK_LEVEL, dark_share=DARK_SHARE)
def _read_grid(
    image: Tensor,
    mask: Tensor | None,
    shape: tuple[int, int],
    clip_level: float | None,
    top: float,
    encoded: bool,
    stretch: bool,
) -> tuple[Tensor, Tensor]:
    """The pixels and weights. A stored value from ``clip_level`` to ``top`` counts as clipped."""
    if mask is not None:
        mask = mask if mask.is_floating_point() else mask.to(torch.float32)
    ends = _boxes(image.detach(), None if mask is None else mask > 0, FLAT[1 if encoded else 0])
    down, across, *around = (Span(*pair.split(1, -1)) for pair in ends.split(2, -1))
    outer = around[0], around[1]
    rows, real_rows = _spread(down, shape[0], stretch)
    columns, real_columns = _spread(across, shape[1], stretch)

    stored = to_float(_gather(image, rows, columns))
    votes = in_any_channel(stored > 0) & are_finite(stored)
    votes = votes & real_rows.unsqueeze(-1) & real_columns.unsqueeze(-2)
    if clip_level is not None:
        votes = votes & ~in_any_channel((stored >= clip_level) & (stored <= top))
    given = None if mask is None else _gather(mask, rows, columns).to(stored.dtype)
    votes = votes if given is None else votes & (given > 0)
    votes = votes & ~_nearly_black(image, outer, stored.detach(), votes, encoded)
    weight = votes.to(stored.dtype)
    if given is not None:
        weight = torch.where(votes, given, 0.0)
        weight = weight / weight.amax((-2, -1), keepdim=True).clamp(min=1e-18)
    stored = torch.where(votes, stored, 0.0).clamp(min=0.0)
    return decode(stored) if encoded else stored, weight


@with_kernel("grid.boxes")
def _boxes(image: Tensor, allowed: Tensor | None, flat: Flatness) -> Tensor:
    """``content_box`` as ``(..., 1, 8)``. It has no gradient, so its kernel serves training too."""
    return torch.cat(
        [end for box in content_box(image, allowed, flat) for x in box for end in x], -1
    )


def _nearly_black(image: Tensor, box: Box, stored: Tensor, votes: Tensor, encoded: bool) -> Tensor:
    level = stored.amax(-3, keepdim=True)
    peak = torch.where(votes, level, 0.0).amax((-2, -1), keepdim=True)
    if encoded:
        return level <= (DARK_SHARE[1] * peak).clamp(max=DARK_LEVEL)
    # Deep shadows in linear values are good evidence, so only a surround is left out: a dark colour
    # that fills two opposite corners of the box.
    corners = to_float(_gather(image, torch.cat(box[0], -1), torch.cat(box[1], -1)))
    first, last = corners[..., :1, :1], corners[..., 1:, 1:]
    surround = in_all_channels((stored == first) & (first == last))
    return surround & (level <= DARK_SHARE[0] * peak)


def _spread(span: Span, count: int, stretch: bool) -> tuple[Tensor, Tensor]:
    """``count`` even positions in the span, and which of them are distinct."""
    first, last = span
    extent = last - first + 1
    used = torch.full_like(extent, count) if stretch else extent.clamp(max=count)
    step = torch.arange(count, device=first.device)
    index = first + quotient((2 * step + 1) * extent, 2 * used)
    return torch.minimum(index, last), step < used


def _gather(image: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    image = as_signed(image)
    lines = image.gather(-2, rows.unsqueeze(-1).expand(*image.shape[:-2], -1, image.shape[-1]))
    return as_unsigned(lines.gather(-1, columns.unsqueeze(-2).expand(*lines.shape[:-1], -1)))


MAX_NORM = 1000.0


def weighted_mean(pixels: Tensor, weight: Tensor) -> Tensor:
    """The ``(..., C)`` mean over height and width; 0 where no pixel has weight."""
    return (pixels * weight).sum((-2, -1)) / weight.sum((-2, -1)).clamp(min=1e-12)


def power_mean(values: Tensor, weight: Tensor, p: float | Tensor) -> Tensor:
    """The weighted p-norm ``(..., C)`` of non-negative ``values (..., C, h, w)``."""
    # Relative to each channel's peak, powers neither overflow nor vanish at any exposure.
    peak = values.detach().amax((-2, -1))
    relative = values / peak.clamp(min=1e-18)[..., None, None]
    if isinstance(p, Tensor):
        p = as_float(p, values).clamp(1.0, MAX_NORM).unsqueeze(-1)
        powers = relative.clamp(min=1e-12) ** p[..., None, None]
    else:
        powers = relative**p
    mean = weighted_mean(powers, weight)
    return peak * torch.where(mean > 1e-20, mean, 1.0) ** (1 / p)
