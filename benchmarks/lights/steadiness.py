"""How much a normalization's result still changes: ``python -m benchmarks.lights.steadiness DATA``.

Each figure is the mean difference from the result for the photograph itself, over that result's
standard deviation. So 0 is no change, and a layer gains nothing by making everything gray.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.transforms.v2.functional import resize

import torchcc.functional as F
from benchmarks.tables import row, table
from torchcc.core.encoding import from_float
from torchcc.io.objects import read_annotations
from training.detector.colors import make_normalization
from training.detector.photos import Photos

COUNT, SIDE = 64, 320
LAYERS = {
    "Nothing": "none",
    "`WhiteBalance()`": "auto",
    "`equalize`": "equalize",
    "CLAHE": "clahe",
    "`NormalizeLight()`": "light",
}


def lit(images: Tensor, light: Tensor) -> Tensor:
    """uint8 images under a light that multiplies their linear values."""
    linear = F.convert(images / 255, "srgb", "linear")
    return from_float(F.convert(linear * light, "linear", "srgb"), torch.uint8)


def mosaics(tiles: Tensor) -> Tensor:
    """Each four images as one."""
    rows = [torch.cat([tiles[first::4], tiles[first + 1 :: 4]], -1) for first in (0, 2)]
    return torch.cat(rows, -2)


def figures(layer: Callable[[Tensor], Tensor], photos: Tensor) -> Iterator[tuple[str, str]]:
    def gap(found: Tensor, expected: Tensor) -> str:
        differences = (found.float() - expected).abs().mean((1, 2, 3))
        return f"{(differences / expected.float().std((1, 2, 3))).mean():.2f}"

    colors = torch.tensor([[1, 0.55, 0.2], [0.6, 0.04, 0.04], [1 / 16] * 3, [0.06, 0.1, 0.16]])
    warm, red, dim, shade = colors[..., None, None]
    lights = {"Warm": warm, "Red": red, "4 stops darker": dim}
    lights["Mixed"] = warm.lerp(shade, torch.linspace(0, 1, SIDE))
    for name, light in lights.items():
        yield name, gap(layer(lit(photos, light)), layer(photos))
    large = layer(resize(photos, [3 * SIDE] * 2))
    small = layer(resize(resize(photos, [3 * SIDE] * 2), [SIDE] * 2))
    yield "3 times the size", gap(resize(large, [SIDE] * 2), small)
    tiles = lit(photos, colors.repeat(COUNT // 4, 1)[..., None, None])
    yield "In a mosaic", gap(layer(mosaics(tiles)), mosaics(layer(tiles)))
    noise = 3 + 1.5 * torch.randn(1, 3, SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    yield "Noise, codes", f"{layer(noise.clamp(min=0).round().byte()).float().std():.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    labelled = read_annotations(parser.parse_args().data / "detection" / "coco" / "sample.json")
    sample = Photos(labelled[:COUNT], [], 400)
    photos = torch.stack([resize(sample.image(i), [SIDE] * 2) for i in range(COUNT)])
    found = {
        name: dict(figures(make_normalization(layer) or nn.Identity(), photos))
        for name, layer in LAYERS.items()
    }
    table("Layer", *found["Nothing"])
    for name, cells in found.items():
        row(name, *cells.values())


if __name__ == "__main__":
    main()
