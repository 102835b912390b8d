"""Finding the fill of a letterbox or a mosaic, and putting it back."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcc.core.encoding import WHITE_CODE
from torchcc.core.images import select, with_layout
from torchcc.core.planes import any_along, in_all_channels
from torchcc.core.sampling.borders import span_of
from torchcc.core.tensors import constant, is_tracing, work_dtype
from torchcc.kernels.dispatch import with_kernel

Padding: TypeAlias = "float | Sequence[float] | None"
Color: TypeAlias = "tuple[float, ...]"

BLACK = (0.0, 0.0, 0.0)

# Fill that is no bar along a whole side must be this many pixels wide to be told from the picture.
_LEAST_WIDTH = 8

# A float matches within a share of the value, which is bfloat16's rounding, plus a share of white,
# which is what normalising in float16 loses.
_RELATIVE, _ABSOLUTE = 2**-8, 3e-4


def as_color(padding: Padding) -> Color | None:
    """A value or a colour as red, green and blue with white at 1.

    Whole numbers, and any above 1, are 8-bit codes; above 255 they are 16-bit codes.
    """
    if padding is None:
        return None
    given: Any = padding.tolist() if hasattr(padding, "tolist") else padding
    values = tuple(given) if isinstance(given, (list, tuple)) else (given,) * 3
    if not all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        raise TypeError(f"padding must be the fill's value or colour, such as 114; got {padding!r}")
    if len(values) != 3 or not all(0 <= value <= 65535 for value in values):
        raise ValueError(
            "padding must be one value or three, as codes such as 114 or as floats in 0..1; got "
            f"{padding!r}. For normalised images, see torchcc.Adapter"
        )
    are_codes = max(values) > 1 or all(isinstance(value, Integral) for value in values)
    white = 65535 if max(values) > 255 else 255 if are_codes else 1
    return tuple(float(value) / white for value in values)


def find_picture(image: Tensor, color: Color) -> Tensor:
    """Booleans ``(..., 1, H, W)`` that are False where ``image`` is padded with ``color``.

    Fill has that colour and reaches a side of the image in a straight line. It is a bar along the
    whole side, however thin, or else at least eight such lines that lie next to each other.
    """
    if (white := WHITE_CODE.get(image.dtype)) is not None:
        low = tuple([max(math.ceil(x * white - 0.501), 0) for x in color])
        high = tuple([math.floor(x * white + 0.501) for x in color])
        return _find(image, low, high)
    ends = [tuple([x + side * (_RELATIVE * x + _ABSOLUTE) for x in color]) for side in (-1, 1)]
    return _find(image.detach(), *ends)


@with_kernel("fill.find", least_width=_LEAST_WIDTH)
def _find(image: Tensor, low: Color, high: Color) -> Tensor:
    values = image.to(work_dtype(image))
    least, most = (constant(end, values).view(3, 1, 1) for end in (low, high))
    other = (~in_all_channels((values >= least) & (values <= most))).to(torch.float32)
    return ~torch.logical_or(_fill_in_lines(other, -1), _fill_in_lines(other, -2))


@with_kernel("fill.restore")
def restore_fill(result: Tensor, image: Tensor, picture: Tensor) -> Tensor:
    """``result``, which may be changed, with the pixels of ``image`` outside the ``picture``."""
    if not (is_tracing() and result.is_floating_point()):
        return with_layout(select(picture, result, image), result)
    share = picture.to(result.dtype)  # as exact as a selection, and a graph does it far faster
    return result * share + image.clamp(-2.0, 2.0) * (1 - share)


def _fill_in_lines(other: Tensor, along: int) -> Tensor:
    """The fill that reaches an end of the lines ``along`` a dimension. ``other`` is 0 or 1."""
    count = other.shape[along]
    place = torch.arange(count, device=other.device).to(other.dtype)
    place = place if along == -1 else place.unsqueeze(-1)
    # How far the fill runs into each line, from its start and from its end. Runtimes reduce two
    # planes faster than one, and OpenVINO is slow to make them by broadcasting.
    ends = torch.cat([other * left for left in (count - place, place + 1)], -3)
    runs = (count - ends.amax(along)).split(1, -2)
    has_content = runs[0] < count
    # The bars at both sides must not lend their width to a speck in the picture's corner.
    in_bar = ~(span_of(has_content).holds(has_content.shape[-1]) & any_along(has_content, -1, True))
    start, end = (torch.where(in_bar, run, _wide(run, in_bar)).unsqueeze(along) for run in runs)
    return torch.logical_or(place < start, place >= count - end)


def _wide(runs: Tensor, in_bar: Tensor) -> Tensor:
    """The runs, as far as enough of their neighbours go too: a morphological opening."""
    runs = pad(torch.where(in_bar, 0.0, runs), (_LEAST_WIDTH - 1, _LEAST_WIDTH - 1))
    return _windows(_windows(runs).amin(0)).amax(0)


def _windows(values: Tensor) -> Tensor:
    """Each run of ``_LEAST_WIDTH`` values in the last dimension, along a new first dimension."""
    stops = [*range(1 - _LEAST_WIDTH, 0), None]
    return torch.stack([values[..., start:stop] for start, stop in enumerate(stops)])
