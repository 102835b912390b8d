"""From a light to a pixel map: the step that every white balance layer takes.

An adaptation is a module that is called with ``light (..., 3)``, linear and at any scale, a
``target`` like it or None for the space's white, and ``strength``. It returns a ``PixelMap`` from
the linear values of its space to the same.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry import tables
from torchcc.colorimetry.adaptation import (
    FLOOR,
    adapt,
    cone_gains,
    cone_matrices,
    unit_whites,
    weaken,
)
from torchcc.colorimetry.chromaticity import to_xyz, xyz_to_xy
from torchcc.colorimetry.lights import DAYLIGHT_RANGE, daylight_weights, planck_spectrum
from torchcc.colorimetry.spectra import Spectra, interpolation
from torchcc.colorimetry.temperature import xy_to_temperature
from torchcc.colorimetry.tone import SHOULDER, check_photographic, tone_matrix
from torchcc.core.algebra import eye, matmul, matvec
from torchcc.core.layer import Layer
from torchcc.core.pixels import PixelMap
from torchcc.core.spaces import SPACES, ColorSpace, xyz_matrices
from torchcc.core.tensors import Values, as_float, constant
from torchcc.kernels.dispatch import with_kernel
from torchcc.spectral.linear_model import affine_map, as_basis
from torchcc.spectral.rendering import system_matrix

LINEAR_MODEL = "linear-model"

_GRID = tuple(float(nm) for nm in range(380, 781, 10))
_DAYLIGHT_MIRED = 1e6 / DAYLIGHT_RANGE[0]
_PLANCK_MIRED = 312.5
_MIREDS = (1.0, 600.0)  # warmer light has too little blue to solve for three weights


class LinearModel(Layer):
    """The adaptation that relights a linear model of reflectance, which is an affine map.

    A white stands for the light of its temperature: CIE daylight from 4000 K up, Planckian below
    3200 K and a mixture between. Bradford's transform covers what is left, its tint. Incomplete
    adaptation aims at the light whose mired lies that far from the source to the target.
    """

    responses: Tensor
    daylight: Tensor

    def __init__(self, basis: Spectra | None, space: ColorSpace) -> None:
        super().__init__(space)
        xyz_matrices(space, f"adaptation {LINEAR_MODEL!r}, unlike 'diagonal',")
        model = as_basis(basis)
        if model.values.ndim != 2:
            raise ValueError(f"expected one basis (4, L); got {tuple(model.values.shape)}")
        system_matrix(wavelengths=model.wavelengths)  # refuses a basis too narrow for colour
        rows = model.values @ interpolation(model.wavelengths, _GRID, model.values).T
        rows = torch.cat([rows, torch.ones_like(rows[:1])])
        observer = as_float(tables.observer().resample(_GRID).values, rows)
        self.store("responses", observer.unsqueeze(1) * rows)  # XYZ, basis and white, wavelength
        self.store("daylight", as_float(tables.daylight_basis().resample(_GRID).values, rows))
        self._cones = cone_matrices(space, "bradford")
        self._bradford = cone_matrices(SPACES["xyz"], "bradford")[0]

    def forward(self, light: Tensor, target: Tensor | None, strength: Values) -> PixelMap:
        strength = as_float(strength, light)
        to_cones, from_cones = constant(self._cones, light).unbind()
        whites = torch.stack(torch.broadcast_tensors(*unit_whites(light, target, self.space)), -2)
        kelvin, _ = xy_to_temperature(xyz_to_xy(to_xyz(whites, self.space)), locus="daylight")
        mireds = (1e6 / kelvin).clamp(*_MIREDS)
        cones = self._cone_responses(mireds)
        tints = cone_gains(cones[..., 4], matvec(to_cones, whites)).clamp(min=FLOOR)

        (start, end), (tint, final) = mireds.unbind(-1), tints.unbind(-2)
        mired = (start + strength * (end - start)).clamp(*_MIREDS)
        before = cones[..., 0, :, :4] * tint.unsqueeze(-1)
        tint = tint * (final / tint) ** strength.unsqueeze(-1)
        matrix, offset = affine_map(before, self._cone_responses(mired)[..., :4] * tint[..., None])
        step = matmul(from_cones, matmul(matrix - eye(matrix), to_cones))
        return PixelMap(eye(step) + step, matvec(from_cones, offset))

    def _cone_responses(self, mired: Tensor) -> Tensor:
        """Of the basis and of white ``(..., 3, 5)``, under each light at unit luminance."""
        kelvin = 1e6 / mired
        day = matvec(as_float(self.daylight, mired).T, daylight_weights(kelvin))
        warmth = ((mired - _DAYLIGHT_MIRED) / (_PLANCK_MIRED - _DAYLIGHT_MIRED)).clamp(0.0, 1.0)
        light = day + warmth.unsqueeze(-1) * (planck_spectrum(kelvin, _GRID).values - day)
        xyz = matvec(as_float(self.responses, mired), light.unsqueeze(-2))
        return matmul(constant(self._bradford, xyz), xyz / xyz[..., 1:2, 4:])


TONE = "tone"

_ABOVE_FLOORS = 0.06  # a light with no channel below this share of its largest meets no floor


def make_adaptation(name: str, space: ColorSpace, basis: Spectra | None = None) -> Layer:
    """The module for one of ``BALANCE_ADAPTATIONS``."""
    if name == LINEAR_MODEL:
        return LinearModel(basis, space)
    if basis is not None:
        raise ValueError(f"a basis is for adaptation {LINEAR_MODEL!r}; got {name!r}")
    return Tone(space) if name == TONE else ConeScaling(name, space)


class Tone(Layer):
    """Gains on a typical sensor's responses, beneath a camera's tone curve."""

    def __init__(self, space: ColorSpace) -> None:
        super().__init__(space)
        check_photographic(f"adaptation {TONE!r}", space)

    def forward(self, light: Tensor, target: Tensor | None, strength: Values) -> PixelMap:
        matrix = weaken(tone_matrix(light, target, self.space), strength)
        return PixelMap(matrix, shoulder=SHOULDER)


class ConeScaling(Layer):
    """Von Kries adaptation: a gain for each cone response, or for each of the image's channels."""

    def __init__(self, method: str, space: ColorSpace) -> None:
        super().__init__(space)
        cone_matrices(space, method)  # refuses a space whose primaries the method cannot do without
        self.method = method

    def forward(self, light: Tensor, target: Tensor | None, strength: Values) -> PixelMap:
        if self.method == "diagonal" and target is None:
            matrix = _diagonal_to_white(light, self.space)
        else:
            matrix = adapt(*unit_whites(light, target, self.space), self.space, self.method)
        return PixelMap(weaken(matrix, strength))


@with_kernel("lights.diagonal_to_white", least_share=_ABOVE_FLOORS)
def _diagonal_to_white(light: Tensor, space: ColorSpace) -> Tensor:
    return adapt(*unit_whites(light, None, space), space, "diagonal")
