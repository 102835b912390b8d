"""One image's light, described for a person."""

from __future__ import annotations

from typing import NamedTuple

import torch

from torchcc.colorimetry.temperature import illuminant_to_temperature
from torchcc.core.encoding import to_float
from torchcc.estimators.base import Estimator
from torchcc.estimators.confidence import color_variety
from torchcc.io.image import ImageFile

_WHITE_TINT = 0.05  # further from the locus, the CIE defines no temperature


class Reading(NamedTuple):
    """A light's linear ``rgb``, kelvin and Duv, with None for whatever cannot be told."""

    rgb: list[float]
    temperature: float | None
    tint: float | None
    confidence: float | None
    one_color: bool


@torch.no_grad()
def read_light(image: ImageFile, estimator: Estimator) -> Reading:
    """What ``estimator`` makes of ``image``. Transparent pixels do not vote."""
    mask = None if image.alpha is None else to_float(image.alpha)
    light, confidence = estimator.estimate(image.pixels, mask)
    temperature = tint = None
    if image.space.to_xyz is not None:
        kelvin, duv = illuminant_to_temperature(light, space=image.space)
        tint = round(float(duv), 4)
        temperature = round(float(kelvin), 0) if abs(tint) <= _WHITE_TINT else None
    return Reading(
        [round(value, 4) for value in light.tolist()],
        temperature,
        tint,
        None if confidence is None else round(float(confidence), 3),
        bool(color_variety(image.pixels, space=image.space, mask=mask) == 0),
    )
