"""Gray world with high- and low-chroma gamuts (Kawamura, Yonemura, Ohya and Kojima)."""

from __future__ import annotations

from typing import Annotated

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import from_xyz, unit_light, uv_prime_to_xyz
from torchcc.core.algebra import divide, length
from torchcc.core.sampling import CLIP_LEVEL, sample
from torchcc.core.spaces import get_space
from torchcc.estimators.gamut import gamut_tables
from torchcc.estimators.gamut import opponent_picks as picks
from torchcc.estimators.gamut.opponent_picks import pick_once
from torchcc.estimators.method import (
    Answer,
    Method,
    SpaceWithPrimaries,
    Variant,
    between,
    estimator,
    whole,
)

_OUTSIDE = 0.2  # the odds of a cluster outside the candidate's low-chroma gamut, against inside
_LEAN = 0.75  # how far the hue groups may meet from the locus, in locus tolerances
_TIE_BREAK = 1e-3
_DAYLIGHT = 6  # the light of 5300 K


@estimator
def gamut(
    image: Tensor,
    *,
    space: SpaceWithPrimaries = "srgb",
    mask: Tensor | None = None,
    variant: Variant = "default",
    candidates: Annotated[int, whole, between(1, len(gamut_tables.MIREDS))] = 5,
    added: Annotated[float, between(0.01, 0.99, "as a share of the odds")] = 0.6,
    difference: picks.Difference = picks.DIFFERENCE,
    brightness: picks.Brightness = None,
    area: picks.Area = None,
    locus_tolerance: picks.Tolerance = picks.LOCUS_TOLERANCE,
    spread_tolerance: picks.Tolerance = picks.SPREAD_TOLERANCE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` by :func:`opponent`, with colours added where the image lacks them.

    Of 28 Planckian lights, the ``candidates`` whose low-chroma gamuts hold most of the image's
    clusters are tried. For each, random colours from its high-chroma gamut join the clusters, with
    the share ``added`` of the odds, and opponents are picked. The result closest to its own
    candidate wins. Choices are made without gradient, which flows through the picked clusters.

    With ``variant="paper"`` the added colours fill the whole gamut, and clusters outside the
    low-chroma one count in full. The other arguments are those of :func:`opponent`.

    Example:
        >>> leaves = torch.tensor([[0.1, 0.2], [0.4, 0.5], [0.1, 0.1]]).view(3, 1, 2)
        >>> red, green, blue = gamut(leaves, space="linear")
        >>> bool(red > green)  # gray world would call the light green
        True
    """
    space, seen = get_space(space), sample(image, space, mask, clip_level=clip_level)
    colors = picks.cluster(seen, space, difference, brightness, area, variant)
    chosen, inside = vote(colors, candidates)
    joined = add_colors(colors, chosen, inside, added, variant)
    uv, _ = best_result(joined, chosen, locus_tolerance, spread_tolerance, variant)
    light = from_xyz(uv_prime_to_xyz(uv), space) * (colors.odds.sum(-1, keepdim=True) > 0)
    light, evidence = (x.to(seen.pixels.dtype) for x in (light, colors.pale_share(uv)))
    return Answer(unit_light(light, space), evidence, seen)


def vote(colors: picks.Colors, candidates: int) -> tuple[Tensor, Tensor]:
    """The lights ``(..., C)`` whose low-chroma gamuts hold most odds, by their place among the 28.

    The second result ``(..., C, K)`` says which colours each of those gamuts holds.
    """
    odds = colors.odds.detach().unsqueeze(-2)
    lights = gamut_tables.lights(odds)
    a, b, c = gamut_tables.low_chroma_edges(odds).unsqueeze(-1).unbind(-2)
    u, v = colors.uv.detach()[..., None, None, :, :].unbind(-1)
    inside = (a * u + b * v + c).amax(-2) <= 0
    # Among equal votes, even of none, the lights nearest daylight lead.
    votes = (inside * odds).sum(-1) - _TIE_BREAK * length(lights - lights[_DAYLIGHT])
    chosen = votes.topk(candidates).indices
    return chosen, inside.gather(-2, chosen.unsqueeze(-1).expand(*chosen.shape, inside.shape[-1]))


def add_colors(
    colors: picks.Colors, chosen: Tensor, inside: Tensor, added: float, variant: str = "default"
) -> picks.Colors:
    """For each chosen light, the image's colours and those added from its high-chroma gamut."""
    odds = colors.odds.detach().unsqueeze(-2).expand(inside.shape)
    odds = odds if variant == "paper" else odds * (inside.to(odds.dtype) + _OUTSIDE)
    odds = divide(odds, odds.sum(-1, keepdim=True)) * (1 - added)
    extra = gamut_tables.added_colors(odds, variant)[chosen]
    return picks.Colors(
        torch.cat([colors.uv.unsqueeze(-3).expand(*odds.shape, 2), extra], -2),
        torch.cat([odds, torch.full_like(extra[..., 0], added / gamut_tables.ADDED)], -1),
    )


def best_result(
    joined: picks.Colors,
    chosen: Tensor,
    locus_tolerance: float,
    spread_tolerance: float,
    variant: str = "default",
) -> tuple[Tensor, Tensor]:
    """The opponent method's result ``(..., 2)`` closest to its own light, and that light."""
    if variant == "paper":
        results, answered = pick_once(joined, locus_tolerance, spread_tolerance)
    else:
        lean = _LEAN * locus_tolerance
        results, answered = picks.pick_opponents(joined, locus_tolerance, spread_tolerance, lean)
    distance = length(results - gamut_tables.lights(results)[chosen])
    winner = (distance + (answered == 0)).argmin(-1, keepdim=True)
    uv = results.gather(-2, winner.unsqueeze(-1).expand(*winner.shape, 2))
    return uv.squeeze(-2), chosen.gather(-1, winner).squeeze(-1)


class Gamut(Method, function=gamut):
    """:func:`gamut` as a module."""
