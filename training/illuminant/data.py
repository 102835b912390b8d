"""The labelled sets as thumbnails, and cameras simulated from measured sensitivities."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.colorimetry.lights import planck_spectrum
from torchcc.colorimetry.spectra import VISIBLE, weighting
from torchcc.core.algebra import matvec
from torchcc.core.pixels import mix
from torchcc.core.sampling import CLIP_LEVEL
from torchcc.core.spaces import conversion
from torchcc.estimators.learned.network import REFERENCE, network_samples, thumbnail
from torchcc.estimators.learned.network_training import as_scenes
from torchcc.io import read_spectra
from torchcc.io.labeled import read_labeled

# Cameras of gehler and nus8: no run simulates them, so that they stay unseen when left out.
_TEST_CAMERAS = ("Canon_EOS_5D_380", "Canon_EOS_600D_380", "Canon_EOS-1Ds_Mark_III_380")

# Sets are drawn from in these proportions. The cameras of nus8 repeat each other's scenes.
_SHARES = {"cubeplus": 1.0, "tau_canon": 1.3, "gehler": 0.7, "nus8": 0.8}


class Library(NamedTuple):
    """Balanced ``scenes (N, 4, 64, 64)`` and their ``lights (N, 3)``, in the reference sensor."""

    scenes: Tensor
    lights: Tensor
    odds: Tensor

    def choose(self, count: int) -> Tensor:
        """Random indices."""
        return torch.multinomial(self.odds, count, replacement=True)


def load_sets(data: Path, names: Sequence[str]) -> Library:
    """Every image of the named folders of ``data/illuminants``."""
    scenes, lights, odds = [], [], []
    for name in names:
        labeled = read_labeled(data / "illuminants" / name)
        odds += [_SHARES[name] / len(labeled)] * len(labeled)
        for index, truth in enumerate(labeled.illuminants):
            image = labeled.read(index)
            matrix = torch.tensor(conversion(image.space, REFERENCE))
            pixels, weight = thumbnail(network_samples(image.pixels, image.space, None, CLIP_LEVEL))
            light = matvec(matrix, truth).unsqueeze(0)
            scenes.append(as_scenes(mix(pixels, matrix), weight, light))
            lights.append(light / light[:, 1:2])
    return Library(torch.cat(scenes), torch.cat(lights), torch.tensor(odds))


def simulated_cameras(data: Path, without: tuple[str, ...] = _TEST_CAMERAS) -> Tensor:
    """Matrices ``(N, 3, 3)`` from the reference sensor to the raw values of measured cameras.

    Each is the least-squares fit over Munsell chips and grays under three black bodies.
    """
    chips = read_spectra(data / "spectra/munsell.csv").resample(VISIBLE).values[::5]
    surfaces = torch.cat([chips, torch.full((60, len(VISIBLE)), 0.6)])
    lights = planck_spectrum([3000.0, 4500.0, 6500.0])

    def responses(path: Path) -> Tensor:
        seen = surfaces @ weighting(read_spectra(path), lights, VISIBLE).mT
        return (seen / seen[-1, -1, 1]).flatten(0, 1)

    folder = data / "spectra/cameras"
    reference = responses(folder / "Canon_EOS_5DS_380_780_5.json")
    inverse = torch.linalg.pinv(reference / reference[-1])
    paths = [p for p in sorted(folder.glob("*.json")) if not p.name.startswith(without)]
    return torch.stack([(inverse @ responses(path)).T for path in paths])
