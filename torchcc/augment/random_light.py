"""Any light, and any camera: the one augmentation to train with.

``training.light`` measures what each range is worth on the tuning domains.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torchcc.augment.base import Params, RandomLayer, pick_rows, to_index
from torchcc.augment.camera_pass import relight
from torchcc.augment.illuminant import Lights
from torchcc.augment.light_draws import SINGLES, draw_from, light_of
from torchcc.augment.site import SiteLights, describe, learn
from torchcc.augment.waves import ANY_WAVES
from torchcc.augment.white_balance import ANY_PHOSPHORS, SENSOR, TEMPERATURE, TINT
from torchcc.colorimetry.temperature import D65_TEMPERATURE, MAX_TEMPERATURE, MIN_TEMPERATURE
from torchcc.colorimetry.tone import check_photographic
from torchcc.core.checks import check_number
from torchcc.core.images import check_image
from torchcc.core.padding import Padding
from torchcc.core.spaces import SPACES, Space, get_space
from torchcc.core.tensors import beside

_MOST = 2.0  # of each option

# The shares of scenes with a lamp's cast, and whose first light has any hue. Of all that is drawn,
# only these two cost accuracy where colour decides the class, and a few of them already teach most
# of what there is to learn. The second light is then mostly a white lamp.
_LAMPS, _COLORED, _BOTH_COLORED = 0.25, 0.11, 0.4
_MILD_CHROMA, _WILD_CHROMA = 0.08, 5.0  # at most, as the log of one channel over the other two
# A coloured LED has a narrow spectrum, under which surfaces lose their own colours. They lose up to
# this share, from this chroma on.
_NARROW, _NARROW_CHROMA = 0.6, 2.0
_EXPOSURE = (-0.4, 1.1)  # stops. It leans up, as clipping is what no normalization undoes
_DIM, _DIM_STOPS, _COLORED_STOPS = 0.4, 4.0, 3.0  # the share that is dimmed too, and by how much
_UNEVEN, _UNEVEN_STOPS, _SHARPNESS = 0.7, 2.2, 8.0  # the share with two lights; how they differ
_SHOULDER, _FLARE, _SATURATION, _MIDTONES = 0.6, 0.004, 0.45, 0.4
_BLACK, _NOISE = 0.009, 0.0035  # in full light; each stop of dimness adds two thirds as much
# A camera in poor light: the share that gets each of these, and the most of a blur in pixels, of
# noise, and of the factor on JPEG's tables, which is its quality 30.
_POOR, _BLUR, _POOR_NOISE, _COMPRESSION = 0.2, 1.2, 0.02, 1.7

# The share that a fitted layer puts under a light of the site, and how far toward it.
_AT_SITE, _WAY = 1 / 3, (0.5, 1.25)


class RandomLight(RandomLayer):
    """Show a photograph under another light, as another camera would record it.

    Every image gets an exposure, and a camera's flare, saturation and contrast. Most have a shadow
    or a second light. Some are dim, blurred, noisy or compressed, and a few are under a lamp's cast
    or strongly coloured light. :meth:`fit` makes a layer that draws the lights of one site.

    Fine-tune a pretrained model with this layer alone. In a model that is trained from scratch,
    also put :class:`NormalizeLight`, and give this one ``color=1.5``.

    Each of the first five options is a factor from 0, for none of it, to 2.

    Args:
        strength: Scales all of the next four.
        color: Lamps, wrong balances and coloured light. Above 1, more images get the last.
        dimness: Exposure and dim light, with its noise and black level.
        unevenness: Shadows and mixed light.
        camera: Flare, saturation, contrast, blur, further noise and compression.
        p: The chance that an image is changed.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        space: ``"srgb"``, ``"display-p3"``, or ``"linear"`` for a decoded photograph.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> images = torch.randint(256, (4, 3, 48, 64), dtype=torch.uint8)
        >>> RandomLight()(images).shape, torch.equal(RandomLight(0)(images), images)
        (torch.Size([4, 3, 48, 64]), True)
    """

    _version = 2  # which adds "site"
    _takes_gray = True

    site: Tensor | None

    def __init__(
        self,
        strength: float = 1.0,
        *,
        color: float = 1.0,
        dimness: float = 1.0,
        unevenness: float = 1.0,
        camera: float = 1.0,
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space = "srgb",
        clip: bool | None = None,
        padding: Padding = None,
    ) -> None:
        space = get_space(space)
        check_photographic("RandomLight", space)
        parts = {"color": color, "dimness": dimness, "unevenness": unevenness, "camera": camera}
        for name, value in {"strength": strength, **parts}.items():
            check_number(name, value, 0.0, _MOST)
        of_color, *others = (float(strength * part) for part in parts.values())
        lights, singles = _lamps(of_color), _single_ranges(of_color, *others)
        hues, chromas = 2 * [(0.0, 2 * math.pi)], 2 * [(0.0, of_color * 2 / 3)]  # of two lights
        groups = [
            lights.ranges,
            [*ANY_PHOSPHORS],
            [*ANY_WAVES],
            hues,
            chromas,
            [singles[name] for name in SINGLES],
        ]
        super().__init__(
            [one for group in groups for one in group],
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.strength, self.color, self.dimness = float(strength), float(color), float(dimness)
        self.unevenness, self.camera = float(unevenness), float(camera)
        self.lights, self.clip = lights, clip
        self.store("site", None)

    @classmethod
    def fit(cls, images: Any, *, reference: Any, size: int = 640, **options: Any) -> RandomLight:
        """A layer that draws the lights of a site, learned from its pictures without labels.

        A third of the images get the colour, level, unevenness, contrast, noise and sharpness of
        one of the site's pictures, or turn gray if that is. The others get the usual draws, without
        their casts. The layer holds twelve numbers for each of at most 100 pictures.

        Args:
            images: From the site: a folder, a list of images or paths, or a data set. Twenty are
                enough, and a larger set is sampled.
            reference: The training pictures, in any of those forms.
            size: The longer side at which the layer will get its images. Larger pictures are
                shrunk to it, since noise and blur depend on that.
            options: For the constructor. Its factors scale the site's lights too.

        Example:
            >>> day = torch.rand(20, 3, 4, 4).repeat_interleave(8, 2).repeat_interleave(8, 3)
            >>> print(RandomLight.fit(day / 4, reference=day).describe())
            Learned from 20 pictures of the site: 100% are darker, by ...
        """
        check_number("size", size, 32)
        layer = cls(**options)
        layer._keep_site(learn(images, reference, size))
        return layer

    def describe(self) -> str:
        """What :meth:`fit` learned, in words."""
        return "It is fitted to no site." if self.site is None else describe(self.site)

    def extra_repr(self) -> str:
        fitted = "" if self.site is None else f", site={len(self.site)} lights"
        return super().extra_repr() + fitted

    def _keep_site(self, table: Tensor) -> None:
        del self.site
        self.store("site", table)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (table := state_dict.get(f"{prefix}site")) is not None:  # of any number of pictures
            self._keep_site(torch.empty(len(table), len(SiteLights._fields)).to(self.lights.table))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _make_params(self, numbers: Tensor) -> Params:
        anywhere = float(self.site is None)  # a site's own casts take the place of these
        shares = _LAMPS * anywhere, _COLORED * anywhere, _BOTH_COLORED
        second = _UNEVEN, min(1.0, self.strength * self.unevenness)
        chromas, stops = (_MILD_CHROMA, _WILD_CHROMA, _NARROW_CHROMA), (_DIM_STOPS, _COLORED_STOPS)
        params = draw_from(numbers, (*shares, *chromas, *stops, *second))
        if self.site is None:
            return params
        drawn = dict(zip(SINGLES, numbers[..., -len(SINGLES) :].unbind(-1), strict=True))
        chosen = drawn["site"] < _AT_SITE
        for name, value in self._at_site(self.site, drawn, params).items():
            where = chosen[..., None, None] if name == "colors" else chosen
            params[name] = torch.where(where, value, params[name])
        return params

    def _at_site(self, table: Tensor, drawn: Params, usual: Params) -> Params:
        """What differs under one of the site's lights. Half of the usual jitter stays."""
        row = pick_rows(beside(table, drawn["way"]), to_index(drawn["picture"], len(table)))
        light, way = SiteLights(*row.unbind(-1)), drawn["way"] * self.strength
        of_color, of_dimness = way * self.color / light.stretch, way * self.dimness
        warmth = torch.stack([light.warmth, light.second_warmth], -1) * of_color.unsqueeze(-1)
        tint = torch.stack([light.tint, light.second_tint], -1) * of_color.unsqueeze(-1)
        stops = torch.stack([warmth / 2, tint, -warmth / 2], -1)
        chroma = (stops.amax(-1) - stops.amin(-1))[..., 0] * math.log(2)
        uneven = (0.4 + light.unevenness * way).clamp(0.2, 1.0)
        midtones = light.midtones * of_dimness + drawn["midtones"] / 2
        middle = sum(_EXPOSURE) / 2 * self.strength * self.dimness
        gray = light.gray * min(1.0, self.strength * self.color)
        return {
            "colors": (stops - stops.amax(-1, keepdim=True)).exp2() * usual["colors"],
            "narrowness": drawn["narrowness"] * (chroma / _NARROW_CHROMA).clamp(max=1.0),
            "exposure": light.exposure * of_dimness + (drawn["exposure"] - middle) / 2,
            "second_exposure": drawn["second_exposure"] * uneven,
            "shoulder": torch.zeros_like(way),
            "midtones": midtones.clamp(-1.0, 1.0),
            "saturation": usual["saturation"] * (1 - gray),
            "noise": torch.hypot(light.noise * of_dimness, drawn["noise"].clamp(min=0.0)),
            "blur": torch.hypot(light.blur * way * self.camera, usual["blur"]),
        }

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        image = check_image(image, self.space)
        encoded = self.space.encoded
        clip = encoded if self.clip is None else bool(self.clip)
        return relight(image, *light_of(params, self.lights, self.space, image), encoded, clip)


def _lamps(color: float) -> Lights:
    """Those of ``RandomWhiteBalance``, ``color`` times as far from neutral."""
    per_kelvin = [(1 - color) / D65_TEMPERATURE + color / end for end in TEMPERATURE]
    kelvin = [max(1 / max(one, 1 / MAX_TEMPERATURE), MIN_TEMPERATURE) for one in per_kelvin]
    tint = [color * end for end in TINT]
    return Lights(kelvin, tint, None, 0.0, "daylight", "diagonal", SPACES["linear"])


def _single_ranges(
    color: float, dimness: float, unevenness: float, camera: float
) -> dict[str, tuple[float, float]]:
    """The numbers of which an image draws one each. Roots and products lean toward mild draws."""

    def either_way(most: float) -> tuple[float, float]:
        return -most, most

    def now_and_then(most: float) -> tuple[float, float]:
        return most * (1 - 1 / _POOR), most  # below 0 there is none

    share = (0.0, 1.0)
    return {
        "colored": (0.0, 1 / max(1.0, color) ** 2),  # above 1, more images are below _COLORED
        "both colored": share,
        "narrowness": (0.0, _NARROW),
        "exposure": (_EXPOSURE[0] * dimness, _EXPOSURE[1] * dimness),
        "dim": (1 - 1 / _DIM, 1.0),  # below 0 it is not dimmed
        "depth": (0.0, dimness),
        "uneven": share,
        "second_exposure": either_way(_UNEVEN_STOPS * unevenness),
        "sharpness": (0.0, _SHARPNESS),
        "sensor": SENSOR,
        "lamp": share,
        "shoulder": (0.0, _SHOULDER),
        "flare root": (0.0, (_FLARE * camera) ** (1 / 3)),
        "log saturation": either_way(_SATURATION * camera),
        "midtones": either_way(min(1.0, _MIDTONES * camera)),
        "black": either_way(_BLACK * dimness),
        "black share": share,
        "noise root": (0.0, math.sqrt(_NOISE * dimness)),
        "seed": share,
        "cast": share,
        "site": share,
        "picture": share,
        "way": _WAY,
        "blur": now_and_then(_BLUR * camera),
        "noise": now_and_then(_POOR_NOISE * camera),
        "compression": now_and_then(_COMPRESSION * camera),
    }
