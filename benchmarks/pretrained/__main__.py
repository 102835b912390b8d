"""A frozen COCO detector with and without white balance: ``python -m benchmarks.pretrained DATA``.

Each row has COCO AP against the labels, and against the detector's own confident detections on the
clean photographs, which is the finer measure. Intervals are from paired resamples of the images.
"""

from __future__ import annotations

import argparse
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor
from torchvision.ops import box_convert

import torchcc
import torchcc.functional as F
from benchmarks.casts import CASTS, Renderer
from benchmarks.pretrained.bootstrap import average_precisions, interval
from benchmarks.pretrained.detectors import SSD, Detections, Detector, open_detector
from benchmarks.tables import row, table
from torchcc.checking.scores import resamples
from torchcc.io import read_image

LIGHTS = {"Warm": "2850 K", "Cool": "daylight, set for 2850 K"}
RESAMPLES, CONFIDENT = 1000, 0.5

_NONE = "None"


def read_set(path: Path, most: int | None) -> tuple[list[Tensor], list[Detections]]:
    content, objects = json.loads(path.read_bytes()), defaultdict(list)
    for one in content["annotations"]:
        objects[one["image_id"]].append(one)
    images, truths = [], []
    for entry in content["images"][:most]:
        file, own = read_image(path.parent / "images" / entry["file_name"]), objects[entry["id"]]
        images.append(F.convert(file.pixels, file.space, "srgb"))
        boxes = box_convert(torch.tensor([x["bbox"] for x in own]).view(-1, 4), "xywh", "xyxy")
        truths.append({"boxes": boxes, "labels": torch.tensor([x["category_id"] for x in own])})
    return images, truths


def corrected_detections(
    detect: Detector, name: str, images: list[Tensor], light: Tensor | None = None
) -> dict[str, list[Detections]]:
    """What is found in the images as they are, and after each correction."""
    layers: dict[str, Callable[[Tensor], Tensor]] = {
        "`WhiteBalance()`": torchcc.WhiteBalance(),
        "Shades of gray": torchcc.WhiteBalance("shades-of-gray"),
    }
    if light is not None:
        layers["The true light"] = torchcc.WhiteBalance(illuminant=light, adaptation="tone")
    found: dict[str, list[Detections]] = defaultdict(list)
    for image in track(images, name, console=Console(stderr=True), transient=True):
        found[_NONE].append(plain := detect(image))
        for label, layer in layers.items():
            result = layer(image)
            found[label].append(plain if torch.equal(result, image) else detect(result))
    return found


def cells(
    truths: list[Detections], found: dict[str, list[Detections]], clean: np.ndarray | None
) -> Iterator[list[str]]:
    """For each correction: its AP, its change, and the share of a cast's loss that it wins back."""
    weights = resamples(len(truths), RESAMPLES)
    scores = {label: average_precisions(truths, one, weights) for label, one in found.items()}
    for label, score in scores.items():
        gain, share = score - scores[_NONE], ""
        if label == _NONE:
            yield [f"{score[0]:.1f}", "" if clean is None else interval(score - clean, "+.1f"), ""]
            continue
        if clean is not None:
            share = f"{gain[0] / max(clean[0] - scores[_NONE][0], 1e-9):.0%}"
        yield [f"{score[0]:.1f}", interval(gain, "+.2f" if clean is None else "+.1f"), share]


def compare(detect: Detector, data: Path, most: int | None) -> None:
    images, labels = read_set(data / "detection/coco/sample.json", most)
    found = corrected_detections(detect, "Clean", images)
    own = [{k: v[one["scores"] >= CONFIDENT] for k, v in one.items()} for one in found[_NONE]]
    weights = resamples(len(images), RESAMPLES)
    clean = [average_precisions(truths, found[_NONE], weights) for truths in (labels, own)]

    def show(name: str, found: dict[str, list[Detections]], *halves: Iterator[list[str]]) -> None:
        for label, *parts in zip(found, *halves, strict=False):
            row(name if label == _NONE else "", label, *(cell for part in parts for cell in part))

    table("Images", "Correction", "AP", "Change", "Won back", "Own AP", "Change", "Won back")
    show("Clean", found, cells(labels, found, None), cells(own, found, None))
    renderer, gray = Renderer(data), torch.full((3, 1, 1), 124, dtype=torch.uint8)
    for name, cast in LIGHTS.items():
        light = F.convert(renderer.cast(gray, *CASTS[cast]) / 255, "srgb", "linear").flatten()
        casts = [renderer.cast(image, *CASTS[cast]) for image in images]
        found = corrected_detections(detect, name, casts, light)
        show(name, found, cells(labels, found, clean[0]), cells(own, found, clean[1]))
    images, labels = read_set(data / "detection/coco/real_casts.json", most)
    found = corrected_detections(detect, "Real casts", images)
    show("Real casts", found, cells(labels, found, None), iter([[""] * 3] * len(found)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with detection/coco and spectra/")
    names = f"{SSD}, a torchvision detector, or one on Hugging Face such as facebook/detr-resnet-50"
    parser.add_argument("--detector", default=SSD, help=names)
    parser.add_argument(
        "--python", type=Path, default=Path(".venv/ssd/bin/python"), help=f"for {SSD}"
    )
    parser.add_argument("--images", type=int, help="the most of each set; by default all")
    arguments = parser.parse_args()
    try:
        with torch.no_grad(), open_detector(arguments.detector, arguments.python) as detect:
            compare(detect, arguments.data, arguments.images)
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
