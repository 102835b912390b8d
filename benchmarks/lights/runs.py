"""Training and scoring one run, once: its checkpoint and its scores are kept."""

from __future__ import annotations

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import torch
from torch import nn

import torchcc
from training.detector.photos import Photos
from training.detector.scoring import evaluate, kept_scores
from training.detector.tasks import TASKS, photographs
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
    """Names from ``training.detector.colors``, and from ``CORRECTIONS``."""

    augment: str = "none"
    normalize: str = "none"
    correction: str | None = None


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


def in_processes(score: Callable[[Any], Scores], runs: Sequence[Any], jobs: int) -> list[Scores]:
    """Each run's scores, with ``jobs`` at a time."""
    use_one_thread()
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), use_one_thread) as pool:
        return list((pool.map if jobs > 1 else map)(score, runs))


def scores(run: Run, data: Path, out: Path) -> Scores:
    """The scores of a run: those in ``out``, or else new ones, which are kept there."""
    path = run.path(out, run.arm.correction, ".json")
    return kept_scores(path, VERSION, run.settings, lambda: _train_and_score(run, data, out))


def _train_and_score(run: Run, data: Path, out: Path) -> Scores:
    folder, _, domains = TASKS[run.task]
    photos = photographs(data, folder, "train")
    model = train(photos, run.settings, run.path(out, None, ".safetensors"))
    if run.arm.correction is not None:
        torchcc.attach(model, CORRECTIONS[run.arm.correction](photos))
    return {name: evaluate(model, photographs(data, folder, name)).ap50 for name in domains}
