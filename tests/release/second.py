"""What release 5c29e60 added that users can store, written against its public names alone.

Its examples were stored once, with that release's code, and never are again:

    git worktree add ../release 5c29e60 && cp -r tests/release ../release/tests
    cd ../release && python -m tests.release.second OUTPUT_FOLDER
"""

import sys
import tempfile
from pathlib import Path

import albumentations as A
import torch

import torchcc
from tests.release import cases, make
from torchcc.integrations.albumentations import Transform

NAME = "5c29e60"
PIPELINES = ("json", "yaml")


def layers(folder):
    """Their results never change, whether they are opened or built anew."""
    gray_world = torchcc.WhiteBalance("gray-world", padding=0)
    return {
        "default": torchcc.WhiteBalance(),
        "default attached": cases.model(torchcc.WhiteBalance(padding=114)),
        "fitted photo": torchcc.WhiteBalance(cases.fitted(folder, "photo")),
        "tone": torchcc.WhiteBalance(temperature=3400.0, adaptation="tone"),
        "random": torchcc.RandomWhiteBalance(),
        "random with options": torchcc.RandomWhiteBalance(
            (2800, 5000), lamp=0, p=0.7, padding=114, generator=torch.Generator().manual_seed(3)
        ),
        "adapter": torchcc.Adapter(gray_world, order="bgr", mean=0.1, std=(0.8, 0.9, 0.7)),
        "adapter white": torchcc.Adapter(torchcc.RandomWhiteBalance(), white=1.25),
    }


def pipeline():
    steps = torchcc.RandomWhiteBalance(padding=114), torchcc.WhiteBalance("gray-world")
    return A.Compose([Transform(step, order="bgr") for step in steps])


def pipeline_result(steps, image):
    steps.set_random_seed(3)
    array = (255 * image[0]).byte().permute(1, 2, 0).numpy()
    return torch.from_numpy(steps(image=array)["image"])


def main(output):
    make.store_surface(output / f"{NAME}.json")
    torch.manual_seed(0)
    image = cases.images()
    with tempfile.TemporaryDirectory() as name:
        folder, photo = Path(name), torchcc.get_estimator("photo")
        make.round_coarsely(photo.weights, 1 / 32)
        photo.save(folder / "photo.safetensors")
        for kind in PIPELINES:
            A.save(pipeline(), folder / f"pipeline.{kind}", data_format=kind)
        results = {"image": image, "layers": make.store_layers(folder, layers(folder), image)}
        results["pipeline"] = pipeline_result(pipeline(), image)
        make.archive(folder, results, output / f"{NAME}.tar.xz")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
