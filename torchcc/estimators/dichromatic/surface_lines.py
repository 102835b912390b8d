"""The line that each glossy surface draws in chromaticity, or the plane that it spans in RGB.

Chromaticity is ``rgb / (r + g + b)`` in two coordinates, by default orthonormal with gray at 0. A
line there is a plane through black in RGB, so both kinds of fit are given as lines.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.core.algebra import direction, divide, eigh, matvec
from torchcc.core.pixels import mix
from torchcc.core.spaces import Matrix
from torchcc.core.tensors import constant, is_for_onnx
from torchcc.estimators.confidence import principal_variances, ramp
from torchcc.estimators.segmentation import Regions

AXES = ((2**-0.5, 0.0, -(2**-0.5)), (-(6**-0.5), 2 * 6**-0.5, -(6**-0.5)))

_NOISE_SHARE = 0.04  # of the noise's variance, left in the signal's by chance
_NOISE_FREE = 200.0  # a ratio of variances that no noise has
_LINE_ROUNDING = 1e-8  # the variance that rounding can give the chromaticities of one colour
_PLANE_ROUNDING = 1e-6  # the same for moments about black, which lose more digits
_STRAIGHT = (0.5, 2.0)  # the multiples of the line ratio at which a line counts not, and in full
_LARGE = 0.2  # the share of all weight beyond which a region gains little
_MOST_LINES = 48


class LineFit(NamedTuple):
    """For each region, a ``center`` and a unit ``tangent``, both ``(..., R, 2)``.

    ``along`` and ``across``, both ``(..., R)``, are its variances in those directions.
    """

    center: Tensor
    tangent: Tensor
    along: Tensor
    across: Tensor


class Lines(NamedTuple):
    """Lines by ``center`` and unit ``tangent``, both ``(..., L, 2)``. The rest is ``(..., L)``.

    Attributes:
        weight: It sums to 1, or is 0 throughout.
        gloss: How closely brightness rises along the tangent, from 0 to 1.
        blur: The variance across the line over that along it.
    """

    center: Tensor
    tangent: Tensor
    weight: Tensor
    gloss: Tensor
    blur: Tensor

    # Not properties, which torch 2.9 cannot compile on a named tuple.
    def normal(self) -> Tensor:
        return _quarter_turn(self.tangent)

    def offset(self) -> Tensor:
        """``normal . x`` for any ``x`` on the line."""
        return (self.normal() * self.center).sum(-1)


def to_color(point: Tensor) -> Tensor:
    """The RGB ``(..., 3)`` of sum 1 that has the chromaticity ``point (..., 2)``."""
    return 1 / 3 + matvec(constant(AXES, point).transpose(-2, -1), point)


def to_point(color: Tensor) -> Tensor:
    """The chromaticity ``(..., 2)`` of ``color (..., 3)``, whatever its sign."""
    return matvec(constant(AXES, color), divide(color, color.sum(-1, keepdim=True), 1e-6))


def fit_lines(regions: Regions, *, denoise: bool, axes: Matrix = AXES) -> LineFit:
    """The first principal axis of each region's chromaticities."""
    chroma = _chromaticities(regions.pixels, axes)
    center = regions.mean(chroma)
    covariances = _second_moments(regions, chroma - regions.at_pixels(center), denoise)
    xx, xy, _, yy = covariances.flatten(-2).unbind(-1)
    first, second = principal_variances(xx, yy, xy)
    has_axis = first - second > _LINE_ROUNDING
    doubled = torch.stack([2 * xy, torch.where(has_axis, xx - yy, 1.0)], -1)
    if is_for_onnx():  # onnxruntime has no arctangent of float64
        doubled = direction(doubled).float()
    angle = torch.atan2(*doubled.unbind(-1)) / 2
    tangent = torch.stack([angle.cos(), angle.sin()], -1).to(center.dtype)
    return _choose(center.expand_as(tangent), tangent, first, second, _LINE_ROUNDING)


def fit_planes(regions: Regions, *, denoise: bool) -> LineFit:
    """The plane through black that is nearest each region's pixels in RGB."""
    values, vectors = eigh(_second_moments(regions, regions.pixels, denoise))
    main_color, _, normal = vectors.unbind(-1)
    tangent = _quarter_turn(direction(matvec(constant(AXES, normal), normal), 1e-6))
    # Against the first eigenvalue, the others are three times the variances in chromaticity.
    _, second, third = divide(values, 3 * values[..., :1], 1e-9).unbind(-1)
    return _choose(to_point(main_color), tangent, second, third, _PLANE_ROUNDING)


def by_pixel_count(regions: Regions, fit: LineFit, line_ratio: float) -> Lines:
    """The fits whose variance along is ``line_ratio`` times that across, weighted by area."""
    weight = (fit.along > line_ratio * fit.across) * regions.total(regions.weight).squeeze(-1)
    weight = divide(weight, weight.sum(-1, keepdim=True))
    return Lines(fit.center, fit.tangent, weight, torch.ones_like(weight), torch.zeros_like(weight))


def by_gloss(regions: Regions, fit: LineFit, line_ratio: float) -> Lines:
    """The best lines, weighted by how straight, bright and like a highlight they are."""
    brightness = regions.pixels.sum(-3, keepdim=True)
    total_brightness = regions.total(regions.weight * brightness).squeeze(-1)
    regions, chroma = regions.by_brightness(), _chromaticities(regions.pixels, AXES)
    position = (chroma * regions.at_pixels(fit.tangent)).sum(-3, keepdim=True)
    position, shade = (x - regions.at_pixels(regions.mean(x)) for x in (position, brightness))
    products = torch.cat([position * shade, position.square(), shade.square()], -3)
    covariance, position_variance, shade_variance = regions.mean(products).unbind(-1)
    gloss = divide(covariance.square(), position_variance * shade_variance, 1e-14).clamp(max=1.0)
    tangent = torch.where(covariance.unsqueeze(-1) < 0, -fit.tangent, fit.tangent)

    straight = ramp(fit.along / (line_ratio * fit.across), *_STRAIGHT)
    weight = straight * total_brightness * (gloss.square() + 0.01)
    # A large region that joins two surfaces must not outvote the rest.
    weight = divide(weight, weight + _LARGE * weight.sum(-1, keepdim=True), 1e-9)
    weight, best = weight.topk(_MOST_LINES)
    pairs = best.unsqueeze(-1).expand(*best.shape, 2)
    return Lines(
        fit.center.gather(-2, pairs),
        tangent.gather(-2, pairs),
        divide(weight, weight.sum(-1, keepdim=True)),
        gloss.gather(-1, best),
        (fit.across / fit.along.maximum(fit.across)).gather(-1, best),
    )


def _chromaticities(pixels: Tensor, axes: Matrix) -> Tensor:
    return mix(divide(pixels, pixels.sum(-3, keepdim=True)), constant(axes, pixels))


def _quarter_turn(vector: Tensor) -> Tensor:
    return vector.flip(-1) * constant((-1.0, 1.0), vector)


def _second_moments(regions: Regions, values: Tensor, denoise: bool) -> Tensor:
    """The mean outer products ``(1, ..., R, C, C)`` of ``values (..., C, h, w)`` in each region.

    With ``denoise`` a second entry holds those between neighbours. Noise differs from pixel to
    pixel and a highlight does not, so they hold the highlight alone.
    """

    def mean_product(others: Tensor) -> Tensor:
        products = (values.unsqueeze(-3) * others.unsqueeze(-4)).flatten(-4, -3)
        return regions.mean(products).unflatten(-1, (values.shape[-3], values.shape[-3]))

    own = mean_product(values)
    if not denoise:
        return own.unsqueeze(0)
    neighbors, neighbor_weight = regions.neighbors(values)
    shared = divide(mean_product(neighbors), regions.mean(neighbor_weight).unsqueeze(-1))
    return torch.stack([own, (shared + shared.transpose(-2, -1)) / 2])


def _choose(
    center: Tensor, tangent: Tensor, along: Tensor, across: Tensor, least: float
) -> LineFit:
    """Of the fits to ``_second_moments``: the last, unless the first shows no noise at all."""
    clean = along[0] > _NOISE_FREE * across[0]
    center, tangent = (torch.where(clean.unsqueeze(-1), x[0], x[-1]) for x in (center, tangent))
    signal, residue = (torch.where(clean, x[0], x[-1]) for x in (along, across))
    noise = (along[0] - signal).clamp(min=0.0)
    return LineFit(center, tangent, signal, (residue.abs() + _NOISE_SHARE * noise).clamp(min=least))
