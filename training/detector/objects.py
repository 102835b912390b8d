"""Coloured objects rendered from spectra, for a run with no data: colour alone is the class."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchcc.colorimetry import tables
from torchcc.colorimetry.spectra import VISIBLE, Spectra
from training.detector.camera import Camera, lamp
from training.detector.photos import Photo, Photos

# Patches of the ColorChecker. Under a warm lamp each looks like a neighbour does in daylight.
CLASSES = ("blue", "green", "orange", "red", "white 9.5", "yellow")
GROUNDS = ("neutral 5", "neutral 3.5", "dark skin", "foliage", "blue sky")
CELLS = 4


def render(count: int, size: int, seed: int, light: str = "D65") -> Photos:
    """Discs and squares on a mottled ground. A seed gives the same scenes under every light."""
    chart = tables.chart_reflectances().resample(VISIBLE)
    camera, spectrum = Camera(_sensitivities(), chart), lamp(light)
    paints, grounds = (
        torch.stack([chart[x].values for x in group]) for group in (CLASSES, GROUNDS)
    )
    random = torch.Generator().manual_seed(seed)
    photos = []
    for _ in range(count):
        shares = (3 * _field(len(GROUNDS), size, random)).softmax(-1)
        scene = shares @ grounds
        boxes = _boxes(random)
        kinds = torch.randint(len(CLASSES), (len(boxes),), generator=random)
        for box, kind in zip(boxes, kinds, strict=True):
            scene[_shape(box, size, random)] = paints[kind]
        shading = (0.8 + 0.15 * _field(1, size, random)).clamp(min=0.3)
        names = tuple(CLASSES[kind] for kind in kinds.tolist())
        image = camera.shoot(scene * shading, spectrum)
        photos.append(Photo(image, boxes, names, (False,) * len(names)))
    return Photos(photos, CLASSES, size)


def _sensitivities() -> Spectra:
    nikon = tables.colour_science().MSDS_CAMERA_SENSITIVITIES["Nikon 5100 (NPL)"]
    return Spectra(nikon.values.T, nikon.wavelengths)


def _field(channels: int, size: int, random: torch.Generator) -> Tensor:
    """Smooth noise ``(size, size, channels)``."""
    coarse = torch.randn(1, channels, 6, 6, generator=random)
    return interpolate(coarse, (size, size), mode="bicubic")[0].permute(1, 2, 0)


def _boxes(random: torch.Generator) -> Tensor:
    """Squares in different cells of a grid, so that none hides another."""
    count = int(torch.randint(4, 10, (), generator=random))
    cells = torch.randperm(CELLS * CELLS, generator=random)[:count]
    sides = 0.4 + 0.5 * torch.rand(count, 1, generator=random)
    corners = torch.stack([cells % CELLS, cells // CELLS], 1)
    corners = corners + (1 - sides) * torch.rand(count, 2, generator=random)
    return torch.cat([corners, corners + sides], 1) / CELLS


def _shape(box: Tensor, size: int, random: torch.Generator) -> Tensor:
    """The pixels of a shape between a disc and a square that fills ``box``."""
    centers = (torch.arange(size) + 0.5) / size
    x, y = ((2 * centers[:, None] - box[:2] - box[2:]) / (box[2:] - box[:2])).abs().unbind(1)
    power = 2 + 8 * torch.rand((), generator=random) ** 2
    return y[:, None] ** power + x**power <= 1
