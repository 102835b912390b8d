"""Showing a scene as under good, even, white light.

``training.restore`` tunes the constants that a picture's level depends on.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from torchcc.balance.cast_network import cast_gains
from torchcc.balance.normalize_light import WIDE, blurred
from torchcc.core.checks import check_number
from torchcc.core.containers import Item, map_images
from torchcc.core.encoding import from_float, from_photographic, to_float, to_photographic
from torchcc.core.images import as_color_image, check_image, check_mask, like_gray, with_type
from torchcc.core.layer import Domains, Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import broadcast_image, in_bands
from torchcc.core.pixels.passes import enlarge, with_margins
from torchcc.core.planes import blend, over_channels, ramp
from torchcc.core.sampling.cells import CELLS, measure_cells
from torchcc.core.spaces import ColorSpace, Space, get_space
from torchcc.core.tensors import Values, as_float, constant, no_autocast
from torchcc.kernels.dispatch import with_kernel

# Values are encoded, with white at 1.
_FLOOR = 0.007  # added before a logarithm, which bounds the gain; a dim picture's black rises so
_TEXTURE = 0.5 / 255  # a flatter cell shows nothing, and a picture whose cells differ less is noise
_LAMP = 1.3  # a cell whose logarithm is so far above the level has a quarter of a vote
_BAR, _BAR_TIMES = (0.3, 0.5), (3.0, 5.0)  # a row of cells as bright as this throughout is text

# A picture is underexposed if it has no highlights: they are low, and not far above its level.
_HIGHLIGHTS, _RANGE = (0.24, 0.44), (1.9, 2.7)
# Small lamps are highlights too. They show as a cell's spread, in light of an uneven logarithm.
_SPARKLE, _UNEVEN = (0.2, 0.34), (0.2, 0.5)
# It goes to the level of a good photograph, which is higher for a brighter or a flatter one.
_GOOD, _BRIGHTER, _FLATTER = 0.45, 0.2, 0.15
# Any other was exposed as it was meant to be. Where it is below the first level, it goes this
# share of the way there, so a night stays a night.
_SHADOW, _SHARE = 0.3, 0.5
# For each of the two: how far the level follows the place, the share of a cast that is removed, the
# loss of saturation for each unit of the gain's logarithm, and the detail that is taken for noise.
_LOCAL, _CAST, _FADING, _NOISE = (0.08, 0.4), (0.35, 0.25), (0.12, 0.1), (0.02, 0.012)
_SHOULDER = (0.8, 1.0)  # at 1 white stays white, and below it a picture gets more contrast
_LOCAL_COLOR, _MOST_CAST = 0.4, 0.8  # more would raise the noise of a channel that is nearly empty

_DEVIATION, _REACH = 1.2, 3  # pixels, of the blur that tells noise from a picture
_TAPS = tuple(math.exp(-0.5 * (tap / _DEVIATION) ** 2) for tap in range(-_REACH, _REACH + 1))
_BLUR = tuple(weight / sum(_TAPS) for weight in _TAPS)


def restore_light(
    image: Tensor, strength: Values = 1.0, *, space: Space = "srgb", mask: Tensor | None = None
) -> Tensor:
    """Lift a dim picture and deep shadows, even out their light, and remove a clear cast.

    A good photograph comes back as it was. Noise is kept down. White stays white, so lamps keep
    their shape, and a black frame stays black.

    Args:
        image: ``(..., 3, H, W)`` or ``(..., 1, H, W)``, of any size.
        strength: From 0, which changes nothing, to 2. A tensor can differ for each image.
        space: What the values mean. Linear ones are put through the sRGB curve and back.
        mask: A weight for each pixel. If it leaves nothing, every pixel counts.

    Example:
        >>> scene = torch.linspace(0.2, 0.8, 64).expand(3, 48, 64)
        >>> round(float(restore_light(scene / 8).mean()), 1)
        0.5
    """
    space = get_space(space)
    pixels = check_image(as_color_image(image), space)
    result = apply_plan(pixels, plan_for(pixels, strength, space, mask), space)
    return with_type(like_gray(result, image), image)


class Plan(NamedTuple):
    """``gains (..., 3, G, G)`` over the ``box``; the black, shoulder, saturation and noise."""

    gains: Tensor
    numbers: Tensor
    box: Tensor


def plan_for(image: Tensor, strength: Values, space: ColorSpace, mask: Tensor | None) -> Plan:
    """What :func:`restore_light` does to a checked image."""
    check_number("strength", strength, 0.0, 2.0)
    share = as_float(strength, image).clamp(0.0, 2.0)
    image = broadcast_image(image, "strength", share.shape)
    cells, box = measure_cells(image, None if mask is None else check_mask(mask, image), space)
    with no_autocast(cells):
        return Plan(*_plan(cells, share[..., None, None, None]), box)


def apply_plan(image: Tensor, plan: Plan, space: ColorSpace) -> Tensor:
    return _apply(broadcast_image(image, "strength", plan.box.shape[:-1]), *plan, space)


class RestoreLight(Layer):
    """:func:`restore_light` as a layer: for people, and for models that know ordinary photographs.

    Args:
        strength: From 0, which changes nothing, to 2. A tensor can differ for each image.
        space: What the values mean.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> scene = torch.linspace(80, 230, 64).byte().expand(3, 48, 64)
        >>> torch.equal(RestoreLight()(scene), scene), bool(RestoreLight()(scene // 8).max() > 128)
        (True, True)
    """

    strength: float | Tensor

    def __init__(
        self, strength: Values = 1.0, *, space: Space = "srgb", padding: Padding = None
    ) -> None:
        super().__init__(space, padding)
        check_number("strength", strength, 0.0, 2.0)
        self.store_number("strength", strength)

    def domains(self) -> Domains:
        return {"strength": (0.0, 2.0)}

    def forward(self, image: Any, *rest: Any, mask: Any = None) -> Any:
        """The restored image, list or sample. ``mask`` weighs the pixels that are measured."""

        def process(one: Tensor, item: Item) -> Tensor:
            strength, votes = item.pick(self.strength, 0), item.votes(mask, one)
            return restore_light(one, strength, space=self.space, mask=votes)

        return map_images(image, rest, process, self.padding, takes_gray=True)


def describe(cells: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's colour, its channels' variances, and its weight."""
    sums, squares, weight = cells.split((3, 3, 1), -3)
    colors, squares = (x / weight.clamp(min=1e-6) for x in (sums, squares))
    # In codes, so that half precision can hold them, and less what rounding leaves in a flat cell.
    variances = (255**2 * (squares * (1 - 2e-6) - colors.square())).clamp(min=0.0)
    return colors, variances, weight


def _plan(cells: Tensor, strength: Tensor) -> tuple[Tensor, Tensor]:
    colors, variances, weight = describe(cells)
    gray, variance = (x.mean(-3, keepdim=True) for x in (colors, variances))
    spread = (variance + 0.01).sqrt() * (1.3 / 255)
    logs, bright = (gray + _FLOOR).log(), (colors.amax(-3, True) + spread).clamp(max=1.0)

    shown = weight * (1.001 - 1 / (1 + variance / (255 * _TEXTURE) ** 2))
    dimmest, level = bright.amin(-1, keepdim=True), _mean(logs, _shares(shown)).exp()
    shown = shown * (1.001 - ramp(dimmest, *_BAR) * ramp(dimmest / level, *_BAR_TIMES))
    counted, sparkle = _shares(weight), (spread * shown).amax((-2, -1), keepdim=True)
    lamps = ramp(sparkle / _mean(weight, counted).clamp(min=1e-12), *_SPARKLE)
    votes = shown = _shares(shown)
    for _ in range(2):
        above = ((logs - _mean(logs, votes)).clamp(min=0.0) / _LAMP).square()
        kept = shown / (1 + above.square()).square()
        votes = _shares(kept)
    planes = torch.cat([logs, (colors + _FLOOR).log() - logs], -3)
    whole, wide = _mean(planes, votes), constant(WIDE, logs)
    nearby = blurred(kept * (planes - whole), wide) / (blurred(kept, wide) + 0.02 / CELLS**2)
    (level, cast), (local_level, local_cast) = (x.split((1, 3), -3) for x in (whole, nearby))

    top = (_mean((4 * bright).square().square(), shown) + 1e-4).log() / 4 - math.log(4)
    lamps = lamps * ramp(_mean((logs - _mean(logs, shown)).square(), shown), *_UNEVEN)
    is_dim = ramp(top.exp(), *_HIGHLIGHTS[::-1]) * ramp(top - level, *_RANGE[::-1]) * (1 - lamps)
    kinds = _LOCAL, _CAST, _FADING, _NOISE, _SHOULDER
    local, removed, fading, noise, shoulder = (
        night + is_dim * (dim - night) for dim, night in kinds
    )
    here = level + local * local_level
    good = math.log(_GOOD) + _BRIGHTER * (level + 3) - _FLATTER * _mean((logs - level) ** 2, votes)
    shadow = _SHARE * (math.log(_SHADOW) - here).clamp(min=0.0)
    lift = blend(shadow, (good - here).clamp(min=0.0), is_dim)
    structure = _mean(((gray - _mean(gray, counted)) / _TEXTURE).square().clamp(max=6e4), counted)
    strength = strength * (1 - 1 / (1 + structure.clamp(max=99) ** 2))
    lift = lift * strength

    overall = _mean(lift, votes)
    amount = 1 - (-overall).exp()
    wanted = (here + lift).exp().clamp(max=0.9)
    cast = _MOST_CAST * ((cast + _LOCAL_COLOR * local_cast) / _MOST_CAST).tanh()
    found = (here + amount * removed * cast).exp().clamp(max=0.9)
    gains = wanted * (1 - shoulder * found) / (found * (1 - shoulder * wanted))
    # The network knows pictures that need no lift. The others lost their share of a cast above.
    lit = strength * (1 - is_dim) * (1 - amount)
    gains = gains * (lit * cast_gains(colors, variances, weight)).exp()
    numbers = [_FLOOR * is_dim * amount, shoulder, (-fading * overall).exp(), noise * amount]
    return gains, torch.cat(numbers, -3).flatten(-3)


def _shares(weight: Tensor) -> Tensor:
    return weight / weight.sum((-2, -1), keepdim=True).clamp(min=1e-12)


def _mean(planes: Tensor, shares: Tensor) -> Tensor:
    return (planes * shares).sum((-2, -1), keepdim=True)


@with_kernel("restore.apply", deviation=_DEVIATION, reach=_REACH)
def _apply(image: Tensor, gains: Tensor, numbers: Tensor, box: Tensor, space: ColorSpace) -> Tensor:
    """Faint detail is smoothed. Each value ``x`` becomes ``g x / (1 + shoulder (g - 1) x)``."""
    black, shoulder, saturation, noise = numbers[..., None, None].split(1, -3)

    def band(part: Tensor, rows: slice) -> Tensor:
        values = to_photographic(to_float(part), space)
        detail = values - _smooth(to_photographic(with_margins(image, rows, _REACH), space))
        size = over_channels(torch.add, detail) * (255 / 3)
        taken = (255 * noise).square() / (size.square() + ((255 * noise).square() + 1e-3))
        values = values - detail * taken
        inside = values.clamp(0.0, 1.0)
        raised = inside + black * (1 - inside)
        gained = raised * enlarge(gains, image, rows, box)
        curved = (gained / (1 + shoulder * (gained - raised))).clamp(max=1.0)
        result = blend(over_channels(torch.add, curved) / 3, curved, saturation)
        result = result if space.encoded else from_photographic(result + (values - inside), space)
        return from_float(result, image.dtype)

    return in_bands(image, band)


def _smooth(values: Tensor) -> Tensor:
    """Without the margins."""
    planes, weights = values.reshape(-1, *values.shape[-3:]), constant(_BLUR, values).repeat(3, 1)
    with no_autocast(values):
        planes = conv2d(planes, weights.view(3, 1, -1, 1), groups=3)
        planes = conv2d(planes, weights.view(3, 1, 1, -1), groups=3)
    return planes.view(*values.shape[:-2], *planes.shape[-2:])
