"""Find the objects of one colour under several lights, by three references that stay in view.

    python examples/find_by_color.py picture.jpg DATA/sfu/blocks1_syl* DATA/sfu/blocks1_solux*

The camera is fixed and its values are linear. The colour, and the references' right colours, are
read from the first photograph. The default boxes suit the blocks of Barnard and others (2002).
"""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

import torchcc
import torchcc.functional as F
from torchcc.metrics import angular_error

REFERENCES = [
    [290, 250, 350, 290],
    [275, 95, 325, 130],
    [420, 320, 445, 400],
]  # blue, yellow, green
WANTED = [380, 25, 440, 60]  # another green block
DEGREES = 6.0


def find(images: Tensor, color: Tensor) -> Tensor:
    """The pixels ``(..., H, W)`` that have this colour, at any brightness but black."""
    pixels = avg_pool2d(images, 5, 1, 2).movedim(-3, -1)
    return (angular_error(pixels, color) < DEGREES) & (pixels.sum(-1) > 0.2 * color.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("photographs", type=Path, nargs="+")
    parser.add_argument("--references", type=json.loads, default=REFERENCES, help="boxes, as JSON")
    parser.add_argument("--wanted", type=json.loads, default=WANTED, help="a box of the colour")
    options = parser.parse_args()

    images = torch.stack([torchcc.io.read_rgb(path) / 255 for path in options.photographs])
    *targets, color = F.region_colors(
        images[0], [*options.references, options.wanted], space="linear"
    )
    balance = torchcc.MultiColorBalance(targets, regions=options.references, space="linear")
    rows = {"As taken": images, "Multi-color balance": balance(images)}

    figure, axes = plt.subplots(2, len(images), figsize=(3 * len(images), 4.8), squeeze=False)
    print("Overlap with the pixels that are found in the first photograph")
    for (name, batch), panels in zip(rows.items(), axes, strict=True):
        found = find(batch, color)
        overlaps = (found & found[0]).sum((1, 2)) / (found | found[0]).sum((1, 2))
        print(f"{name}:", *(f"{overlap:.2f}" for overlap in overlaps[1:]))
        for image, mask, panel in zip(batch, found, panels, strict=True):
            panel.imshow(F.convert(image, "linear", "srgb").movedim(0, -1).numpy())
            panel.contour(mask.numpy(), [0.5], colors="white", linewidths=1)
            for left, top, right, bottom in options.references:
                panel.fill([left, right, right, left], [top, top, bottom, bottom], fill=False)
            panel.set(xticks=[], yticks=[])
        panels[0].set_ylabel(name)
    for path, panel in zip(options.photographs, axes[0], strict=True):
        panel.set_title(path.stem, fontsize=10)
    figure.tight_layout()
    figure.savefig(options.picture, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
