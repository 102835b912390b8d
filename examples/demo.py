"""Correct real photographs, and write a picture of them before and after.

python examples/demo.py out/demo.jpg [PHOTO ...]
"""

import argparse
from pathlib import Path

import torch
from PIL import Image, ImageDraw, ImageFont, ImageOps
from skimage import data

import torchcc

# scikit-image's photographs, each with the temperature and tint of the light that it is put under.
SAMPLES = {
    "astronaut.png": (3000, 0.0),
    "chelsea.png": (20000, 0.0),
    "coffee.png": (4200, 0.012),
    "motorcycle_left.png": (3400, 0.0),
}
TILE = (280, 210)


def wrongly_balanced(photo: Image.Image, kelvin: float, tint: float) -> Image.Image:
    camera = torchcc.RandomWhiteBalance(
        kelvin, tint=tint, exposure=0, sensor=1, shoulder=0.8, lamp=0
    )
    return camera(photo)


def contact_sheet(rows: dict[str, list[Image.Image]]) -> Image.Image:
    sheet = Image.new("RGB", (TILE[0] * len(rows["before"]), TILE[1] * len(rows)))
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for row, (label, images) in enumerate(rows.items()):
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
    truth = {}
    if not before:
        originals = {name: Image.open(Path(data.__file__).with_name(name)) for name in SAMPLES}
        before = [wrongly_balanced(originals[name], *light) for name, light in SAMPLES.items()]
        truth = {"truth": list[Image.Image](originals.values())}
    with torch.inference_mode():
        after = torchcc.WhiteBalance()(before)

    options.output.parent.mkdir(parents=True, exist_ok=True)
    contact_sheet({"before": before, "after": after, **truth}).save(options.output, quality=88)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
