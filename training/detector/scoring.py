"""COCO average precision, by pycocotools."""

from __future__ import annotations

import contextlib
import io
import json
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from torch import Tensor, nn
from torchvision.ops import box_convert

from torchcc.io.atomic import write_atomic
from training.detector.photos import Photos, stacks


class Score(NamedTuple):
    """Average precision in percent: at an overlap of 0.5, and COCO's mean from 0.5 to 0.95."""

    ap50: float
    ap: float


def kept_scores(path: Path, version: int, settings: Any, find: Callable[[], Any]) -> Any:
    """The scores that are saved at ``path``. The first call finds them, and saves them there."""
    header = json.loads(json.dumps({"version": version, "settings": asdict(settings)}))
    if not path.exists():
        write_atomic(path, json.dumps({**header, "scores": find()}).encode())
    saved = json.loads(path.read_bytes())
    if any(saved.get(key) != value for key, value in header.items()):
        raise ValueError(f"{path} has another version or settings; choose another --out")
    return saved["scores"]


@torch.no_grad()
def evaluate(model: nn.Module, photos: Photos, batch: int = 8) -> Score:
    """Run a detector, in evaluation mode, on all the photographs."""
    device = next(model.eval().parameters()).device
    targets, detections = [], []
    for first in range(0, len(photos), batch):
        samples = [photos[i] for i in range(first, min(first + batch, len(photos)))]
        targets += [target for _, target in samples]
        for images in stacks(image for image, _ in samples):
            detections += model(images.to(device) / 255)
    return score(targets, detections, len(photos.classes))


def score(
    targets: list[dict[str, Tensor]], detections: list[dict[str, Tensor]], classes: int
) -> Score:
    """The score of torchvision detections, one dictionary for each image."""
    evaluation = match(targets, detections, classes)
    with contextlib.redirect_stdout(io.StringIO()):
        evaluation.accumulate()
    precision = evaluation.eval["precision"]  # -1 for a class with no objects
    if not (precision >= 0).any():
        raise ValueError("none of these photographs has an object of the detector's classes")
    return Score(*(100 * float(part[part >= 0].mean()) for part in (precision[0], precision)))


def match(
    targets: list[dict[str, Tensor]], detections: list[dict[str, Tensor]], classes: int
) -> COCOeval:
    """pycocotools' matches between the objects and the detections, image by image."""
    with contextlib.redirect_stdout(io.StringIO()):  # it narrates
        evaluation = COCOeval(_coco(targets, classes), _coco(detections, classes), "bbox")
        evaluation.params.areaRng, evaluation.params.maxDets = [[0, 1e10]], [100]
        evaluation.evaluate()
    return evaluation


def _coco(images: list[dict[str, Tensor]], classes: int) -> COCO:
    objects: list[dict[str, Any]] = []
    for index, found in enumerate(images):
        zeros = torch.zeros_like(found["labels"])
        columns = [box_convert(found["boxes"], "xyxy", "xywh"), found["labels"]]
        columns += [found.get("scores", zeros), found.get("iscrowd", zeros)]
        for box, label, confidence, crowd in zip(*(x.tolist() for x in columns), strict=True):
            objects.append(
                {
                    "id": len(objects) + 1,
                    "image_id": index,
                    "category_id": label,
                    "bbox": box,
                    "area": box[2] * box[3],
                    "score": confidence,
                    "iscrowd": int(crowd),
                }
            )
    coco = COCO()
    coco.dataset = {
        "images": [{"id": index} for index in range(len(images))],
        "categories": [{"id": label} for label in range(1, classes + 1)],
        "annotations": objects,
    }
    coco.createIndex()
    return coco
