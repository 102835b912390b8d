"""Clustering a picture's colours, and picking those that oppose each other."""

from __future__ import annotations

import random
from typing import Annotated, NamedTuple

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import to_xyz, xyz_to_uv_prime
from torchcc.core.algebra import direction, divide, length, matmul, matvec, sqrt
from torchcc.core.sampling import Sample
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import constant, never_halved
from torchcc.estimators.confidence import closeness
from torchcc.estimators.gamut import gamut_tables
from torchcc.estimators.method import between, optional
from torchcc.estimators.palette import adapted_lab, palette_labels, sum_by_label

# The options that the two estimators share.
Difference = Annotated[float, between(1.0, 200.0, "in CIELAB")]
Brightness = Annotated[float | None, optional(between(0.0, 8.0, "an exponent"))]
Area = Annotated[float | None, optional(between(0.0, 1.0, "an exponent"))]
Tolerance = Annotated[float, between(1e-6, 1.0, "in u'v'")]
DIFFERENCE, LOCUS_TOLERANCE, SPREAD_TOLERANCE = 10.0, 0.02, 0.0005

_BRIGHTNESS = {"default": 3.0, "paper": 0.0}
_AREA = {"default": 0.5, "paper": 0.0}
_PALETTE_DEPTH = 7
_RUNS = 32
_PICKS = 16
_PALE = 0.02  # the distance from the light, in u'v', at which a colour is half pale

# The random numbers are fixed, so that an image has one answer. Each pick deals the same evenly
# spaced quantiles to the runs, in another order.
_QUANTILES = tuple((step + 0.5) / _RUNS for step in range(_RUNS))
_random = random.Random(0)
_ORDERS = tuple(tuple(sorted(range(_RUNS), key=lambda _: _random.random())) for _ in range(_PICKS))


class Colors(NamedTuple):
    """Chromaticities ``uv (..., K, 2)`` with ``odds (..., K)`` of being picked, which sum to 1."""

    uv: Tensor
    odds: Tensor

    def mean(self) -> Tensor:
        return (self.uv * self.odds.unsqueeze(-1)).sum(-2)

    def pale_share(self, light: Tensor) -> Tensor:
        """How much of the odds lies near ``light (..., 2)``, from 0 to 1."""
        squared = (self.uv - light.unsqueeze(-2)).square().sum(-1)
        return (self.odds * closeness(squared, _PALE)).sum(-1)


def cluster(
    sample: Sample,
    space: ColorSpace,
    difference: float = DIFFERENCE,
    brightness: float | None = None,
    area: float | None = None,
    variant: str = "default",
) -> Colors:
    """The mean colours of the sample's adaptive palette, with odds by brightness and area."""
    brightness = _BRIGHTNESS[variant] if brightness is None else brightness
    area = _AREA[variant] if area is None else area
    sample = Sample(*map(never_halved, sample))  # half precision would change which are picked
    weight = sample.weight.flatten(-2)
    labels = palette_labels(adapted_lab(sample, space), weight, difference, _PALETTE_DEPTH)
    sizes = sum_by_label(weight, labels, 2**_PALETTE_DEPTH)
    totals = sum_by_label(sample.pixels.flatten(-2) * weight, labels, 2**_PALETTE_DEPTH)
    colors, sizes = divide(totals, sizes).transpose(-2, -1), sizes.squeeze(-2)
    level = colors.sum(-1)
    level = divide(level, level.amax(-1, keepdim=True)).clamp(min=1e-4)
    odds = (sizes > 0) * level**brightness * sizes.clamp(min=1e-6) ** area
    uv = xyz_to_uv_prime(to_xyz(colors, space))
    return Colors(uv, divide(odds, odds.sum(-1, keepdim=True)))


def nearest_on_locus(uv: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The locus point nearest ``uv``, and the unit tangent and normal there: each ``(..., 2)``."""
    lights = gamut_tables.lights(uv)
    start, step = lights[:-1], lights[1:] - lights[:-1]
    target = uv.unsqueeze(-2)
    share = ((target - start) * step).sum(-1, keepdim=True) / step.square().sum(-1, keepdim=True)
    points = start + share.clamp(0.0, 1.0) * step
    # Beyond a corner two segments are equally near. The first wins, whatever the rounding.
    tie_break = 1e-7 * torch.arange(len(start), device=uv.device)
    nearest = (length(points - target) + tie_break).argmin(-1, keepdim=True)
    chosen = (nearest == torch.arange(len(start), device=uv.device)).unsqueeze(-1)
    tangent = (chosen * direction(step)).sum(-2)
    return (chosen * points).sum(-2), tangent, tangent.flip(-1) * constant((-1.0, 1.0), uv)


def pick_opponents(
    colors: Colors, locus_tolerance: float, spread_tolerance: float, lean: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The mean ``(..., 2)`` at which runs of picks stop, and the share ``(...)`` that do stop.

    The four hue groups meet at the point of the locus nearest the colours' mean, moved up to
    ``lean`` toward that mean. Around there the locus is taken for its tangent. A run fails if it
    needs a colour from an empty group, or has not passed both tests by its last pick.
    """
    mean = colors.mean().detach()
    foot, tangent, normal = nearest_on_locus(mean)
    height = ((mean - foot) * normal).sum(-1, keepdim=True).clamp(-lean, lean)
    center, axes = foot + height * normal, torch.stack([tangent, normal], -2)
    offsets = matmul(axes, (colors.uv - center.unsqueeze(-2)).transpose(-2, -1))
    picks, from_empty_group = run_picks(offsets, colors.odds.detach())

    count = torch.arange(1, _PICKS + 1, device=picks.device)
    means = picks.cumsum(-1) / count
    deviation = sqrt((picks.square().cumsum(-1) / count - means.square()).sum(-3))
    _, above_center = means.unbind(-3)
    near = (above_center + height.unsqueeze(-1)).abs() < locus_tolerance
    complete = from_empty_group.long().cumsum(-1) == 0
    steady = (deviation[..., 1:] - deviation[..., :-1]).abs() < spread_tolerance
    passes = (near & complete)[..., 1:] & steady

    stops = (passes & (passes.long().cumsum(-1) == 1)).to(picks.dtype).unsqueeze(-3)
    stopped = stops.sum((-2, -1))
    offset = divide((means[..., 1:] * stops).sum((-2, -1)), stopped)
    return center + matvec(axes.transpose(-2, -1), offset), stopped.squeeze(-1) / _RUNS


def run_picks(offsets: Tensor, odds: Tensor) -> tuple[Tensor, Tensor]:
    """Pick from ``offsets (..., 2, K)``: first any, then from the group opposite the mean so far.

    The results are the picks ``(..., 2, runs, picks)``, and whether each one's group was empty.
    """
    groups = torch.arange(4, device=odds.device).unsqueeze(-1)
    group_odds = (_hue_group(offsets) == groups) * odds.unsqueeze(-2)
    in_groups = at_quantiles(offsets, group_odds)
    is_empty = group_odds.sum(-1) <= 0

    first_order, *orders = constant(_ORDERS, odds).long().unbind()
    total = at_quantiles(offsets, odds.unsqueeze(-2)).index_select(-1, first_order)
    picks, empty = [total], [(odds.sum(-1, keepdim=True) <= 0).expand_as(total[..., 0, :])]
    for order in orders:
        opposite = 3 - _hue_group(total)
        picks.append(in_groups.gather(-1, (opposite * _RUNS + order).expand(total.shape)))
        empty.append(is_empty.gather(-1, opposite.squeeze(-2)))
        total = total + picks[-1]
    return torch.stack(picks, -1), torch.stack(empty, -1)


def _hue_group(offsets: Tensor) -> Tensor:
    """The quadrant ``(..., 1, K)`` of ``offsets (..., 2, K)``; ``g`` and ``3 - g`` are opposite."""
    redder, above = (offsets > 0).long().chunk(2, -2)
    return redder + 2 * above


def at_quantiles(
    offsets: Tensor, odds: Tensor, quantiles: tuple[float, ...] = _QUANTILES
) -> Tensor:
    """The offsets ``(..., 2, G * Q)`` at ``Q`` quantiles of each row of ``odds (..., G, K)``."""
    cumulative = odds.cumsum(-1)
    levels = cumulative[..., -1:] * constant(quantiles, odds)
    chosen = (cumulative.unsqueeze(-2) < levels.unsqueeze(-1)).sum(-1).flatten(-2).unsqueeze(-2)
    return offsets.gather(-1, chosen.expand(*offsets.shape[:-1], -1))


# The run's random numbers, one for each pick. They are fixed, so that an image has one answer.
_run = random.Random(0)
DRAWS = tuple(_run.random() for _ in range(32))


def pick_once(
    colors: Colors, locus_tolerance: float, spread_tolerance: float
) -> tuple[Tensor, Tensor]:
    """The mean ``(..., 2)`` at which the picks stop, and 1 if they do or else 0: ``(...)``.

    They stop when their mean is near the locus (the paper's equation 1), and the standard
    deviation of the means so far has ceased to change (its equation 2). The hue groups are the two
    sides of the locus, each split at the normal that passes through the colours' mean.
    """
    foot, tangent, _ = nearest_on_locus(colors.mean().detach())

    def hue_group(uv: Tensor) -> Tensor:
        redder = ((uv.detach() - foot.unsqueeze(-2)) * tangent.unsqueeze(-2)).sum(-1) > 0
        return redder.long() + 2 * _is_above_locus(uv.detach()).long()

    odds, groups = colors.odds.detach().unsqueeze(-2), torch.arange(4, device=foot.device)
    group_odds = (hue_group(colors.uv).unsqueeze(-2) == groups.unsqueeze(-1)) * odds
    points, is_filled = colors.uv.transpose(-2, -1), group_odds.sum(-1) > 0
    in_groups = at_quantiles(points, group_odds, DRAWS).transpose(-2, -1)

    total = at_quantiles(points, odds, DRAWS[:1]).transpose(-2, -1)
    steps, possible = [total], [odds.sum(-1) > 0]
    for done in range(1, len(DRAWS)):
        opposite = 3 - hue_group(steps[-1])
        index = (opposite * len(DRAWS) + done).unsqueeze(-1).expand(total.shape)
        total = total + in_groups.gather(-2, index)
        steps.append(total / (done + 1))
        possible.append(possible[-1] & is_filled.gather(-1, opposite))

    means = torch.cat(steps, -2)
    count = torch.arange(1, len(DRAWS) + 1, device=foot.device).unsqueeze(-1)
    offsets = means.detach() - foot.unsqueeze(-2)
    variances = offsets.square().cumsum(-2) / count - (offsets.cumsum(-2) / count).square()
    deviation = sqrt(variances.sum(-1))
    steady = (deviation[..., 1:] - deviation[..., :-1]).abs() < spread_tolerance
    near = length(means - nearest_on_locus(means)[0]) < locus_tolerance
    passes = (near & torch.cat(possible, -1))[..., 1:] & steady
    stops = (passes & (passes.long().cumsum(-1) == 1)).to(means.dtype)
    result, answered = (means[..., 1:, :] * stops.unsqueeze(-1)).sum(-2), stops.sum(-1)
    return torch.where(answered.unsqueeze(-1) > 0, result, foot), answered


def _is_above_locus(uv: Tensor) -> Tensor:
    """The locus is concave, so what lies above it lies above the line of one of its segments."""
    lights = gamut_tables.lights(uv)
    normals = direction(lights[1:] - lights[:-1]).flip(-1) * constant((-1.0, 1.0), uv)
    return ((uv.unsqueeze(-2) - lights[:-1]) * normals).sum(-1).amax(-1) > 0
