"""Fit the typical camera of ``"tone"`` and of the lamps: ``python -m training.camera_model DATA``.

It prints each fit beside the package's constant. Those are rounded, and stay as they were
released: the shipped weights and users' models were trained with them.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import torch
from torch import Tensor

from torchcc.augment import white_balance as lamps
from torchcc.colorimetry import tone
from torchcc.colorimetry.lab import to_lab
from torchcc.colorimetry.lights import as_light, planck_spectrum
from torchcc.colorimetry.spectra import VISIBLE, Spectra, weighting
from torchcc.core.encoding import close_shoulder, open_shoulder
from torchcc.functional import render
from torchcc.io import read_spectra
from torchcc.metrics import ciede2000
from training.photo.casts import CAMERA, MAPPED, draw_batch
from training.photo.sources import TEST_CAMERAS, load_sources

KELVINS = (2500.0, 3200.0)
TUBES = ("FL2", "FL10")


def _with_rows_of_one(matrix: Tensor) -> Tensor:
    return matrix / matrix.sum(-1, keepdim=True)


class Cameras:
    """The measured cameras that no test uses, looking at Munsell chips."""

    def __init__(self, data: Path) -> None:
        paths = sorted((data / "spectra/cameras").glob("*.json"))
        self.sensors = [read_spectra(x) for x in paths if not x.name.startswith(TEST_CAMERAS)]
        chips = read_spectra(data / "spectra/munsell.csv").resample(VISIBLE)
        self.chips, self.truth = chips.values, render(chips, "D65", space="linear").float()
        self.to_raw = _with_rows_of_one((self.truth.pinverse() @ self.raw(as_light("D65"))).mT)

    def raw(self, light: Spectra) -> Tensor:
        """Each camera's values ``(cameras, chips, 3)``, balanced for the light."""
        systems = torch.stack([weighting(sensor, light, VISIBLE) for sensor in self.sensors])
        return self.chips @ _with_rows_of_one(systems.float()).mT

    def change(self, light: Spectra) -> Tensor:
        """The mean matrix from a daylight picture to one under the light, as set for daylight."""
        gains = [
            weighting(sensor, light, VISIBLE).sum(-1)
            / weighting(sensor, as_light("D65"), VISIBLE).sum(-1)
            for sensor in self.sensors
        ]
        cast = torch.stack([x / x[1] for x in gains]).float().unsqueeze(1)
        seen = (self.raw(light) * cast) @ self.to_raw.inverse().mT
        return (self.truth.pinverse() @ seen).mT.mean(0)


def relit_channels(cameras: Cameras) -> Tensor:
    """The channels on which a black body acts as gains: the left eigenvectors of its change."""
    found = []
    for kelvin in KELVINS:
        values, vectors = torch.linalg.eig(cameras.change(planck_spectrum(kelvin)).T)
        found.append(_with_rows_of_one(vectors.real.T[values.real.argsort(descending=True)]))
    return torch.stack(found).mean(0)


def phosphors(cameras: Cameras) -> Tensor:
    """What each tube adds to linear sRGB, beyond gains on those channels for its own colour."""
    channels, found = relit_channels(cameras), []
    for name in TUBES:
        change = cameras.change(as_light(name))
        gains = channels.inverse() @ torch.diag(channels @ change.sum(1)) @ channels
        found.append((gains.inverse() @ change - torch.eye(3)).flatten())
    return torch.stack(found)


def fit_tone(data: Path, steps: int) -> tuple[dict[str, Tensor], float, float]:
    """The constants with which the true light best undoes simulated and Camera Raw's casts.

    With them come the mean CIEDE2000 on further views, of the package's constants and of these.
    """
    torch.manual_seed(0)
    sources, _ = load_sources(data)
    shares = tuple(float(kind in (CAMERA, MAPPED)) for kind in range(4))
    shipped = torch.tensor(tone.TO_SENSOR), torch.tensor(tone.SHOULDER), torch.tensor(tone.EXPOSURE)

    def error(sensor: Tensor, shoulder: Tensor, exposure: Tensor, views: int) -> Tensor:
        batch, sensor = draw_batch(sources, views, views, shares), _with_rows_of_one(sensor)
        responses = open_shoulder(batch.lights, shoulder) @ sensor.T
        responses = responses.maximum(tone.WEAKEST * responses.amax(1, keepdim=True))
        gains = (responses @ (exposure / exposure.sum())).unsqueeze(1) / responses
        matrix = sensor.inverse() @ (gains.unsqueeze(2) * sensor)
        result = close_shoulder(matrix @ open_shoulder(batch.wrong, shoulder), shoulder)
        labs = (to_lab(x.clamp(0.0, 1.0).mT, space="linear") for x in (result, batch.right))
        return (ciede2000(*labs) * batch.counted).sum() / batch.counted.sum()

    fitted = [x.requires_grad_() for x in (torch.eye(3), torch.tensor(0.5), torch.ones(3) / 3)]
    optimizer = torch.optim.Adam(fitted)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        error(fitted[0], fitted[1], fitted[2], 32).backward()
        optimizer.step()
        schedule.step()
        fitted[1].data.clamp_(0.0, 0.95)
    sensor, shoulder, exposure = (x.detach() for x in fitted)
    errors = []
    for constants in (shipped, (sensor, shoulder, exposure)):
        torch.manual_seed(1)
        errors.append(float(error(*constants, 512)))
    found = {"TO_SENSOR": _with_rows_of_one(sensor), "SHOULDER": shoulder}
    return found | {"EXPOSURE": exposure / exposure.sum()}, errors[0], errors[1]


def fit_lamps(data: Path) -> dict[str, Tensor]:
    cameras = Cameras(data)
    found = cameras.to_raw.mean(0), relit_channels(cameras), phosphors(cameras)
    return dict(zip(("CAMERA", "RELIT", "PHOSPHORS"), found, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--steps", type=int, default=400)
    options = parser.parse_args()
    of_tone, shipped, fitted = fit_tone(options.data, options.steps)
    for module, found in ((lamps, fit_lamps(options.data)), (tone, of_tone)):
        for name, value in found.items():
            print(f"{name}\n  package: {getattr(module, name)}")
            print(f"  fitted:  {value.double().round(decimals=2).tolist()}")
    print(f"CIEDE2000 with the true light: package {shipped:.2f}, fitted {fitted:.2f}")


if __name__ == "__main__":
    main()
