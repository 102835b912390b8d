"""Correct real photographs, and write a before-and-after picture.

python examples/demo.py out/demo.jpg [PHOTO ...]
"""

import argparse
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont, ImageOps
from skimage import data

import torchcc

# scikit-image's photographs are well balanced, so each is first put under another light.
SAMPLES = {"astronaut": 3400, "chelsea": 12000, "coffee": 4200, "rocket": 3800}
TILE = (280, 210)


def sample_photographs() -> list[Image.Image]:
    return [
        torchcc.RandomIlluminant(kelvin, tint=0, exposure=-0.5)(
            Image.fromarray(getattr(data, name)())
        )
        for name, kelvin in SAMPLES.items()
    ]


def before_and_after(before: list[Image.Image], after: list[Image.Image]) -> Image.Image:
    sheet = Image.new("RGB", (TILE[0] * len(before), TILE[1] * 2))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for row, (label, images) in enumerate({"before": before, "after": after}.items()):
        for column, image in enumerate(images):
            tile = ImageOps.fit(image, TILE, centering=(0.5, 0.2))
            sheet.paste(tile, (column * TILE[0], row * TILE[1]))
        pen.text((8, row * TILE[1] + 6), label, "white", font, stroke_width=2, stroke_fill="black")
    return sheet


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("photos", nargs="*", type=Path, help="your own, in place of the samples")
    options = parser.parse_args()

    before = [ImageOps.exif_transpose(Image.open(path)) for path in options.photos]
    before = before or sample_photographs()
    with torch.inference_mode():
        after = torchcc.WhiteBalance(keep_white=True)(before)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    before_and_after(before, after).save(options.output, quality=88)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
