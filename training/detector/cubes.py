"""The two sets of Rubik's cube photographs, split by distinct photograph."""

from __future__ import annotations

import csv
from pathlib import Path

from torchcc.io.objects import read_annotations
from training.detector.photos import Photo, Photos

CLASSES = ("Blue", "Green", "Orange", "Red", "White", "Yellow")
FOLDERS = ("train", "valid", "test")

# At these sizes a sticker is about 15 pixels wide in both sets, so the shift is not one of scale.
LAZYCUBE_SIZE = 160
RUBYRIZZ_SIZE = 80

# Shots that follow each other look alike, so they are dealt out in runs.
RUN = 4
LAZYCUBE_DEAL = ("train", "test", "train", "valid", "train", "test", "train", "train")
RUBYRIZZ_DEAL = ("test", "valid", "test", "test")


def lazycube(folder: Path) -> dict[str, Photos]:
    """Train, valid and test. The makers' own test set of 12 is too small to tell methods apart."""
    photos = [photo for name in FOLDERS for photo in read_annotations(folder / name)]
    shots = [photo for photo in photos if not _name(photo).startswith("Picture")]  # a product image
    return _deal(shots, LAZYCUBE_DEAL, LAZYCUBE_SIZE)


def rubyrizz(folder: Path) -> dict[str, Photos]:
    """Valid and test, with one labelled file of each distinct photograph."""
    with (folder / "photo_groups.tsv").open(encoding="utf-8") as file:
        groups = {Path(r["file"]).name: r["photo_id"] for r in csv.DictReader(file, delimiter="\t")}
    photos = [photo for name in FOLDERS for photo in read_annotations(folder / name)]
    distinct = {groups[_name(photo)]: photo for photo in photos if photo.names}
    return _deal(list(distinct.values()), RUBYRIZZ_DEAL, RUBYRIZZ_SIZE)


def _name(photo: Photo) -> str:
    return Path(str(photo.source)).name


def _deal(photos: list[Photo], deal: tuple[str, ...], size: int) -> dict[str, Photos]:
    splits: dict[str, list[Photo]] = {name: [] for name in deal}
    for index, photo in enumerate(sorted(photos, key=_name)):
        splits[deal[index // RUN % len(deal)]].append(photo)
    return {name: Photos(part, CLASSES, size) for name, part in splits.items()}
