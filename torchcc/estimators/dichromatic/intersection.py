"""Where the surfaces' lines meet, or their planes, and how sure that is."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchcc.core.algebra import cross, direction, divide, eigh, matmul, matvec
from torchcc.core.tensors import constant
from torchcc.estimators.confidence import closeness, principal_variances, ramp
from torchcc.estimators.dichromatic.surface_lines import AXES, Lines, to_color, to_point

Solver = Callable[[Lines, Tensor], Tensor]

_CROSSING = (0.004, 0.05)  # the crossing strengths that give no evidence, and full evidence
_SUPPORT = (1e-6, 0.05)  # the same for highlights; rounding gives parallel lines less than 1e-6
_COUNT = (0.5, 4.0)  # the same for the number of lines, since any two of them cross

_CENTER_ERROR = 0.003  # how far a line may miss, at its centre
_SLOPE_ERROR = 0.03  # and how much more for each unit of distance from there, if it has no blur
_SLOPE_VARIANCE_PER_BLUR = 0.1
_AHEAD = 0.15  # how far toward a line's bright end a point must lie to be supported in full
_COLORED = 0.3  # the distance from gray at which a light keeps a quarter of its support
_DIMMEST = 0.03  # the share of a light's weakest channel below which it loses support

_STARTING_LINES = 24  # whose crossings are tried
_LEAST_SINE = 0.05  # of the angle between two lines that count as crossing
_SHARPNESS = 4  # the power of its support by which a crossing counts
_SCATTER = 0.05  # of the supported crossings, at which the evidence is a half
_ROUNDS = 2


def meeting_point(lines: Lines, weight: Tensor) -> Tensor:
    """The point ``(..., 2)`` with the least weighted sum of squared distances to the lines."""
    weight, normal = divide(weight, weight.sum(-1, keepdim=True)), lines.normal()
    xx, yy, xy = _normal_moments(normal, weight)
    x, y = ((weight * lines.offset()).unsqueeze(-1) * normal).sum(-2).unbind(-1)
    solution = torch.stack([yy * x - xy * y, xx * y - xy * x], -1)
    return divide(solution, (xx * yy - xy * xy).unsqueeze(-1), 1e-6)


def common_line(lines: Lines, weight: Tensor) -> Tensor:
    """The chromaticity of the RGB direction most nearly at right angles to the planes' normals."""
    normals = direction(
        matvec(constant(AXES, weight).transpose(-2, -1), lines.normal()) - lines.offset()[..., None]
    )
    return to_point(
        eigh(matmul(normals.transpose(-2, -1), normals * weight.unsqueeze(-1)))[1][..., 2]
    )


def plain_point(lines: Lines, solve: Solver) -> tuple[Tensor, Tensor]:
    """The least-squares point, and from 0 to 1 how well the lines cross and agree there."""
    point = solve(lines, lines.weight)
    agreeing = (lines.weight * _agreement(lines, point.unsqueeze(-2))[0].squeeze(-2)).sum(-1)
    return point, ramp(_crossing_strength(lines.normal(), lines.weight), *_CROSSING) * agreeing


def robust_point(lines: Lines, solve: Solver) -> tuple[Tensor, Tensor]:
    """The point that lines of highlights agree on, and the evidence for it from 0 to 1.

    The search starts at the mean of the well supported crossings of two lines, and is reweighted
    from there. Taking the best one alone would make the answer jump when two nearly tie.
    """
    crossings, cross_clearly = _crossings(lines)
    support = _support(lines, crossings)[0] * cross_clearly
    odds = divide(support, support.amax(-1, keepdim=True), 1e-9) ** _SHARPNESS
    odds = divide(odds, odds.sum(-1, keepdim=True))
    point = (odds.unsqueeze(-1) * crossings).sum(-2, keepdim=True)
    scatter = (odds * (crossings - point).square().sum(-1)).sum(-1)
    for _ in range(_ROUNDS):
        agreement, variance, _ = _agreement(lines, point)
        point = solve(lines, lines.weight * (agreement / variance).squeeze(-2)).unsqueeze(-2)

    support, votes = _support(lines, point)
    count = divide(votes.sum(-1).square(), votes.square().sum(-1), 1e-9)
    evidence = (ramp(support, *_SUPPORT) * ramp(count, *_COUNT)).squeeze(-1)
    return point.squeeze(-2), evidence * closeness(scatter, _SCATTER)


def _crossings(lines: Lines) -> tuple[Tensor, Tensor]:
    """Where each pair of the best lines crosses, ``(..., P, 2)``, and whether it does clearly."""
    equations = torch.cat([lines.normal(), -lines.offset().unsqueeze(-1)], -1)
    equations = (equations * (lines.weight > 0).unsqueeze(-1))[..., :_STARTING_LINES, :]
    products = cross(equations.unsqueeze(-2), equations.unsqueeze(-3)).flatten(-3, -2)
    scaled_points, sines = products[..., :2], products[..., 2:]
    return divide(scaled_points, sines, _LEAST_SINE), sines.squeeze(-1).abs() > _LEAST_SINE


def _support(lines: Lines, points: Tensor) -> tuple[Tensor, Tensor]:
    """How strongly highlights cross at ``points (..., P, 2)``, and each line's vote for each."""
    agreement, _, ahead = _agreement(lines, points)
    # Sky, shadows and blurred edges draw lines too, but seldom grow brighter toward one point.
    votes = (lines.weight * lines.gloss).unsqueeze(-2) * agreement * ramp(ahead, 0.0, _AHEAD)
    likely = closeness(points.square().sum(-1), _COLORED).square()
    likely = likely * ramp(to_color(points).amin(-1), 0.0, _DIMMEST)
    return _crossing_strength(lines.normal().unsqueeze(-3), votes) * likely, votes


def _agreement(lines: Lines, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For ``points (..., P, 2)``, three results ``(..., P, L)``.

    They are how well each line fits each point, from 0 to 1; the variance of the line's position
    there; and how far the point lies along the line.
    """
    x, y = (points.unsqueeze(-2) - lines.center.unsqueeze(-3)).unbind(-1)
    cosine, sine = lines.tangent.unsqueeze(-3).unbind(-1)
    ahead, across = x * cosine + y * sine, y * cosine - x * sine
    slope_variance = _SLOPE_ERROR**2 + _SLOPE_VARIANCE_PER_BLUR * lines.blur.unsqueeze(-2)
    variance = _CENTER_ERROR**2 + slope_variance * ahead.square()
    return (variance / (variance + across.square())).square(), variance, ahead


def _crossing_strength(normal: Tensor, weight: Tensor) -> Tensor:
    """0 for parallel lines, up to half the total weight for lines from all sides."""
    return principal_variances(*_normal_moments(normal, weight))[1].clamp(min=0.0)


def _normal_moments(normal: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    a, b = normal.unbind(-1)
    return (weight * (a * a)).sum(-1), (weight * (b * b)).sum(-1), (weight * (a * b)).sum(-1)
