"""What a sensor would record of common surfaces under Planckian lights."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchcc.colorimetry import tables
from torchcc.colorimetry.adaptation import BRADFORD
from torchcc.colorimetry.chromaticity import unit_light
from torchcc.colorimetry.lights import planck_spectrum
from torchcc.colorimetry.spectra import VISIBLE, Spectra, as_spectra
from torchcc.core.algebra import TINY, diagonal_matrix, inverse, lstsq, matmul, matvec
from torchcc.core.layer import Domains
from torchcc.core.pixels import mix
from torchcc.core.spaces import D65, SPACES, ColorSpace, Matrix, Space, compose, get_space
from torchcc.core.tensors import (
    Values,
    as_float,
    constant,
    constant_result,
    is_readable,
    no_autocast,
    shared,
    work_dtype,
)
from torchcc.estimators.method import Method

Sensitivities: TypeAlias = "Spectra | Values | None"

_WHITE = 6500.0


class Sensor(NamedTuple):
    """Sensitivities ``curves (3, 31)``, scaled so that 6500 K reads 1, 1, 1.

    ``matrix`` takes the linear values of ``space`` to this sensor's.
    """

    curves: Tensor
    matrix: Tensor
    space: ColorSpace

    def read(self, pixels: Tensor) -> Tensor:
        """An image's linear ``pixels (..., 3, h, w)`` as this sensor's."""
        return mix(pixels, self.matrix).clamp(min=0.0)

    def illuminant(self, light: Tensor) -> Tensor:
        """This sensor's ``light (..., 3)`` as an illuminant of the image."""
        return unit_light(matvec(inverse(self.matrix), light), self.space)

    def whites(self, mireds: tuple[float, ...]) -> Tensor:
        """The colours ``(M, 3)`` of Planckian lights, at green 1."""
        return self._weights(mireds).sum(-1)

    def surfaces(self, mireds: tuple[float, ...]) -> Tensor:
        """The colours ``(M, 3, S)`` of common surfaces under those lights."""
        with no_autocast(self.curves):
            reflectances = constant(_constant_reflectances(), self.curves)
            return self._weights(mireds) @ reflectances.transpose(-2, -1)

    def _weights(self, mireds: tuple[float, ...]) -> Tensor:
        power = planck_spectrum(1e6 / constant(mireds, self.curves), VISIBLE).values
        weights = self.curves * power.unsqueeze(-2)
        return weights / weights[:, 1:2].sum(-1, keepdim=True)


def observer_curves(like: Tensor) -> Tensor:
    """The CIE observer ``(3, L)`` as a constant beside ``like``."""
    return shared(_observer, like, work_dtype(like))


def _observer(dtype: torch.dtype, device: torch.device) -> Tensor:
    return tables.observer().resample(VISIBLE).values.to(device, dtype)


def get_sensor(space: ColorSpace, sensitivities: Sensitivities, like: Tensor) -> Sensor:
    """The given sensor, whose values the image holds, or else one that XYZ converts to."""
    curves = as_curves(space, sensitivities)
    if curves is None:
        assert space.to_xyz is not None
        observer = observer_curves(like)
        # Bradford's cones are about as narrow as a camera's filters, and stand in for them.
        curves = matmul(constant(BRADFORD, like), observer)
        matrix = constant(compose(BRADFORD, space.to_xyz), like)
    else:
        curves, matrix = _placed(curves, like), diagonal_matrix(constant((1.0, 1.0, 1.0), like))
    white = matvec(curves, planck_spectrum(constant(_WHITE, like), VISIBLE).values).unsqueeze(-1)
    return Sensor(curves / white, matrix * (white[1] / white), space)


def _placed(curves: Tensor, like: Tensor) -> Tensor:
    """A user's curves beside ``like``. Those on the host are copied once, and known by value."""
    if curves.device == like.device or not is_readable(curves) or curves.requires_grad:
        return as_float(curves, like)
    return constant(tuple(map(tuple, curves.tolist())), like)


def as_curves(space: ColorSpace, sensitivities: Sensitivities) -> Tensor | None:
    """Sensitivities as ``(3, 31)``; None is allowed only for a space with known primaries."""
    if sensitivities is None:
        if space.to_xyz is None:
            raise ValueError(
                f"this estimator needs XYZ or a sensor's spectra, but space {space.name!r} has "
                "neither; pass space=ColorSpace.from_camera(xyz_to_camera), or sensitivities="
            )
        return None
    curves = as_spectra("sensitivities", sensitivities).resample(VISIBLE).values
    if curves.shape[:-1] != (3,):
        raise ValueError(
            f"sensitivities must be three spectra, red first; got shape {tuple(curves.shape)}"
        )
    return curves


def camera_space(sensitivities: Spectra | Values) -> ColorSpace:
    """The linear space of a camera, from its three spectral sensitivities.

    The matrix is the least-squares fit from XYZ over common surfaces under Planckian lights of
    2850 to 10000 K, in which the lights themselves count for half.

    Example:
        >>> from torchcc.colorimetry.tables import observer
        >>> [round(value, 2) for value in camera_space(observer()).white]
        [0.95, 1.0, 1.09]
    """
    curves = as_curves(SPACES["camera"], sensitivities)
    assert curves is not None
    both = torch.cat([tables.observer().resample(VISIBLE).values, curves.detach().cpu()]).double()
    power = planck_spectrum(1e6 / torch.arange(100.0, 351.0, 50.0), VISIBLE).values.double()
    power = power / (power @ both[1]).unsqueeze(-1)
    surfaces = both.new_tensor(_reflectances())
    white = torch.ones_like(surfaces[:1]) * surfaces.square().mean(-1).sum().sqrt()
    xyz, camera = ((power.unsqueeze(1) * torch.cat([surfaces, white])) @ both.T).chunk(2, -1)
    matrix = lstsq(xyz.flatten(0, 1), camera.flatten(0, 1)).T
    return ColorSpace.from_camera(
        matrix / (matrix[1] @ matrix.new_tensor(D65)).abs().clamp(min=TINY)
    )


def log_chroma(colors: Tensor, dim: int) -> Tensor:
    """``log(r / g)`` and ``log(b / g)`` of colours whose channels lie along ``dim``."""
    floor = (1e-3 * colors.sum(dim, keepdim=True)).clamp(min=1e-12)
    red, green, blue = torch.maximum(colors, floor).log().unbind(dim)
    return torch.stack([red - green, blue - green], dim)


def posterior(scores: Tensor, whites: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of ``whites (M, 3)`` under ``softmax(scores)``, and their variance in log chroma."""
    odds, chroma = scores.softmax(-1).unsqueeze(-1), log_chroma(whites, -1)
    mean = (odds * chroma).sum(-2, keepdim=True)
    red, blue = mean.squeeze(-2).exp().unbind(-1)
    light = torch.stack([red, torch.ones_like(red), blue], -1)
    return light, (odds * (chroma - mean).square()).sum((-2, -1))


class SensorMethod(Method):
    """A method for a space with known primaries, or for a sensor's ``sensitivities``."""

    stored = ("sensitivities",)

    def domains(self) -> Domains:
        return {"sensitivities": (0.0, torch.inf)}

    def __init__(
        self, *, space: Space = "srgb", sensitivities: Sensitivities = None, **options: Any
    ) -> None:
        curves = as_curves(get_space(space), sensitivities)
        super().__init__(space=space, sensitivities=curves, **options)


@constant_result
def _constant_reflectances() -> Matrix:
    return _reflectances()


@functools.cache
def _reflectances() -> Matrix:
    """The 99 samples of CIE 224:2017, which span real objects, and the 24 of the ColorChecker."""
    colour = tables.colour_science()
    samples = colour.quality.cfi2017.load_TCS_CIE2017(colour.SpectralShape(380, 780, 5))
    chart = colour.SDS_COLOURCHECKERS["BabelColor Average"].values()
    nm = np.array(VISIBLE)
    rows = [*samples[nm].T, *(patch[nm] for patch in chart)]
    return tuple(tuple(row.tolist()) for row in rows)
