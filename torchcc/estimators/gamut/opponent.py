"""Gray world over opponent colours (Kawamura, Yonemura, Ohya and Kojima)."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import from_xyz, unit_light, uv_prime_to_xyz
from torchcc.core.sampling import CLIP_LEVEL, sample, weighted_mean
from torchcc.core.spaces import get_space
from torchcc.estimators.gamut import opponent_picks as picks
from torchcc.estimators.gamut.opponent_picks import pick_once
from torchcc.estimators.method import Answer, Method, SpaceWithPrimaries, Variant, estimator


@estimator
def opponent(
    image: Tensor,
    *,
    space: SpaceWithPrimaries = "srgb",
    mask: Tensor | None = None,
    variant: Variant = "default",
    difference: picks.Difference = picks.DIFFERENCE,
    brightness: picks.Brightness = None,
    area: picks.Area = None,
    locus_tolerance: picks.Tolerance = picks.LOCUS_TOLERANCE,
    spread_tolerance: picks.Tolerance = picks.SPREAD_TOLERANCE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the mean of colours picked from opposite hues.

    Pixels are clustered, and each pick comes from the hue group opposite the mean so far, until
    that mean is steady and near the Planckian locus. Where the needed group is empty there is no
    answer: the result is gray world's, and the module's confidence is 0. Picks are made without
    gradient, which flows through the picked clusters.

    Args:
        image: ``(..., 3, H, W)``.
        space: What its values mean; the primaries must be known.
        mask: A weight for each pixel.
        variant: ``"paper"`` is the method as published: one run of picks, among equal clusters.
            The default averages 32 runs.
        difference: The CIELAB difference at which a cluster is split.
        brightness: A cluster's odds of being picked go as its brightness to this power: 3, or 0
            in the paper's variant.
        area: They also go as its area to this power: 0.5, or 0 in the paper's variant.
        locus_tolerance: How near the locus the mean must be, in u'v'.
        spread_tolerance: How little the last pick may change the standard deviation.
        clip_level: Pixels with a stored value at or above this do not vote.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> opponent(0.2 + 0.6 * torch.rand(3, 32, 32)).round(decimals=1)
        tensor([0.6000, 0.5000, 0.6000])
    """
    space, seen = get_space(space), sample(image, space, mask, clip_level=clip_level)
    colors = picks.cluster(seen, space, difference, brightness, area, variant)
    pick = pick_once if variant == "paper" else picks.pick_opponents
    uv, answered = pick(colors, locus_tolerance, spread_tolerance)
    found = from_xyz(uv_prime_to_xyz(uv), space), answered * colors.pale_share(uv)
    light, evidence = (x.to(seen.pixels.dtype) for x in found)
    light = torch.where(answered.unsqueeze(-1) > 0, light, weighted_mean(*seen))
    return Answer(unit_light(light, space), evidence, seen)


class Opponent(Method, function=opponent):
    """:func:`opponent` as a module. Its confidence is 0 where the method has no answer."""
