"""Scores of a sample and of its resamples, which show how far chance alone moves them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchcc.checking.labels import Objects

_OVERLAP = 0.5
_RECALLS = np.linspace(0, 1, 101)  # as COCO reads its curve


def resamples(images: int, count: int = 400) -> np.ndarray:
    """How often each image is drawn, ``(1 + count, images)``. The first row is the set itself."""
    drawn = np.random.default_rng(0).multinomial(images, np.full(images, 1 / images), count)
    return np.concatenate([np.ones((1, images)), drawn])


def score(truths: Sequence[Any], found: Sequence[Any], weights: np.ndarray) -> np.ndarray:
    """AP50 or top-1 accuracy in percent, for each row of ``weights``."""
    if isinstance(truths[0], Objects):
        return average_precisions(truths, found, weights)
    return 100 * weights @ np.equal(truths, found) / weights.sum(1)


def average_precisions(
    truths: Sequence[Objects],
    found: Sequence[Objects],
    weights: np.ndarray,
    overlap: float = _OVERLAP,
) -> np.ndarray:
    """COCO's AP at one overlap. Each image's detections come in order of score."""
    outcomes = np.concatenate([_match(*pair, overlap) for pair in zip(truths, found, strict=True)])
    images = np.repeat(np.arange(len(found)), [len(one.labels) for one in found])
    _, labels, scores = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(-scores, kind="stable")
    order = order[outcomes[order] >= 0]
    owners = np.repeat(np.arange(len(truths)), [(~one.values).sum() for one in truths])
    wanted = np.concatenate([one.labels[~one.values] for one in truths])
    total, classes = np.zeros(len(weights)), np.zeros(len(weights))
    for label in np.unique(wanted):
        objects, own = weights[:, owners[wanted == label]].sum(1), order[labels[order] == label]
        is_right = outcomes[own] == 1
        # How many detections each image has, up to each right one.
        before = np.zeros((len(found), is_right.sum() + 1))
        np.add.at(before, (images[own], is_right.cumsum() - is_right), 1)
        seen, right = (
            weights @ before.cumsum(1)[:, :-1],
            weights[:, images[own[is_right]]].cumsum(1),
        )
        best_later = np.maximum.accumulate((right / seen.clip(min=1))[:, ::-1], 1)[:, ::-1]
        reached = np.searchsorted(_RECALLS, right / objects.clip(min=1)[:, None], "right")
        total += (best_later * np.diff(reached, prepend=0)).sum(1) / len(_RECALLS)
        classes += objects > 0
    return 100 * total / classes.clip(min=1)


def overlaps(found: Objects, truth: Objects) -> np.ndarray:
    """Intersection over union ``(detections, objects)``; for a crowd, over the detection."""
    ours, theirs = found.boxes[:, None], truth.boxes[None]
    sides = np.minimum(ours[..., 2:], theirs[..., 2:]) - np.maximum(ours[..., :2], theirs[..., :2])
    shared = sides.clip(min=0).prod(-1)
    own, other = ((x[..., 2:] - x[..., :2]).prod(-1) for x in (ours, theirs))
    return shared / np.where(truth.values, own, own + other - shared).clip(min=1e-12)


def _match(truth: Objects, found: Objects, least: float) -> np.ndarray:
    """For each detection: 1 if it is the first on an object, -1 if it is on a crowd, or else 0."""
    near = overlaps(found, truth) * (found.labels[:, None] == truth.labels)
    outcomes = -(near[:, truth.values] >= least).any(1).astype(int)
    near[:, truth.values] = 0
    for index in np.flatnonzero((near >= least).any(1)):
        if near[index, best := near[index].argmax()] >= least:
            outcomes[index], near[:, best] = 1, 0
    return outcomes
