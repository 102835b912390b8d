"""Training and scoring one run, once: its checkpoint and its scores are kept."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import cv2
import torch
from torch import nn

import torchcc
from benchmarks.lights.tasks import TASKS, photographs
from training.detector.photos import Photos
from training.detector.scoring import evaluate, kept_scores
from training.detector.train import Settings, train

VERSION = 1

Scores = dict[str, float]  # each domain's AP50


def _transfer(method: str) -> Callable[[Photos], nn.Module]:
    def make(photos: Photos) -> nn.Module:
        known = torchcc.ColorStatistics().update([photos.image(i) for i in range(len(photos))])
        return torchcc.ColorTransfer(known, method=method)  # type: ignore[arg-type]

    return make


# What goes in front of a detector that was trained without it, given the training set.
CORRECTIONS: dict[str, Callable[[Photos], nn.Module]] = {
    "white-balance": lambda _: torchcc.WhiteBalance(),
    "pca": _transfer("pca"),
    "monge-kantorovich": _transfer("monge-kantorovich"),
    "light": lambda _: torchcc.NormalizeLight(),
}


class Arm(NamedTuple):
    """Names from ``training.detector.colors``, and from ``CORRECTIONS``.

    A ``ceiling`` also trains on frames of every other domain.
    """

    augment: str = "none"
    normalize: str = "none"
    correction: str | None = None
    ceiling: bool = False


class Run(NamedTuple):
    task: str
    arm: Arm
    seed: int

    @property
    def settings(self) -> Settings:
        colors = {"augment": self.arm.augment, "normalize": self.arm.normalize}
        return replace(TASKS[self.task].settings, **colors, seed=self.seed)  # type: ignore[arg-type]

    def path(self, out: Path, part: str | None, suffix: str) -> Path:
        names = self.arm.augment, self.arm.normalize, part, str(self.seed)
        return out / self.task / ("_".join(filter(None, names)) + suffix)


def use_one_thread() -> None:
    """Another number of threads would round differently."""
    torch.set_num_threads(1)
    cv2.setNumThreads(1)


def scores(run: Run, data: Path, out: Path) -> Scores:
    """The scores of a run: those in ``out``, or else new ones, which are kept there."""
    path = run.path(out, "ceiling" if run.arm.ceiling else run.arm.correction, ".json")
    find = _ceiling if run.arm.ceiling else _ordinary
    return kept_scores(path, VERSION, run.settings, lambda: find(run, data, out))


def _ordinary(run: Run, data: Path, out: Path) -> Scores:
    folder, _, domains = TASKS[run.task]
    photos = photographs(data, folder, "train")
    model = train(photos, run.settings, run.path(out, None, ".safetensors"))
    if run.arm.correction is not None:
        torchcc.attach(model, CORRECTIONS[run.arm.correction](photos))
    return {name: evaluate(model, photographs(data, folder, name)).ap50 for name in domains}


def _ceiling(run: Run, data: Path, out: Path) -> Scores:
    """The mean of two detectors. Each learns half of the other domains, and scores the rest."""
    folder, _, (home, *others) = TASKS[run.task]
    own, folds = photographs(data, folder, "train"), []
    split = {name: halves(photographs(data, folder, name)) for name in others}
    for fold in range(2):
        added = [photo for parts in split.values() for photo in parts[fold].photos]
        photos = Photos(own.photos + added, own.classes, own.size)
        model = train(photos, run.settings, run.path(out, f"ceiling-{fold}", ".safetensors"))
        sets = {home: photographs(data, folder, home)}
        sets |= {name: parts[1 - fold] for name, parts in split.items()}
        folds.append({name: evaluate(model, one).ap50 for name, one in sets.items()})
    return {name: fmean(fold[name] for fold in folds) for name in folds[0]}


def halves(photos: Photos) -> tuple[Photos, Photos]:
    """The first half of each video, and the second. A frame's name is its video's and a number."""
    first, second = [], []
    for _, frames in itertools.groupby(
        photos.photos, lambda photo: Path(str(photo.source)).stem.rstrip("0123456789")
    ):
        video = list(frames)
        first += video[: len(video) // 2]
        second += video[len(video) // 2 :]
    return Photos(first, photos.classes, photos.size), Photos(second, photos.classes, photos.size)
