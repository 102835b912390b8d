"""Errors between colours, and the summary that colour-constancy papers report."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import to_xyz, xyz_to_uv_prime
from torchcc.core.algebra import cross, direction, length, sqrt
from torchcc.core.checks import check_shape
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import Values, as_float, as_floats

__all__ = ["Summary", "angular_error", "ciede2000", "hue_difference", "summarize", "uv_distance"]

_DEGREE = math.pi / 180


class Summary(NamedTuple):
    """Five statistics of a set of errors. ``best`` and ``worst`` are means of a quarter each."""

    mean: float
    median: float
    trimean: float
    best: float
    worst: float


def summarize(errors: Values) -> Summary:
    """Mean, median, Tukey's trimean, and the means of the best and the worst 25%.

    Example:
        >>> summarize([1.0, 2.0, 3.0, 10.0])
        Summary(mean=4.0, median=2.5, trimean=2.875, best=1.0, worst=10.0)
    """
    values = as_float(errors).detach().cpu().double().flatten().sort().values
    if len(values) == 0:
        raise ValueError("expected at least one error to summarize; got none")
    low, median, high = values.quantile(values.new_tensor([0.25, 0.5, 0.75])).tolist()
    quarter = max(1, len(values) // 4)
    mean, best, worst = (float(x.mean()) for x in (values, values[:quarter], values[-quarter:]))
    return Summary(mean, median, (low + 2 * median + high) / 4, best, worst)


def angular_error(estimate: Values, truth: Values) -> Tensor:
    """The angle in degrees between linear colours ``(..., 3)``; 90 if either is black.

    Example:
        >>> angular_error([1.0, 1.0, 0.0], [2.0, 0.0, 0.0])
        tensor(45.)
    """
    first, second = (direction(x) for x in _pair(estimate, truth))
    sine, cosine = length(cross(first, second)), (first * second).sum(-1)
    return torch.atan2(torch.where(sine + cosine.abs() > 0.5, sine, 1.0), cosine) / _DEGREE


def uv_distance(estimate: Values, truth: Values, *, space: Space = "srgb") -> Tensor:
    """The distance in CIE 1976 u'v' between linear colours in the primaries of ``space``.

    Example:
        >>> uv_distance([1.0, 1.0, 1.0], [1.0, 0.0, 0.0])
        tensor(0.2587)
    """
    first, second = (
        xyz_to_uv_prime(to_xyz(x, get_space(space), "u'v'")) for x in _pair(estimate, truth)
    )
    return length(first - second)


def ciede2000(first: Values, second: Values) -> Tensor:
    """The CIEDE2000 difference between CIELAB colours ``(..., 3)``.

    Example:
        >>> ciede2000([50.0, 2.5, 0.0], [73.0, 25.0, -18.0])
        tensor(27.1492)
    """
    one, two = _pair(first, second)
    chroma_step, hue_step, chroma, hue = _chroma_and_hue(one, two)
    off_middle = ((one[..., 0] + two[..., 0]) / 2 - 50).square()
    hue_weight = (
        1
        - 0.17 * torch.cos(hue - 30 * _DEGREE)
        + 0.24 * torch.cos(2 * hue)
        + 0.32 * torch.cos(3 * hue + 6 * _DEGREE)
        - 0.20 * torch.cos(4 * hue - 63 * _DEGREE)
    )
    light = (two[..., 0] - one[..., 0]) / (1 + 0.015 * off_middle / (20 + off_middle).sqrt())
    vivid = chroma_step / (1 + 0.045 * chroma)
    turn = hue_step / (1 + 0.015 * chroma * hue_weight)
    blue = 60 * _DEGREE * torch.exp(-((hue / _DEGREE - 275) / 25).square())
    rotation = -2 * _vividness(chroma) * torch.sin(blue)
    return sqrt(light.square() + vivid.square() + turn.square() + rotation * vivid * turn)


def hue_difference(first: Values, second: Values) -> Tensor:
    """The size of CIEDE2000's hue difference, ``2 sqrt(C1' C2') sin(dh' / 2)``, before weighting.

    Example:
        >>> hue_difference([50.0, 0.0, 30.0], [80.0, 0.0, -30.0])
        tensor(60.)
    """
    return _chroma_and_hue(*_pair(first, second))[1].abs()


def _pair(first: Values, second: Values) -> tuple[Tensor, Tensor]:
    one, two = as_floats(first, second)
    check_shape("colors", one, 3)
    check_shape("colors", two, 3)
    return one, two


def _vividness(chroma: Tensor) -> Tensor:
    power = (chroma / 25) ** 7
    return sqrt(power / (power + 1))


def _chroma_and_hue(one: Tensor, two: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """CIEDE2000's chroma and hue differences, mean chroma, and mean hue in radians."""
    stretch = 1.5 - 0.5 * _vividness((length(one[..., 1:]) + length(two[..., 1:])) / 2)

    def polar(lab: Tensor) -> tuple[Tensor, Tensor]:
        a, b = lab[..., 1] * stretch, lab[..., 2]
        chroma = sqrt(a.square() + b.square())
        return chroma, torch.atan2(b, torch.where(chroma > 0, a, 1.0)) % math.tau

    (chroma_one, hue_one), (chroma_two, hue_two) = polar(one), polar(two)
    step = hue_two - hue_one
    step = torch.where(step.abs() > math.pi, step - math.tau * step.sign(), step)
    hue_step = 2 * sqrt(chroma_one * chroma_two) * torch.sin(step / 2)
    mean_hue = (hue_one + step / 2) % math.tau
    return chroma_two - chroma_one, hue_step, (chroma_one + chroma_two) / 2, mean_hue
