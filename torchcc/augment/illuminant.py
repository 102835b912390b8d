"""The lights that augmentations draw from, and ``RandomIlluminant``, which only applies one."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from torchcc.augment.base import Params, RandomLayer, Range, as_range, pick_rows, to_index
from torchcc.colorimetry.adaptation import FLOOR, cone_gains, cone_matrices
from torchcc.colorimetry.chromaticity import from_xyz, unit_light, unit_luminance, xy_to_uv
from torchcc.colorimetry.spectra import VISIBLE, weighting
from torchcc.colorimetry.tables import light_spectrum, observer
from torchcc.colorimetry.temperature import (
    D65_TEMPERATURE,
    MAX_TEMPERATURE,
    MAX_TINT,
    MIN_TEMPERATURE,
    Locus,
    temperature_to_xy,
)
from torchcc.core.algebra import diagonal_matrix, matmul, matvec
from torchcc.core.checks import check_choice, check_shape
from torchcc.core.choices import ADAPTATIONS, Adaptation
from torchcc.core.images import check_image
from torchcc.core.layer import Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import PixelMap, apply_pixel_map
from torchcc.core.spaces import ColorSpace, Space, get_space
from torchcc.core.tensors import Values, as_float, beside, constant, is_readable
from torchcc.kernels.dispatch import with_kernel

TEMPERATURE = (2500.0, 12000.0)
TINT = (-0.005, 0.005)

_MAX_STOPS = 16.0
_MIREDS = (1e6 / MAX_TEMPERATURE, 1e6 / MIN_TEMPERATURE)
_COLUMNS = 1000
TABLE_LIMITS = (*_MIREDS, MAX_TINT, FLOOR)

# From (mired, tint) to the table's coordinates, which run from -1 to 1.
_SCALE = (2 / (_MIREDS[1] - _MIREDS[0]), 1 / MAX_TINT)
_SHIFT = (-1 - _MIREDS[0] * _SCALE[0], 0.0)


class Lights(Layer):
    """Lights by temperature and tint, or from a list; :class:`RandomIlluminant` has the options."""

    illuminants: Tensor | None
    table: Tensor

    def __init__(
        self,
        temperature: Range | None,
        tint: Range,
        illuminants: Values | None,
        exposure: Range,
        locus: Locus,
        adaptation: str,
        space: ColorSpace,
    ) -> None:
        super().__init__(space)
        check_choice("adaptation", adaptation, ADAPTATIONS)
        self.adaptation = adaptation
        self._cones = cone_matrices(space, adaptation)
        self.exposure = as_range("exposure, in stops,", exposure, -_MAX_STOPS, _MAX_STOPS)
        self.store("illuminants", None if illuminants is None else _listed(illuminants, space))
        if self.illuminants is not None:
            self.ranges = [(0.0, 1.0), self.exposure]
            return
        if temperature is None:
            temperature, locus = D65_TEMPERATURE, "daylight"
        self.locus = locus
        self.temperature = as_range(
            "temperature, in kelvin,", temperature, MIN_TEMPERATURE, MAX_TEMPERATURE
        )
        self.tint = as_range("tint, in Duv (0.01 is a strong green),", tint, -MAX_TINT, MAX_TINT)
        per_kelvin = (1 / self.temperature[1], 1 / self.temperature[0])
        self.ranges = [per_kelvin, self.tint, self.exposure]
        self.store_constant("table", self._tabulate(locus).float())

    def make_params(self, numbers: Tensor) -> Params:
        """The parameters of the lights for ``numbers (..., len(ranges))``."""
        if self.illuminants is None:
            inverse, tint, exposure = numbers.unbind(-1)
            return {"temperature": inverse.reciprocal(), "tint": tint, "exposure": exposure}
        place, exposure = numbers.unbind(-1)
        lights = pick_rows(
            self.illuminants.to(numbers.device), to_index(place, len(self.illuminants))
        )
        return {"illuminant": unit_light(lights, self.space), "exposure": exposure}

    def matrix(self, params: Params, like: Tensor) -> Tensor:
        """The matrix ``(..., 3, 3)`` that takes a neutral scene to each light."""
        if "illuminant" in params:
            light = unit_luminance(as_float(params["illuminant"], like), self.space)
            to_cones, white = constant(self._cones[0], like), constant(self.space.white, like)
            gains = cone_gains(matvec(to_cones, white), matvec(to_cones, light))
            gains = gains * params["exposure"].exp2().unsqueeze(-1)
        else:
            table = beside(self.table, like)
            drawn = params["temperature"], params["tint"], params["exposure"]
            if self.adaptation == "diagonal":
                return _diagonal_from_table(table, *drawn)
            gains = _gains_from_table(table, *drawn)
        if self.adaptation == "diagonal":
            return diagonal_matrix(gains)
        to_cones, from_cones = constant(self._cones, like).unbind()
        return matmul(from_cones * gains.unsqueeze(-2), to_cones)

    def _tabulate(self, locus: Locus) -> Tensor:
        """Gains times v, and v, as ``(1, 4, tint, mired)``: one lookup stands for the whole locus.

        Both are linear in CIE 1960 uv, so two tints are exact for all.
        """
        kelvin = 1e6 / torch.linspace(*_MIREDS, _COLUMNS, dtype=torch.float64)
        tints = torch.tensor([[-MAX_TINT], [MAX_TINT]], dtype=torch.float64)
        lights = self._responses(temperature_to_xy(kelvin, tints, locus=locus))
        neutral = self._responses(
            temperature_to_xy(kelvin.new_tensor(D65_TEMPERATURE), locus="daylight")
        )
        return (lights / neutral).movedim(-1, 0).unsqueeze(0).contiguous()

    def _responses(self, xy: Tensor) -> Tensor:
        u, v = xy_to_uv(xy).unbind(-1)
        xyz = torch.stack([1.5 * u, v, 2 - 0.5 * u - 5 * v], -1)
        linear = from_xyz(xyz, self.space, "a temperature, unlike illuminants=...,")
        return torch.cat([matvec(constant(self._cones[0], xy), linear), v.unsqueeze(-1)], -1)


def _gains_from_table(table: Tensor, temperature: Tensor, tint: Tensor, exposure: Tensor) -> Tensor:
    """What each light ``(..., 3)`` does to the responses that the adaptation scales."""
    place = as_float(torch.stack([1e6 / temperature, tint], -1), table)
    place = constant(_SHIFT, table).addcmul(place, constant(_SCALE, table))
    found = grid_sample(table, place.view(1, -1, 1, 2), "bilinear", "border", True)
    found = found.reshape(4, place.numel() // 2).T.reshape(*place.shape[:-1], 4)
    return (found[..., :3] / found[..., 3:]).clamp(min=FLOOR) * exposure.exp2().unsqueeze(-1)


@with_kernel(
    "lights.diagonal_from_table",
    mireds=_MIREDS,
    max_tint=MAX_TINT,
    max_stops=_MAX_STOPS,
    floor=FLOOR,
)
def _diagonal_from_table(
    table: Tensor, temperature: Tensor, tint: Tensor, exposure: Tensor
) -> Tensor:
    return diagonal_matrix(_gains_from_table(table, temperature, tint, exposure))


def _named(name: str, space: ColorSpace) -> Tensor:
    xyz = weighting(observer(), light_spectrum(name), VISIBLE).sum(-1)
    return unit_light(from_xyz(xyz, space, "a light's name"), space)


def _listed(illuminants: Values, space: ColorSpace) -> Tensor:
    if isinstance(illuminants, str):
        illuminants = [illuminants]
    if isinstance(illuminants, (list, tuple)):
        illuminants = [_named(x, space) if isinstance(x, str) else x for x in illuminants]
    lights = as_float(illuminants)
    if lights.numel() == 0:
        raise ValueError("illuminants must hold at least one light; got none")
    check_shape("illuminants", lights, 3)
    lights = lights if lights.ndim == 2 else lights.reshape(-1, 3)
    if is_readable(lights) and not (lights.isfinite().all() and (lights.amax(-1) > 0).all()):
        raise ValueError("illuminants must be finite linear colours that are not black")
    return lights


class RandomIlluminant(RandomLayer):
    """Put a neutral scene under a random light, in linear values, at the same luminance of white.

    A range is a pair, or one number to fix it. A draw holds ``"temperature"`` and ``"tint"`` (or
    ``"illuminant"``) and ``"exposure"``.

    Args:
        temperature: Kelvin, drawn uniformly in mireds. None leaves only the tint.
        tint: The distance from the locus (Duv); positive is green.
        illuminants: Lights ``(N, 3)`` to draw from instead, linear, in the image's primaries; or
            CIE names, such as ``["FL2", "LED-B3"]``.
        locus: On ``"daylight"`` 6504 K changes nothing, and lights below 3200 K are Planckian.
        adaptation: ``"diagonal"`` scales the image's own channels; the others scale cone responses.
        exposure: A change of brightness, in stops.
        p: The chance that an image is changed.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        space: What the image's values mean.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        keep_white: Leave blown-out pixels white.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> gray = torch.full((3, 1, 1), 128, dtype=torch.uint8)
        >>> RandomIlluminant(3200, tint=0)(gray).flatten().tolist()
        [162, 120, 75]
    """

    def __init__(
        self,
        temperature: Range | None = TEMPERATURE,
        *,
        tint: Range = TINT,
        illuminants: Values | None = None,
        locus: Locus = "daylight",
        adaptation: Adaptation = "diagonal",
        exposure: Range = 0.0,
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space = "srgb",
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
    ) -> None:
        space = get_space(space)
        lights = Lights(temperature, tint, illuminants, exposure, locus, adaptation, space)
        super().__init__(
            lights.ranges,
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.lights, self.clip, self.keep_white = lights, clip, keep_white

    def _make_params(self, numbers: Tensor) -> Params:
        return self.lights.make_params(numbers)

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        image, space = check_image(image, self.space), self.space
        pixel_map = PixelMap(as_float(self.lights.matrix(params, image), image))
        return apply_pixel_map(image, pixel_map, space, space, self.clip, self.keep_white)
