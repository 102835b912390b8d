"""Fine-tune YOLOv5n at home and score it elsewhere: ``python -m benchmarks.lights.pretrained``.

Checkpoints and scores are kept in the output folder, so the command can be interrupted. It needs
the extras ``train``, ``albumentations`` and ``frameworks``.
"""

from __future__ import annotations

import argparse
import functools
import os
import random
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torch import nn

import torchcc
from benchmarks.lights.runs import Scores, in_processes
from benchmarks.tables import spread
from torchcc.io.atomic import write_atomic
from training.detector.photos import Photos
from training.detector.report import markdown
from training.detector.rivals import HsvGains, Stock
from training.detector.scoring import kept_scores
from training.detector.sites import SETTINGS, WEIGHTS, Folders, Site, fine_tune, site

VERSION = 1

_LIGHTS = ("medium", "green", "dark", "red")
# Each column's task, and the domains whose mean it is.
COLUMNS: dict[str, tuple[str, tuple[str, ...]]] = {
    "duckietown: home": ("duckietown", ("bright",)),
    "other lights": ("duckietown", _LIGHTS),
    "Cells: home": ("cells", ("pbc",)),
    "other laboratories": ("cells", ("bccd", "raabin")),
    "Streets: day": ("streets", ("day",)),
    "night": ("streets", ("night",)),
    "Cubes: home": ("cubes", ("clean",)),
    "rubyrizz": ("cubes", ("rubyrizz",)),
}
DOMAINS = {x: ("duckietown", (x,)) for x in _LIGHTS} | {
    x: ("cells", (x,)) for x in ("bccd", "raabin")
}


def _fitted(count: int, task: Site, seed: int) -> nn.Module:
    images, reference = task.pictures(count, seed)
    return torchcc.RandomLight.fit(images, reference=reference)


AUGMENTATIONS: dict[str, Callable[[Site, int], nn.Module]] = {
    "hsv": lambda *_: HsvGains(),
    "stock": lambda *_: Stock(),
    "transfer": lambda task, seed: torchcc.RandomColorTransfer(task.pictures(100, seed)[0]),
    "light": lambda *_: torchcc.RandomLight(),
    "fitted": functools.partial(_fitted, 100),
    "fitted-20": functools.partial(_fitted, 20),
}


class Arm(NamedTuple):
    """It has so many ``times`` the usual steps, and so many ``labelled`` pictures of the site."""

    augment: str
    normalize: str = "none"
    times: int = 1
    labelled: int = 0

    @property
    def tasks(self) -> list[str]:
        return ["streets"] if self.labelled else [*SETTINGS]


_MAIN = {
    "Ultralytics' HSV gains": Arm("hsv"),
    "**`RandomLight()`**": Arm("light"),
    "**`RandomLight.fit`**": Arm("fitted"),
}
ARMS = {
    **_MAIN,
    "`RandomLight.fit`, on 20 pictures": Arm("fitted-20"),
    "A stock albumentations recipe": Arm("stock"),
    "`RandomColorTransfer` to the site": Arm("transfer"),
    "`RandomLight()`, `NormalizeLight()`": Arm("light", "light"),
    **{f"`RandomLight()`, {n} labelled nights": Arm("light", labelled=n) for n in (25, 100, 400)},
    **{f"{name}, 5 times the steps": arm._replace(times=5) for name, arm in _MAIN.items()},
}


class Run(NamedTuple):
    task: str
    arm: Arm
    seed: int


def with_labelled(task: Site, count: int, seed: int) -> Site:
    """Some of the site's own pictures join the training set, and repeat to be a third of it."""
    added = random.Random(seed).sample([x for own in task.own for x in own.photos], count)
    added *= max(1, round(len(task.train) / 2 / count))
    return task._replace(
        train=Photos(task.train.photos + added, task.train.classes, task.train.size)
    )


def scores(run: Run, folders: Folders, out: Path, fast: bool = False) -> Scores:
    """The scores of a run: those in ``out``, or else new ones, which are kept there."""
    usual, arm = SETTINGS[run.task], run.arm
    names = {"augment": arm.augment, "normalize": arm.normalize}
    settings = replace(usual, **names, steps=arm.times * usual.steps, seed=run.seed)  # type: ignore[arg-type]
    path = out / run.task / ("_".join(map(str, (*arm, run.seed))) + ".json")

    def find() -> Scores:
        task = site(folders, run.task, "test")
        augment = AUGMENTATIONS[arm.augment](task, run.seed)
        task = with_labelled(task, arm.labelled, run.seed) if arm.labelled else task
        checkpoint = path.with_suffix(".safetensors")
        return fine_tune(task, folders.night / WEIGHTS, settings, augment, checkpoint, fast)

    return kept_scores(path, VERSION, settings, find)


def report(found: dict[Run, Scores]) -> str:
    """AP50 as the mean and the standard deviation over seeds; then single domains."""

    def cell(arm: Arm, task: str, domains: tuple[str, ...]) -> str:
        runs = [one for run, one in found.items() if run[:2] == (task, arm)]
        return spread([fmean(one[name] for name in domains) for one in runs]) if runs else ""

    def table(columns: Mapping[str, tuple[str, tuple[str, ...]]]) -> str:
        rows = [[name, *(cell(arm, *x) for x in columns.values())] for name, arm in ARMS.items()]
        return markdown(["Fine-tuned with", *columns], [row for row in rows if any(row[1:])])

    return f"{table(COLUMNS)}\n{table(DOMAINS)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/")
    parser.add_argument("night", type=Path, help=f"the folder that holds streets/ and {WEIGHTS}")
    parser.add_argument("--out", type=Path, default=Path("runs/pretrained"), help="gets tables.md")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time")
    parser.add_argument("--fast", action="store_true", help="compile, and train in bfloat16")
    options = parser.parse_args()
    os.environ |= {"YOLO_OFFLINE": "1", "NO_ALBUMENTATIONS_UPDATE": "1"}
    runs = [
        Run(task, arm, seed)
        for arm in ARMS.values()
        for seed in range(options.seeds)
        for task in arm.tasks
    ]
    folders = Folders(options.data, options.night)
    score = functools.partial(scores, folders=folders, out=options.out, fast=options.fast)
    tables = report(dict(zip(runs, in_processes(score, runs, options.jobs), strict=True)))
    write_atomic(options.out / "tables.md", tables.encode())
    print(tables)


if __name__ == "__main__":
    main()
