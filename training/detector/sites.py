"""The tasks of a pretrained detector, which is fine-tuned at home and used at another site.

Each has a split to tune on and one to test on. The site's own pictures come without labels, and
none of them is ever scored in a test.
"""

from __future__ import annotations

import functools
import itertools
import random
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from torchcc.io.objects import Photo, read_annotations
from training.detector import cubes
from training.detector.photos import Photos
from training.detector.scoring import evaluate
from training.detector.tasks import TASKS, photographs
from training.detector.train import Settings, train
from training.detector.yolov5 import Yolov5

Split = Literal["tune", "test"]

WEIGHTS = "yolov5n.safetensors"
_TUNED = Settings(model="yolov5n", pretrained=True, augment_in="photo", steps=600, rate=4e-4)
SETTINGS = {
    "duckietown": replace(_TUNED, crop=(64, 192)),
    "cells": replace(_TUNED, crop=96),
    "streets": replace(_TUNED, crop=(160, 224), rate=1e-4),  # its classes are COCO's already
    "cubes": replace(_TUNED, crop=96),
}

_STREET_CLASSES, _STREET_SIZE = ("car", "person"), 640
_SET_ASIDE = 5  # one picture in this many is the site's own


class Folders(NamedTuple):
    """``data`` holds detection/ and spectra/. ``night`` holds streets/ and the ``WEIGHTS``."""

    data: Path
    night: Path


class Site(NamedTuple):
    """What is trained on, the site's ``own`` pictures, and the ``scored`` domains, home first."""

    train: Photos
    own: list[Photos]
    scored: dict[str, Photos]

    def pictures(self, count: int, seed: int) -> tuple[list[Tensor], list[Tensor]]:
        """At most ``count`` of the site's own pictures, and a hundred training pictures."""
        chance = random.Random(seed)

        def some(sets: list[Photos], most: int) -> list[Tensor]:
            every = [(photos, index) for photos in sets for index in range(len(photos))]
            return [x.image(i) for x, i in chance.sample(every, min(most, len(every)))]

        return some(self.own, count), some([self.train], 100)


def fine_tune(
    task: Site, weights: Path, settings: Settings, augment: nn.Module, path: Path, fast: bool
) -> dict[str, float]:
    """Each scored domain's AP50. The run goes on from the checkpoint at ``path``, if it exists."""
    model: nn.Module = Yolov5(weights, task.train.classes, fast)
    model = train(task.train, settings, path, model=model, augment=augment)
    return {name: evaluate(model, photos).ap50 for name, photos in task.scored.items()}


@functools.cache
def site(folders: Folders, task: str, split: Split) -> Site:
    if task == "streets":
        scored = {time: streets(folders, f"{time}-{split}") for time in ("day", "night")}
        return Site(streets(folders, "day-train"), [streets(folders, "night-train")], scored)
    if task == "cubes":
        return _cubes(folders.data / "detection", split)
    domain = functools.partial(photographs, folders.data, task)
    home, *others = TASKS[task].domains
    elsewhere = {x: domain(x) for x in others} if split == "test" else _tuning(folders, task)
    parts = {name: set_aside(photos, task == "duckietown") for name, photos in elsewhere.items()}
    scored = {name: rest for name, (_, rest) in parts.items()}
    scored = {home: domain(home), **scored} if split == "test" else scored
    return Site(domain("train"), [own for own, _ in parts.values()], scored)


@functools.cache
def streets(folders: Folders, name: str) -> Photos:
    """Cars and people; the other classes have too few boxes."""
    photos = sorted(read_annotations(folders.night / "streets" / name), key=_name)
    return Photos(photos, _STREET_CLASSES, _STREET_SIZE)


def set_aside(photos: Photos, is_video: bool) -> tuple[Photos, Photos]:
    """The first fifth, of each video if there are any, and the rest."""
    first: list[Photo] = []
    rest: list[Photo] = []
    for _, group in itertools.groupby(photos.photos, _video if is_video else lambda _: ""):
        frames = list(group)
        first += frames[: len(frames) // _SET_ASIDE]
        rest += frames[len(frames) // _SET_ASIDE :]
    return _like(photos, first), _like(photos, rest)


def _tuning(folders: Folders, task: str) -> dict[str, Photos]:
    """Green light with two channels swapped stands in for a harder colour."""
    if task == "cells":
        return {"bccd": photographs(folders.data, task, "bccd")}
    medium, green = (photographs(folders.data, task, name) for name in ("medium", "green"))
    swapped = [green.image(i)[[1, 0, 2]] for i in range(len(green))]
    dimmed = [(0.3 * medium.image(i)).to(torch.uint8) for i in range(len(medium))]
    made = {"swapped": green.with_images(swapped), "dimmed": medium.with_images(dimmed)}
    return {"medium": medium, "green": green, **made}


def _cubes(root: Path, split: Split) -> Site:
    """rubyrizz is too small for three parts, so tuning scores the site's own pictures."""
    home, away = cubes.lazycube(root / "lazycube"), cubes.rubyrizz(root / "rubyrizz")
    part = "test" if split == "test" else "valid"
    return Site(home["train"], [away["valid"]], {"clean": home[part], "rubyrizz": away[part]})


def _like(photos: Photos, chosen: Sequence[Photo]) -> Photos:
    return Photos(chosen, photos.classes, photos.size)


def _name(photo: Photo) -> str:
    return "" if isinstance(photo.source, torch.Tensor) else Path(str(photo.source)).stem


def _video(photo: Photo) -> str:
    """A frame's name is its video's and a number."""
    return _name(photo).rstrip("0123456789")
