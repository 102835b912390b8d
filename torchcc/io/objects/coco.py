"""Labels for many pictures in one file: COCO's, and the rows of the Hub's detection sets."""

from __future__ import annotations

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcc.io.objects.photo import Box, Photo, as_number, brief, of_pixels, reading
from torchcc.io.text import read_text, split_lines

MAX_BYTES = 2**30  # COCO's own training file has 448 MiB

_COCO = "COCO images, annotations and categories"
_ROW = '"objects" with "bbox" and "category"'
_CLASS_KEYS = ("category", "categories", "category_id", "label", "labels")


class CocoLabels:
    """``keys`` are the file names of its images."""

    def __init__(self, path: Path) -> None:
        self.path, text = path, read_text(path, MAX_BYTES)
        self._objects: dict[Any, list[Any]] = defaultdict(list)
        with reading(path, _COCO):
            content = json.loads(text, object_hook=_without_outlines)
            images, categories = content["images"], content["categories"]
            _refuse_repeats("image id", (_id(x["id"]) for x in images))
            _refuse_repeats("file name", (x["file_name"] for x in images))
            _refuse_repeats("class id", (id for id, _ in _named(categories)))
            self._names, self.keys = dict(_named(categories)), {x["file_name"]: x for x in images}
            for annotation in content["annotations"]:
                self._objects[_id(annotation["image_id"])].append(annotation)
            if self._objects and not any(_id(x["id"]) in self._objects for x in images):
                raise ValueError("no annotation's image_id is the id of an image")

    def photo(self, key: str, file: Path) -> Photo:
        entry, boxes = self.keys[key], []
        with reading(f"{self.path}, for {brief(key)}", _COCO):
            for one in self._objects[_id(entry["id"])]:
                if (kind := _id(one["category_id"])) not in self._names:
                    raise ValueError(f"category_id {kind} is not among the categories")
                boxes.append(_box(one, self._names[kind], as_number(kind)))
            return of_pixels(file, boxes, entry.get("width"), entry.get("height"))


class RowLabels:
    """The ``metadata.jsonl`` of a Hub folder. ``keys`` are the file names of its images."""

    def __init__(self, path: Path) -> None:
        self.path, lines = path, split_lines(read_text(path, MAX_BYTES))
        with reading(path, f'a "file_name" and {_ROW} on each line'):
            rows = [json.loads(line) for line in lines if line.strip()]
            _refuse_repeats("file name", (row["file_name"] for row in rows))
            self.keys = {row["file_name"]: row["objects"] for row in rows}

    def photo(self, key: str, file: Path) -> Photo:
        return of_row(self.keys[key], file, place=f"{self.path}, for {brief(key)}")


def of_row(
    objects: Any, source: Path | Tensor, names: Sequence[str] = (), place: str = "a row"
) -> Photo:
    """From lists of boxes and classes, or a list of objects. ``names`` are of the class numbers."""
    with reading(place, _ROW):
        if isinstance(objects, Mapping):
            fields = [key for key in ("bbox", "iscrowd", *_CLASS_KEYS) if key in objects]
            columns = zip(*(objects[key] for key in fields), strict=True)
            objects = [dict(zip(fields, one, strict=True)) for one in columns] if fields else [{}]
        boxes = []
        for one in objects:
            kind = one[next((key for key in _CLASS_KEYS if key in one), "category")]
            number = as_number(kind)
            name = kind if number is None else names[number] if names else number
            boxes.append(_box(one, str(name), number))
        return of_pixels(source, boxes)


def names_in(features: Any) -> Sequence[str]:
    """The class names that a Hub data set's ``features`` give its objects, if any."""
    feature: Any = features.get("objects") if isinstance(features, Mapping) else None
    feature = getattr(feature, "feature", feature)
    for key in _CLASS_KEYS if isinstance(feature, Mapping) else ():
        if key in feature:
            return getattr(getattr(feature[key], "feature", feature[key]), "names", ())
    return ()


def _box(one: Mapping[str, Any], name: str, number: int | None) -> Box:
    left, top, width, height = map(float, one["bbox"])
    corners = left, top, left + width, top + height
    return Box(corners, name, number, bool(as_number(one.get("iscrowd"))))


def _without_outlines(entry: dict[str, Any]) -> dict[str, Any]:
    entry.pop("segmentation", None)  # they would take most of the memory
    return entry


def _id(value: Any) -> int | str:
    number = value if isinstance(value, int) else as_number(value) if len(str(value)) < 16 else None
    return int(value) if str(value).isdecimal() else str(value) if number is None else number


def _named(categories: Iterable[Any]) -> set[tuple[int | str, str]]:
    return {(_id(one["id"]), str(one["name"])) for one in categories}


def _refuse_repeats(what: str, values: Iterable[Any]) -> None:
    for value, count in Counter(values).most_common(1):
        if count > 1:
            raise ValueError(f"the {what} {value} stands {count} times, as after merging two files")
