"""COCO AP over resampled images."""

from __future__ import annotations

import numpy as np

from benchmarks.pretrained.detectors import Detections
from torchcc.checking import scores
from torchcc.checking.labels import Objects


def average_precisions(
    truths: list[Detections], found: list[Detections], weights: np.ndarray
) -> np.ndarray:
    """COCO AP in percent for each row of ``weights``. There must be no crowds."""

    def objects(given: Detections) -> Objects:
        boxes, labels = given["boxes"].double().numpy(), given["labels"].numpy()
        sure = given["scores"].numpy() if "scores" in given else np.ones(len(labels))
        found = Objects(boxes, labels, sure, np.zeros(len(labels), bool))
        return found.where((-sure).argsort(kind="stable"))

    wanted, ranked = ([objects(x) for x in each] for each in (truths, found))
    classes, overlaps = {int(x) for one in wanted for x in one.labels}, np.linspace(0.5, 0.95, 10)
    each = [scores.average_precisions(wanted, ranked, weights, classes, x) for x in overlaps]
    return np.mean(each, 0)


def interval(values: np.ndarray, style: str) -> str:
    """The first value, with the middle 95% of the others."""
    low, high = np.percentile(values[1:], [2.5, 97.5])
    return f"{values[0]:{style}} ({low:{style}} to {high:{style}})"
