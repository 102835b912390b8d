"""How well ``torchcc.check`` chooses: ``python -m benchmarks.lights.advice DATA``.

It uses the frozen detectors of ``benchmarks.lights``, and trains any that the folder lacks. Each
domain is split at random many times: the correction is chosen on one part and scored on the rest.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchcc
from benchmarks.lights.arms import FROZEN, NOTHING
from benchmarks.lights.runs import Run, use_one_thread
from benchmarks.tables import row, table
from torchcc.checking import trials
from torchcc.checking.judging import Trial, choose, compare, paired
from torchcc.checking.labels import Classes, Objects, as_truth
from torchcc.checking.models import as_model
from torchcc.checking.scores import resamples, score
from training.detector.conditions import conditions
from training.detector.photos import Photos
from training.detector.tasks import TASKS, photographs
from training.detector.train import train

LABELLED, SPLITS = 60, 10
LAMPS = ("LED-B1", "F34/CW/RS/EW (Cool White FL)")  # a warm one and a cool one, of the nine

Found = dict[str, list[Any]]  # each trial's detections, image by image


def domains(data: Path, task: str) -> Iterator[tuple[str, Photos]]:
    """The cubes have few photographs, so their validation split is added where it has the light."""
    folder, _, names = TASKS[task]
    more = conditions(data, "valid") if task == "cubes" else {}
    for name in (*names[:2], *LAMPS) if task == "cubes" else names:
        photos = photographs(data, folder, name)
        added = more[name].photos if name in more else []
        yield name, Photos(photos.photos + added, photos.classes, photos.size)


@torch.no_grad()
def detect(model: nn.Module, layers: dict[str, nn.Module], images: list[Tensor]) -> Found:
    runner = as_model(model.eval())
    outputs = [runner([layer(image) for layer in layers.values()]) for image in images]
    return {name: [one[index] for one in outputs] for index, name in enumerate(layers)}


def part(values: list[Any], chosen: np.ndarray) -> list[Any]:
    return [values[index] for index in chosen]


def whole(truths: list[Any], found: list[Any]) -> float:
    return float(score(truths, found, np.ones((1, len(truths))))[0])


def compare_confidence(found: dict[str, list[Objects]]) -> dict[str, Trial]:
    """:func:`compare` without labels, by the mean of each image's highest detection score."""
    tops = {name: [x.scores.max(initial=0.0) for x in each] for name, each in found.items()}
    weights = resamples(len(tops[trials.NOTHING]))
    return paired({name: 100 * weights @ top / weights.sum(1) for name, top in tops.items()})


def choices(truths: list[Any], found: Found, seed: int) -> Iterator[list[float]]:
    """For each split, gains on the rest: of the best, and of the choice with and without labels."""
    count = min(LABELLED, round(0.6 * len(truths)))
    for split in range(SPLITS):
        seen, rest = np.split(
            np.random.default_rng([seed, split]).permutation(len(truths)), [count]
        )
        given = {k: part(v, seen) for k, v in found.items()}
        scores = {k: whole(part(truths, rest), part(v, rest)) for k, v in found.items()}
        ways = compare(part(truths, seen), given), compare_confidence(given)
        winners = [choose([*way.values()], count) for way in ways]
        chosen = [scores[winner.name if winner else trials.NOTHING] for winner in winners]
        yield [one - scores[trials.NOTHING] for one in (max(scores.values()), *chosen)]


def confident(found: Objects) -> Objects:
    return found.where(found.scores > 0.4)


def mirrored(found: Objects) -> Objects:
    return found._replace(boxes=found.boxes[:, [2, 1, 0, 3]] * [-1, 1, -1, 1] + [1, 0, 1, 0])


# Other signals that need no labels, from detections in images and in their mirror images.
SIGNALS: dict[str, Callable[[list[Objects], list[Objects]], float]] = {
    "Confident boxes": lambda own, _: sum(len(confident(x).labels) for x in own),
    "Steady when mirrored": lambda own, other: whole(
        [*map(confident, own)], [*map(mirrored, other)]
    ),
}


def gains_in(
    photos: Photos, model: nn.Module, layers: dict[str, nn.Module], seed: int
) -> list[list[float]]:
    """Rows of :func:`choices`, each with the gains on all the images of what ``SIGNALS`` pick."""
    images, targets = zip(*map(photos.__getitem__, range(len(photos))), strict=True)
    truths = [*map(as_truth, targets, images, itertools.repeat(Classes(None, ())))]
    found = detect(model, layers, list(images))
    seen = np.random.default_rng(seed).permutation(len(images))[:LABELLED]
    other = detect(model, layers, [images[index].flip(-1) for index in seen])
    picks = [max(found, key=lambda k: f(part(found[k], seen), other[k])) for f in SIGNALS.values()]
    gains = [whole(truths, found[k]) - whole(truths, found[trials.NOTHING]) for k in picks]
    return [one + gains for one in choices(truths, found, seed)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/ and spectra/")
    parser.add_argument("--out", type=Path, default=Path("runs/lights"))
    parser.add_argument("--seeds", type=int, default=3, help="of the detectors")
    options = parser.parse_args()
    use_one_thread()
    table(
        "Domain",
        "Best gain",
        "With labels",
        "Within 2, %",
        "Highest score",
        "Within 2, %",
        *SIGNALS,
    )
    for task, arms in FROZEN.items():
        training = photographs(options.data, TASKS[task].folder, "train")
        runs = [Run(task, arms[NOTHING], seed) for seed in range(options.seeds)]
        models = [
            train(training, x.settings, x.path(options.out, None, ".safetensors")) for x in runs
        ]
        known = torchcc.ColorStatistics().update([*map(training.image, range(0, len(training), 4))])
        made = {name: one.make() for name, one in trials.corrections(known).items()}
        layers = {trials.NOTHING: nn.Identity(), **made}
        for name, photos in domains(options.data, task):
            rows = [gains_in(photos, model, layers, seed) for seed, model in enumerate(models)]
            best, *ways = np.concatenate(rows).T
            cells = [f"{way.mean():+.1f} ({way.min():+.1f})" for way in ways]
            within = [f"{100 * np.mean(best - way <= 2):.0f}" for way in ways]
            ours = cells[0], within[0], cells[1], within[1]
            row(f"{task}: {name}", f"{best.mean():+.1f}", *ours, *cells[2:])


if __name__ == "__main__":
    main()
