"""Scores of a sample and of its resamples, which show how far chance alone moves them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from torchcc.checking.labels import Objects

OVERLAP = 0.5
HANDFUL = 10  # a class with fewer objects would let one of them decide the score
_RECALLS = np.linspace(0, 1, 101)  # as COCO reads its curve


def resamples(images: int, count: int = 400, seed: int = 0) -> np.ndarray:
    """How often each image is drawn, ``(1 + count, images)``. The first row is the set itself."""
    drawn = np.random.default_rng(seed).multinomial(images, np.full(images, 1 / images), count)
    return np.concatenate([np.ones((1, images)), drawn])


def count_objects(truths: Sequence[Objects]) -> Counter[int]:
    return Counter(label for one in truths for label in one.labels[~one.crowds].tolist())


def deciding(truths: Sequence[Objects]) -> list[int]:
    """The classes that the score is the mean of: those with enough objects, if there are any."""
    counts = count_objects(truths)
    return [label for label, count in counts.items() if count >= HANDFUL] or list(counts)


def score(
    truths: Sequence[Any],
    found: Sequence[Any],
    weights: np.ndarray,
    classes: Collection[int] | None = None,
) -> np.ndarray:
    """AP50 over the ``classes``, or top-1 accuracy, in percent, for each row of ``weights``."""
    if isinstance(truths[0], Objects):
        return average_precisions(truths, found, weights, classes or deciding(truths))
    return 100 * weights @ np.equal(truths, found) / weights.sum(1)


def average_precisions(
    truths: Sequence[Objects],
    found: Sequence[Objects],
    weights: np.ndarray,
    chosen: Collection[int],
    overlap: float = OVERLAP,
) -> np.ndarray:
    """COCO's AP over the ``chosen`` classes. Each image's detections come in order of score."""
    outcomes = np.concatenate([_match(*pair, overlap) for pair in zip(truths, found, strict=True)])
    images = np.repeat(np.arange(len(found)), [len(one.labels) for one in found])
    _, labels, scores, _ = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(-scores, kind="stable")
    order = order[outcomes[order] >= 0]
    owners = np.repeat(np.arange(len(truths)), [(~one.crowds).sum() for one in truths])
    wanted = np.concatenate([one.labels[~one.crowds] for one in truths])
    total, classes = np.zeros(len(weights)), np.zeros(len(weights))
    for label in chosen:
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
    return shared / np.where(truth.crowds, own, own + other - shared).clip(min=1e-12)


def _match(truth: Objects, found: Objects, overlap: float = OVERLAP) -> np.ndarray:
    """For each detection: 1 if it is the first on an object, -1 if it is on a crowd, or else 0."""
    near = overlaps(found, truth) * (found.labels[:, None] == truth.labels)
    outcomes = -(near[:, truth.crowds] >= overlap).any(1).astype(int)
    near[:, truth.crowds] = 0
    for index in np.flatnonzero((near >= overlap).any(1)):
        if near[index, best := near[index].argmax()] >= overlap:
            outcomes[index], near[:, best] = 1, 0
    return outcomes
