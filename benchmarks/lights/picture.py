"""The README's picture: ``python -m benchmarks.lights.picture DATA docs/images/lights.jpg``.

It draws what the first seed's detectors of ``benchmarks.yolo`` find. Of each light it shows the
frame on which both are nearest their usual share of objects found, so that no one chooses it.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from torchvision.ops import box_iou
from torchvision.utils import draw_bounding_boxes

from training.detector.sites import Folders, site

LIGHTS = {"bright": "white light", "green": "green", "dark": "dark", "red": "red"}
ROWS = {"defaults": "Ultralytics'\ndefaults", "prepared": "With\nprepare(yolo)"}
LEAST_SCORE, LEAST_OBJECTS = 0.25, 4  # the first is Ultralytics' default


def marked(yolo: Any, image: Tensor, target: dict[str, Tensor]) -> tuple[Tensor, float]:
    """The frame with right boxes in white and wrong ones in magenta, and the share found."""
    bgr = image.flip(0).movedim(0, -1).contiguous().numpy()
    found = yolo.predict(bgr, conf=LEAST_SCORE, verbose=False)[0].boxes
    boxes, labels = found.xyxy, found.cls + 1
    hits = (box_iou(boxes, target["boxes"]) > 0.5) & (labels[:, None] == target["labels"])
    if len(boxes):
        colors = [(255, 255, 255) if x else (255, 0, 255) for x in hits.any(1).tolist()]
        image = draw_bounding_boxes(image, boxes, colors=colors, width=2)
    return image, float(hits.any(0).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/yolo"))
    options = parser.parse_args()
    os.environ["YOLO_OFFLINE"] = "1"  # which is read on import
    from ultralytics import YOLO

    models = [YOLO(options.out / f"duckietown-{arm}-0/train/weights/last.pt") for arm in ROWS]
    scored = site(Folders(options.data, Path()), "duckietown", "test").scored
    figure, axes = plt.subplots(len(ROWS), len(LIGHTS), figsize=(12.4, 4.5), layout="compressed")
    for column, (light, title) in zip(axes.T, LIGHTS.items(), strict=True):
        photos = scored[light]
        frames = list(map(photos.__getitem__, range(len(photos))))
        frames = [x for x in frames if len(x[1]["labels"]) >= LEAST_OBJECTS]
        drawn = [[marked(model, *frame) for model in models] for frame in frames]
        shares = torch.tensor([[share for _, share in one] for one in drawn])
        usual = int((shares - shares.mean(0)).abs().sum(1).argmin())
        count = len(frames[usual][1]["labels"])
        column[0].set_title(title)
        for panel, (image, share) in zip(column, drawn[usual], strict=True):
            panel.imshow(image.permute(1, 2, 0).numpy())
            panel.text(6, 6, f"{share * count:.0f} of {count} found", va="top", backgroundcolor="w")
            panel.set(xticks=[], yticks=[], frame_on=False)
    for panel, label in zip(axes[:, 0], ROWS.values(), strict=True):
        panel.set_ylabel(label, rotation=0, ha="right", va="center")
    figure.savefig(options.picture, dpi=100, pil_kwargs={"quality": 82})


if __name__ == "__main__":
    main()
