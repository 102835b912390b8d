"""Adaptation for finished photographs, which undoes a camera's steps before it changes the gains.

A camera balances its sensor's values, and only then applies its colour matrix and a tone curve
that compresses highlights. So the pixel pass opens that shoulder, scales the responses of a typical
sensor, and closes the shoulder again. The constants are near the best fit to simulated cameras and
to real Camera Raw renderings, none of which is tested on: see ``training/camera_model.py``.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import LEAST_LUMINANCE, unit_luminance
from torchcc.core.algebra import eye, matmul, matvec
from torchcc.core.encoding import open_shoulder
from torchcc.core.spaces import SPACES, ColorSpace, Matrix, as_matrix, compose, conversion
from torchcc.core.tensors import constant
from torchcc.kernels.dispatch import with_kernel

SHOULDER = 0.8

# From linear sRGB to the sensor, and back. Each row sums to 1, so gray stays gray.
TO_SENSOR: Matrix = ((0.78, 0.19, 0.03), (0.05, 0.86, 0.09), (0.01, 0.09, 0.90))
FROM_SENSOR = as_matrix("TO_SENSOR", np.linalg.inv(TO_SENSOR))

# Under a tone curve a gray's colour depends on its level. A light is the colour of a gray that has
# this luminance in the photograph.
MIDDLE_GRAY = 0.2

# No response counts as less than this share of the largest, which bounds the ratio of two gains.
WEAKEST = 1 / 8

# The blend of responses that stays as it is. Most cameras hold green, and some hold luminance.
EXPOSURE = (0.0625, 0.9375, 0.0)


def suits_photographs(space: ColorSpace) -> bool:
    """Whether finished photographs are stored in ``space``: RGB of known primaries, balanced."""
    return space.to_xyz is not None and not space.is_camera and space.white == (1.0, 1.0, 1.0)


def check_photographic(what: str, space: ColorSpace) -> None:
    """Refuse a space that does not suit photographs."""
    if not suits_photographs(space):
        raise ValueError(
            f'{what} is for finished photographs, in a space such as "srgb"; got {space.name!r}. '
            "Convert the image, or use a method for linear images"
        )


def sensor_matrices(space: ColorSpace) -> tuple[Matrix, Matrix]:
    """The matrices from the linear values of ``space`` to the sensor's responses, and back."""
    srgb = SPACES["linear"]
    return compose(TO_SENSOR, conversion(space, srgb)), compose(
        conversion(srgb, space), FROM_SENSOR
    )


def responses(light: Tensor, space: ColorSpace) -> Tensor:
    """The sensor's responses ``(..., 3)`` to a light, at a fixed exposure. White gives ones."""
    gray = open_shoulder(MIDDLE_GRAY * unit_luminance(light, space), SHOULDER)
    # Measured from green, so that rounding cannot tint a neutral light.
    green = gray[..., 1:2]
    found = green + matvec(constant(sensor_matrices(space)[0], light), gray - green)
    found = torch.maximum(found, WEAKEST * found.amax(-1, keepdim=True))
    green = found[..., 1:2]
    return found / (green + ((found - green) * constant(EXPOSURE, light)).sum(-1, keepdim=True))


@with_kernel(
    "lights.tone_matrix",
    sensor_matrices=sensor_matrices,
    numbers=(SHOULDER, MIDDLE_GRAY, WEAKEST, LEAST_LUMINANCE),
    exposure=EXPOSURE,
)
def tone_matrix(source: Tensor, target: Tensor | None, space: ColorSpace) -> Tensor:
    """The matrix ``(..., 3, 3)`` on opened values that takes one light to another, or to white."""
    to_sensor, from_sensor = (constant(matrix, source) for matrix in sensor_matrices(space))
    gains = (1.0 if target is None else responses(target, space)) / responses(source, space)
    return eye(source) + matmul(from_sensor * (gains - 1).unsqueeze(-2), to_sensor)
