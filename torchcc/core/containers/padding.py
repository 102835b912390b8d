"""Finding the fill of a letterbox or a mosaic, and putting it back."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcc.core.encoding import WHITE_CODE, to_float
from torchcc.core.images import select, with_layout
from torchcc.core.planes import any_along, in_all_channels
from torchcc.core.sampling.borders import span_of
from torchcc.core.tensors import constant, is_tracing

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


def find_fill(image: Tensor, color: Color) -> Tensor:
    """Where ``image (..., 3, H, W)`` is padded with ``color``, as booleans ``(..., 1, H, W)``.

    Fill has that colour and reaches a side of the image in a straight line. It is a bar along the
    whole side, however thin, or else at least eight such lines that lie next to each other.
    """
    values = to_float(image.detach())
    wanted = constant(color, values).view(3, 1, 1)
    is_coded = image.dtype in WHITE_CODE
    slack = 0.501 / WHITE_CODE[image.dtype] if is_coded else _RELATIVE * wanted + _ABSOLUTE
    other = (~in_all_channels((values - wanted).abs() <= slack)).to(torch.float32)
    return torch.logical_or(_fill_in_lines(other, -1), _fill_in_lines(other, -2))


def restore_fill(result: Tensor, image: Tensor, fill: Tensor) -> Tensor:
    """``result`` with the pixels of ``image`` where ``fill`` is True."""
    if not (is_tracing() and result.is_floating_point()):
        return with_layout(select(fill, image, result), result)
    share = fill.to(result.dtype)  # as exact as a selection, and a graph does it far faster
    return result * (1 - share) + image.clamp(-2.0, 2.0) * share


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
