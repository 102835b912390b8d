"""The tasks: what a detector is trained on, and the domains that it is scored on."""

from __future__ import annotations

import functools
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from torchcc.io.objects import read_annotations
from training.detector import cubes
from training.detector.conditions import LAMPS, conditions
from training.detector.photos import Photos
from training.detector.train import Settings

_SMALL = Settings(augment_in="photo", steps=1200, crop=104)
_STREET = replace(_SMALL, crop=(64, 192))


class Task(NamedTuple):
    """The ``folder`` of a data set, the ``settings`` of its runs, and its domains, home first."""

    folder: str
    settings: Settings
    domains: tuple[str, ...]


_LIGHTS = ("bright", "medium", "green", "dark", "red")
TASKS = {
    "duckietown": Task("duckietown", _STREET, _LIGHTS),
    "cells": Task("cells", _SMALL, ("pbc", "bccd", "raabin")),
    "cubes": Task("lazycube", _SMALL, ("clean", "rubyrizz", *LAMPS["test"])),
}

# Each domain keeps the size of its files, which is its longer side here.
_SIZES = {"train": 121, "pbc": 121, "bccd": 160, "raabin": 112}
_STREET_SIZE = 320


@functools.cache
def photographs(data: Path, folder: str, domain: str) -> Photos:
    """One domain of a data set, or its ``"train"``. The cubes' are from their test split."""
    root = data / "detection" / folder
    if folder == "lazycube":
        return cubes.lazycube(root)["train"] if domain == "train" else _cubes(data)[domain]
    photos = sorted(read_annotations(root / domain), key=lambda photo: str(photo.source))
    if domain == "train":
        classes = sorted({name for photo in photos for name in photo.names})
    else:
        classes = photographs(data, folder, "train").classes
    return Photos(photos, classes, _SIZES[domain] if folder == "cells" else _STREET_SIZE)


@functools.cache
def _cubes(data: Path) -> dict[str, Photos]:
    return conditions(data, "test")
