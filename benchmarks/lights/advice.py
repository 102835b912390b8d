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
from benchmarks.lights.tasks import TASKS, photographs
from benchmarks.tables import row, table
from torchcc.checking import trials
from torchcc.checking.judging import choose, compare
from torchcc.checking.labels import Classes, Objects, as_truth
from torchcc.checking.models import as_model
from torchcc.checking.scores import score
from training.detector.conditions import conditions
from training.detector.photos import Photos
from training.detector.train import train

LABELLED, SPLITS = 60, 20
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


def with_labels(truths: list[Any], found: Found) -> Iterator[tuple[float, float, bool]]:
    """For each split: the choice's gain on the rest, the best gain there, and whether it chose."""
    count = min(LABELLED, round(0.6 * len(truths)))
    for seed in range(SPLITS):
        seen, rest = np.split(np.random.default_rng(seed).permutation(len(truths)), [count])
        compared = compare(part(truths, seen), {k: part(v, seen) for k, v in found.items()})
        winner = choose([*compared.values()], count)
        scores = {k: whole(part(truths, rest), part(v, rest)) for k, v in found.items()}
        base, chosen = scores[trials.NOTHING], winner.name if winner else trials.NOTHING
        yield scores[chosen] - base, max(scores.values()) - base, winner is not None


def confident(found: Objects) -> Objects:
    kept = found.where(found.values > 0.4)
    return kept._replace(values=np.zeros(len(kept.values), bool))


def mirrored(found: Objects) -> Objects:
    return found._replace(boxes=found.boxes[:, [2, 1, 0, 3]] * [-1, 1, -1, 1] + [1, 0, 1, 0])


# What could rank corrections without labels, given detections in images and in their mirror images.
SIGNALS: dict[str, Callable[[list[Objects], list[Objects]], float]] = {
    "Highest score": lambda own, _: sum(x.values.max(initial=0.0) for x in own),
    "Confident boxes": lambda own, _: sum(len(confident(x).labels) for x in own),
    "Steady when mirrored": lambda own, other: whole(
        [*map(confident, own)], [*map(mirrored, other)]
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/ and spectra/")
    parser.add_argument("--out", type=Path, default=Path("runs/lights"))
    parser.add_argument("--seed", type=int, default=0, help="of the detectors")
    options = parser.parse_args()
    use_one_thread()
    heads = "Chooses, %", "Its gain", "Best gain", "Within 2, %", "Least gain"
    table("Domain", "Images", *heads, *SIGNALS)
    for task, arms in FROZEN.items():
        run, training = (
            Run(task, arms[NOTHING], options.seed),
            photographs(options.data, TASKS[task].folder, "train"),
        )
        model = train(training, run.settings, run.path(options.out, None, ".safetensors"))
        known = torchcc.ColorStatistics().update([*map(training.image, range(0, len(training), 4))])
        layers = {trials.NOTHING: nn.Identity()} | {
            k: v.make() for k, v in trials.corrections(known).items()
        }
        for name, photos in domains(options.data, task):
            images, targets = zip(*map(photos.__getitem__, range(len(photos))), strict=True)
            truths = [*map(as_truth, targets, images, itertools.repeat(Classes(None, ())))]
            found = detect(model, layers, list(images))
            gains, bests, chose = np.array(list(with_labels(truths, found))).T
            within = 100 * np.mean(bests - gains <= 2)
            cells = [f"{100 * chose.mean():.0f}", f"{gains.mean():+.1f}", f"{bests.mean():+.1f}"]
            cells += [f"{within:.0f}", f"{gains.min():+.1f}"]

            seen = np.random.default_rng(0).permutation(len(images))[:LABELLED]
            other = detect(model, layers, [images[index].flip(-1) for index in seen])
            for signal in SIGNALS.values():
                pick = max(found, key=lambda k: signal(part(found[k], seen), other[k]))
                cells.append(
                    f"{whole(truths, found[pick]) - whole(truths, found[trials.NOTHING]):+.1f}"
                )
            row(f"{task}: {name}", len(images), *cells)


if __name__ == "__main__":
    main()
