"""What the network learns from, split for training and validation."""

from __future__ import annotations

import csv
import re
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchcc.colorimetry.spectra import VISIBLE
from torchcc.core.encoding import decode, encode, to_float
from torchcc.core.pixels import mix
from torchcc.core.spaces import SPACES, conversion
from torchcc.estimators.learned.network import REFERENCE
from torchcc.functional import render
from torchcc.io import read_image, read_labeled, read_spectra
from training.illuminant.data import simulated_cameras
from training.photo.camera_raw import Maps, load_maps

CASTS = ("none", "mild", "strong", "styled")
NONE, MILD, STRONG, STYLED = range(4)
LABELS = Path(__file__).with_name("casts.csv")

TO_SRGB = torch.tensor(conversion(REFERENCE, SPACES["linear"]))

# Sets are drawn from in these proportions. The cameras of nus8 repeat each other's scenes.
_SHARES = {"cubeplus": 1.0, "tau_canon": 1.3, "gehler": 0.8, "nus8": 0.9}
# The odds of a photograph, by its own cast. Only those with none are ever given another.
_ODDS = (1.0, 0.1, 0.0, 0.3)
_SIDE = 96  # of a stored photograph
_BLOCK, _EVERY = 25, 12  # one block of neighbouring RAW files in twelve is for validation

# The files that show the scenes of rendered/pairs.csv, with their neighbours.
_TEST_SCENES = {
    "": range(12, 24),
    "8D5U": range(5524, 5529),
    "Canon1DsMkIII_": range(84, 91),
    "Canon600D_": range(174, 181),
    "FujifilmXM1_": range(170, 177),
    "NikonD5200_": range(174, 181),
    "OlympusEPL6_": range(172, 195),
    "PanasonicGX1_": range(178, 185),
    "SamsungNX2000_": range(176, 183),
    "SonyA57_": range(241, 248),
}
# The cameras that the detector experiment and the benchmark's renderer simulate.
TEST_CAMERAS = ("Sony_ILCE-7M3_", "Canon_EOS_5D_Mark_II_", "Nikon_D5100_")


class Pool(NamedTuple):
    """Images of one kind.

    Attributes:
        images: ``(N, 4, h, w)``: balanced linear sRGB, and 1 where the pixel is known.
        facts: For RAW scenes the light ``(N, 3)`` in the reference sensor; for photographs the
            index in ``CASTS`` of their own cast.
        odds: How often each is drawn.
        neighbors: The scenes in ``Sources.maps`` whose maps suit each image.
    """

    images: Tensor
    facts: Tensor
    odds: Tensor
    neighbors: Tensor


class Sources(NamedTuple):
    """One split. ``sensors (C, 3, 3)`` take linear sRGB to balanced raw values, and
    ``paints (K, 3)`` are the linear colours of Munsell chips."""

    scenes: Pool
    photographs: Pool
    maps: Maps
    sensors: Tensor
    paints: Tensor


def load_sources(data: Path) -> tuple[Sources, Sources]:
    """The training split and the validation split. They share no image and no map."""
    sensors = simulated_cameras(data, TEST_CAMERAS) @ TO_SRGB.inverse()
    sensors = sensors / sensors.sum(2, keepdim=True)
    chips = read_spectra(data / "spectra/munsell.csv").resample(VISIBLE)
    paints = render(chips, "D65", space="linear").float().clamp(min=0.003)
    maps, kinds = load_maps(data), (_read_scenes(data), _read_photographs(data))

    def split(held_out: bool) -> Sources:
        own = maps.select((torch.arange(len(maps.features)) % 5 == 0) == held_out)
        pools = []
        for *columns, held in kinds:
            images, facts, odds = (column[held == held_out] for column in columns)
            shown = encode((images[:, :3] * images[:, 3:]).float().clamp(0.0, 1.0))
            pools.append(Pool(images, facts, odds, own.nearest(shown)))
        return Sources(pools[0], pools[1], own, sensors, paints)

    return split(False), split(True)


def _read_scenes(data: Path) -> tuple[Tensor, ...]:
    images, lights, odds, held = [], [], [], []
    for name, share in _SHARES.items():
        labeled = read_labeled(data / "illuminants" / name)
        for index, truth in enumerate(labeled.illuminants):
            prefix, number = re.split(r"(\d+)$", labeled.paths[index].stem)[:2]
            if int(number) in _TEST_SCENES.get(prefix, ()):
                continue
            image = labeled.read(index)
            raw = to_float(image.pixels)
            # The files do not record where the sensor clipped, so each channel's top is unknown.
            known = (raw < 0.97 * raw.amax((1, 2), keepdim=True)).all(0) & (raw > 0).any(0)
            into = torch.tensor(conversion(image.space, REFERENCE))
            light = into @ truth
            scene = mix(raw, TO_SRGB @ (into / light.unsqueeze(1))) * known
            scene = scene * 0.25 * known.sum() / scene[1].sum()
            images.append(torch.cat([scene.clamp(max=100.0), known[None]]).half())
            lights.append(light / light[1])
            odds.append(share / len(labeled))
            held.append(name != "nus8" and index // _BLOCK % _EVERY == 3)
    return torch.stack(images), torch.stack(lights), torch.tensor(odds), torch.tensor(held)


def _read_photographs(data: Path) -> tuple[Tensor, ...]:
    with LABELS.open(newline="") as file:
        labels = {row["image"]: CASTS.index(row["cast"]) for row in csv.DictReader(file)}
    paths, images = sorted((data / "everyday").glob("*.jpg")), []
    for path in paths:
        linear = decode(to_float(read_image(path).pixels))
        small = interpolate(linear[None], (_SIDE, _SIDE), mode="bilinear")[0]
        images.append(torch.cat([small, torch.ones_like(small[:1])]).half())
    casts = torch.tensor([labels.get(path.name, NONE) for path in paths])
    held = torch.arange(len(paths)) % 9 == 0
    return torch.stack(images), casts, torch.tensor(_ODDS)[casts], held
