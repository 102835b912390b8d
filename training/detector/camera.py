"""A camera locked to daylight balance, photographing reflectances under another light."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry import tables
from torchcc.colorimetry.spectra import VISIBLE, Spectra, weighting
from torchcc.core.encoding import decode, encode, from_float, to_float
from torchcc.core.spaces import SPACES

PROJECTIONS = 20


def lamp(name: str) -> Spectra:
    """A CIE light, or one of the measured lamps in colour-science's ``SDS_LIGHT_SOURCES``."""
    measured = tables.colour_science().SDS_LIGHT_SOURCES
    if name not in measured:
        return tables.light_spectrum(name)
    return Spectra(measured[name].values, measured[name].wavelengths).to(torch.float32)


class Camera:
    """Sensor, daylight gains, clipping, colour matrix, clipping, sRGB curve, 8 bits.

    Exposure keeps the green response to white the same under every light. The colour matrix is
    fitted on ``surfaces`` under D65, and keeps white.
    """

    def __init__(self, sensitivities: Spectra, surfaces: Spectra) -> None:
        self.sensitivities = sensitivities.to(torch.float32)
        daylight = tables.light_spectrum("D65")
        self.gains = 1 / weighting(self.sensitivities, daylight, VISIBLE).sum(-1, keepdim=True)
        eye = weighting(tables.observer(), daylight, VISIBLE)
        eye = torch.tensor(SPACES["srgb"].from_xyz) @ eye / eye[1].sum()
        known = surfaces.resample(VISIBLE).values.float()
        sensor = self._sensor(daylight)
        matrix = torch.linalg.lstsq(known @ sensor.T, known @ eye.T).solution.T
        self.matrix = matrix / matrix.sum(-1, keepdim=True)
        self._system = self.matrix @ sensor
        prior = (known.T @ known).double() @ self._system.T.double()
        self._inverse = (prior @ torch.linalg.inv(self._system.double() @ prior)).float()

    def shoot(self, reflectances: Tensor, light: Spectra) -> Tensor:
        """The uint8 sRGB image ``(3, H, W)`` of ``reflectances (H, W, L)``."""
        balanced = (reflectances @ self._sensor(light).T).clamp(0.0, 1.0)
        linear = (balanced @ self.matrix.T).clamp(0.0, 1.0)
        return from_float(encode(linear), torch.uint8).permute(2, 0, 1).contiguous()

    def reflectances(self, image: Tensor) -> Tensor:
        """Smooth, non-negative reflectances ``(H, W, L)`` that give this sRGB image under D65.

        Projecting in turn onto the right colour and onto non-negative values makes this nonlinear,
        so the change to another light is no matrix, which torchcc's layers could undo exactly.
        """
        wanted = decode(to_float(image)).permute(1, 2, 0)
        found = wanted @ self._inverse.T
        negative = found.amin(-1) < 0
        part, color = found[negative].clamp(min=0.0), wanted[negative]
        for _ in range(PROJECTIONS):
            part = (part + (color - part @ self._system.T) @ self._inverse.T).clamp(min=0.0)
        found[negative] = part
        return found

    def _sensor(self, light: Spectra) -> Tensor:
        weights = self.gains * weighting(self.sensitivities, light, VISIBLE)
        return weights / weights[1].sum()
