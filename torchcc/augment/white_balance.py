"""A camera whose white balance is wrong."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.augment.base import Params, RandomLayer, Range, as_range
from torchcc.augment.illuminant import Lights
from torchcc.colorimetry.temperature import D65_TEMPERATURE
from torchcc.colorimetry.tone import check_photographic
from torchcc.core.algebra import diagonal, eye, matmul, matvec
from torchcc.core.images import check_image
from torchcc.core.padding import Padding
from torchcc.core.pixels import PixelMap, apply_pixel_map
from torchcc.core.spaces import SPACES, ColorSpace, Matrix, Space, conversion, get_space
from torchcc.core.tensors import as_float, constant, shared

TEMPERATURE, TINT, SENSOR = (2500.0, 20000.0), (-0.01, 0.01), (0.4, 1.1)
_CAMERA_OPTIONS = ("sensor", "shoulder", "lamp")

# training/camera_model.py fits the next three.
# From linear sRGB to balanced raw values: the mean of 48 measured cameras. Each row sums to 1.
CAMERA: Matrix = ((0.59, 0.29, 0.12), (0.08, 0.70, 0.22), (0.02, 0.22, 0.76))

# The next two are fitted to Munsell chips, as the mean over measured cameras. Another black body
# or daylight acts as gains on these channels: they are the eigenvectors of its change.
RELIT: Matrix = ((0.74, 0.17, 0.09), (-0.06, 1.06, 0.00), (-0.01, 0.14, 0.87))

# What a halophosphate tube (CIE FL2) and a triphosphor one (FL10) add to linear sRGB, beside a
# black body of their colour. Rows sum to 0, so grays stay. White LEDs lie between these and none.
PHOSPHORS = (
    (-0.14, 0.18, -0.04, 0.08, 0.02, -0.10, -0.01, -0.09, 0.10),
    (-0.02, 0.01, 0.01, 0.01, 0.10, -0.11, 0.02, -0.12, 0.10),
)
# Warmer tubes add more, and a light this far from neutral adds it once. That is about half of what
# real tubes do: on validation, more cost a detector accuracy on clean images and gained none.
_PHOSPHOR_MIREDS = 200.0
_WARMEST_TUBE = 2400.0
ANY_PHOSPHORS = ((0.0, 1.0),) * len(PHOSPHORS)
_TUBES = (_WARMEST_TUBE, D65_TEMPERATURE, _PHOSPHOR_MIREDS)
LAMP_MODEL = sum((*CAMERA, *RELIT, *PHOSPHORS), _TUBES)  # all of that, for a kernel


class RandomWhiteBalance(RandomLayer):
    """Show a rightly balanced photograph as a camera set for daylight would under another light.

    The light scales a sensor's values beneath a tone curve, so highlights lose their cast on the
    way to white and blown ones stay white. ``WhiteBalance()`` removes such a cast. A range is a
    pair, or one number to fix it. A draw holds the six of them under their own names, and the
    lamp's amounts of two ``"phosphors"``, each from 0 to 1.

    Args:
        temperature: Kelvin, drawn uniformly in mireds. 6504 is neutral; None leaves only the tint.
        tint: The distance from the locus (Duv); positive is green.
        exposure: A change of exposure in stops, made before the tone curve.
        sensor: Where the gains act, from 0 for sRGB's own channels to 1 for a typical sensor's.
        shoulder: How much the tone curve compresses highlights, from 0 for not at all to 0.95.
        lamp: From 0, where only the camera's gains are wrong, to 1, where a lamp also shifts the
            colours of surfaces against each other, as filaments, tubes and LEDs do.
        p: The chance that an image is changed.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        space: ``"srgb"``, ``"display-p3"``, or ``"linear"`` for a decoded photograph.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> grays = torch.tensor([128, 255], dtype=torch.uint8).expand(3, 1, 2)
        >>> RandomWhiteBalance(3200, tint=0, exposure=0, shoulder=0.8)(grays)[:, 0].T.tolist()
        [[154, 121, 80], [255, 255, 255]]
    """

    def __init__(
        self,
        temperature: Range | None = TEMPERATURE,
        *,
        tint: Range = TINT,
        exposure: Range = (-0.4, 0.6),
        sensor: Range = SENSOR,
        shoulder: Range = (0.0, 0.9),
        lamp: Range = (0.0, 1.0),
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space = "srgb",
        clip: bool | None = None,
        padding: Padding = None,
    ) -> None:
        space, srgb = get_space(space), SPACES["linear"]
        check_photographic("RandomWhiteBalance", space)
        lights = Lights(temperature, tint, None, exposure, "daylight", "diagonal", srgb)
        camera = as_range("sensor", sensor, 0.0, 1.5), as_range("shoulder", shoulder, 0.0, 0.95)
        ranges = [*lights.ranges, *camera, as_range("lamp", lamp, 0.0, 1.0), *ANY_PHOSPHORS]
        super().__init__(
            ranges,
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.lights, self.clip = lights, clip

    def _make_params(self, numbers: Tensor) -> Params:
        light, camera, phosphors = numbers.split((3, 3, 2), -1)
        named = dict(zip(_CAMERA_OPTIONS, camera.unbind(-1), strict=True))
        return self.lights.make_params(light) | named | {"phosphors": phosphors}

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        image = check_image(image, self.space)
        matrix = lamp_matrix(self.lights, params, self.space, image)
        pixel_map = PixelMap(matrix, shoulder=as_float(params["shoulder"], image))
        return apply_pixel_map(image, pixel_map, self.space, self.space, self.clip, True)

    def extra_repr(self) -> str:
        ranges = (f"{name}={self._range(3 + i)}" for i, name in enumerate(_CAMERA_OPTIONS))
        return ", ".join([super().extra_repr(), *ranges])


def lamp_matrix(lights: Lights, params: Params, space: ColorSpace, like: Tensor) -> Tensor:
    """What a drawn light, ``sensor``, ``lamp`` and ``phosphors`` do to linear values."""
    light, identity = diagonal(lights.matrix(params, like)), eye(like)
    share, lamp = (as_float(params[key], like)[..., None, None] for key in ("sensor", "lamp"))
    to_sensor = identity.lerp(constant(CAMERA, like), share)
    to_sensor = to_sensor.lerp(constant(RELIT, like), lamp)
    # It is never near singular, so its inverse needs none of the usual guards.
    cofactors = torch.linalg.cross(to_sensor.roll(-1, -2), to_sensor.roll(1, -2))
    from_sensor = (cofactors / (to_sensor * cofactors).sum(-1, keepdim=True)).transpose(-2, -1)
    change = matmul(from_sensor * matvec(to_sensor, light - 1).unsqueeze(-2), to_sensor)
    change = change + matmul(identity + change, lamp * _phosphor_shift(params, like))
    if space.to_xyz != SPACES["linear"].to_xyz:
        to_srgb, from_srgb = shared(_conversions, like, space, change.dtype).unbind()
        change = matmul(from_srgb, matmul(change, to_srgb))
    return identity + change


def _conversions(space: ColorSpace, dtype: torch.dtype, device: torch.device) -> Tensor:
    """To linear sRGB, and back."""
    srgb = SPACES["linear"]
    return torch.tensor(
        [conversion(space, srgb), conversion(srgb, space)], dtype=dtype, device=device
    )


def _phosphor_shift(params: Params, like: Tensor) -> Tensor:
    """What each drawn lamp adds to linear sRGB, as ``(..., 3, 3)``. Cool lights are daylight."""
    mireds = 1e6 / as_float(params["temperature"], like).clamp(_WARMEST_TUBE, D65_TEMPERATURE)
    mireds = mireds - 1e6 / D65_TEMPERATURE
    amounts = as_float(params["phosphors"], like) * (mireds / _PHOSPHOR_MIREDS).unsqueeze(-1)
    return (amounts.unsqueeze(-1) * constant(PHOSPHORS, like)).sum(-2).unflatten(-1, (3, 3))
