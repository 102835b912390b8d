"""Pictures of every augmentation, every transfer method, and the rho-theta sheet.

python examples/gallery.py docs/images
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from skimage import data
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop, resize, to_image

import torchcc
import torchcc.functional as F
from torchcc.core.choices import METHODS
from torchcc.transfer.sheet import transfer_sheet

DRAWS = 6


def save_grid(path: Path, rows: dict[str, list[Tensor]], titles: list[str]) -> None:
    """One labelled row of pictures for each entry."""
    size = (1.7 * len(titles) + 1.8, 1.18 * len(rows) + 0.3)
    figure, axes = plt.subplots(len(rows), len(titles), figsize=size, layout="compressed")
    for (label, pictures), panels in zip(rows.items(), axes, strict=True):
        panels[0].set_ylabel(label, rotation=0, ha="right", va="center")
        for picture, panel in zip(pictures, panels, strict=True):
            panel.imshow(picture.permute(1, 2, 0).numpy())
            panel.set(xticks=[], yticks=[], frame_on=False)
    for title, panel in zip(titles, axes[0], strict=True):
        panel.set_title(title, fontsize=10)
    figure.savefig(path, dpi=90, pil_kwargs={"quality": 78})
    plt.close(figure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(4)
    astronaut, coffee, cat, rocket = (
        center_crop(resize(to_image(load()), [160], max_size=260), [160, 240])
        for load in (lambda: data.astronaut()[:341], data.coffee, data.chelsea, data.rocket)
    )

    layers = {
        "RandomWhiteBalance": torchcc.RandomWhiteBalance(),
        "RandomIlluminant": torchcc.RandomIlluminant(),
        "with named lights\nand exposure": torchcc.RandomIlluminant(
            illuminants=["A", "FL2", "FL11", "LED-B3", "D75"], exposure=(-1, 0.5)
        ),
        "RandomMixedLight": torchcc.RandomMixedLight(),
        "RandomSpectralLight": torchcc.RandomSpectralLight(),
        "RandomColorBalance": torchcc.RandomColorBalance(),
        "RandomColorTransfer": torchcc.RandomColorTransfer([coffee, cat, rocket]),
    }
    copies = astronaut.expand(DRAWS, -1, -1, -1)
    rows = {name: [astronaut, *layer(copies)] for name, layer in layers.items()}
    save_grid(folder / "augmentations.jpg", rows, ["input", *[""] * DRAWS])

    rows = {}
    for name, image in (("astronaut", astronaut), ("cat", cat)):
        rows[f"RandomLight,\n{name}"] = lit = [image, *torchcc.RandomLight()([image] * DRAWS)]
        rows[f"NormalizeLight\nof each {name}"] = torchcc.NormalizeLight()(lit)
    save_grid(folder / "light.jpg", rows, ["input", *[""] * DRAWS])

    pairs = {"cat": (cat, rocket), "rocket": (rocket, coffee), "coffee": (coffee, astronaut)}
    rows = {
        name: [image, reference, *(F.color_transfer(image, reference, method=m) for m in METHODS)]
        for name, (image, reference) in pairs.items()
    }
    save_grid(folder / "transfer_methods.jpg", rows, ["input", "reference", *METHODS])
    sheet = transfer_sheet(rocket, coffee, size=180)
    torchcc.io.write_image(folder / "transfer_sheet.jpg", sheet, quality=78)


if __name__ == "__main__":
    main()
