"""What an image holds, in the model's own class numbers."""

from __future__ import annotations

import itertools
import operator
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchcc.core.regions import as_regions
from torchcc.io.objects import Photo


class Objects(NamedTuple):
    """Boxes ``(N, 4)`` as fractions of the image, and their classes.

    A true object's score is 1, and a detection is never a crowd.
    """

    boxes: np.ndarray
    labels: np.ndarray
    scores: np.ndarray
    crowds: np.ndarray

    def where(self, chosen: np.ndarray) -> Objects:
        return Objects(*(part[chosen] for part in self))


Truth: TypeAlias = "Objects | int"  # for a detector, or a classifier


class Classes:
    """The model's ``names`` by number, if they are known, and the classes to leave out."""

    def __init__(self, names: Sequence[str] | Mapping[int, str] | None, ignore: Collection[Any]):
        if isinstance(names, str):
            raise TypeError(f"classes must be a list of names, in the model's order; got {names!r}")
        pairs = names.items() if isinstance(names, Mapping) else enumerate(names or ())
        self.names = {int(number): str(name) for number, name in pairs}
        self._numbers = {_plain(name): number for number, name in self.names.items()}
        self._ignored = set(map(_plain, [ignore] if isinstance(ignore, str) else ignore))
        self._met: dict[int, str] = {}

    def name(self, number: int) -> str:
        return self.names.get(number) or self._met.get(number) or str(number)

    def is_ignored(self, number: int) -> bool:
        return not self._ignored.isdisjoint((str(number), _plain(self.name(number))))

    def check(self, numbers: Collection[int]) -> None:
        """Refuse numbers of classes that the model does not have."""
        if self.names:
            self._refuse([str(number) for number in numbers if number not in self.names])

    def of_photo(self, photo: Photo) -> Objects:
        """Classes are matched by name, where both the model and the labels have names."""
        objects = list(zip(photo.names, photo.numbers, strict=True))
        kept = np.array([_plain(name) not in self._ignored for name, _ in objects], bool)
        pairs = list(itertools.compress(objects, kept))
        if self.names and any(name != str(number) for name, number in pairs):
            self._refuse([name for name, _ in pairs if _plain(name) not in self._numbers])
            pairs = [(name, self._numbers[_plain(name)]) for name, _ in pairs]
        numbered = [(number, name) for name, number in pairs if number is not None]
        if len(numbered) < len(pairs):
            raise ValueError(
                "the labels give their classes by name alone, and the model's names are unknown. "
                "Give them in its own order, with classes= (--classes)"
            )
        self._met |= numbered
        labels = np.array([number for number, _ in numbered], int)
        self.check(labels.tolist())
        crowds = np.array(photo.crowds, bool)[kept]
        return Objects(photo.boxes.numpy()[kept], labels, np.ones(len(labels)), crowds)

    def _refuse(self, unknown: list[str]) -> None:
        if unknown:
            known = [*self.names.values()]
            raise ValueError(
                f"the labels have the class {unknown[0]!r}, which the model lacks; its classes are "
                f"{', '.join(known[:20])}{', ...' * (len(known) > 20)}. Give its names with "
                "classes= (--classes), or leave that one out with ignore= (--ignore)"
            )


def _plain(name: Any) -> str:
    """A class's name, however its letters and spaces are written."""
    return unicodedata.normalize("NFC", str(name)).casefold().replace("_", " ").strip()


def as_truth(target: Any, image: Tensor, classes: Classes) -> Truth | None:
    """From a class number, torchvision's dictionary, COCO's annotations, or a Hub row's reader."""
    if target is None:
        return None
    if callable(target):
        return classes.of_photo(target())
    if isinstance(target, list) and all(isinstance(x, Mapping) and "bbox" in x for x in target):
        corners = torch.tensor([[float(v) for v in x["bbox"]] for x in target]).view(-1, 4)
        target = {
            "boxes": torch.cat([corners[:, :2], corners[:, :2] + corners[:, 2:]], 1),
            "labels": [x["category_id"] for x in target],
            "iscrowd": [x.get("iscrowd", 0) for x in target],
        }
    if isinstance(target, Mapping) and {"boxes", "labels"} <= target.keys():
        ones = np.ones(len(target["labels"]))
        objects = as_objects(
            target["boxes"], target["labels"], target.get("iscrowd", 0 * ones), image
        )
        objects = objects._replace(scores=ones, crowds=objects.scores > 0)
        objects = objects.where(np.array([not classes.is_ignored(x) for x in objects.labels], bool))
        classes.check(objects.labels.tolist())
        return objects
    try:
        number = operator.index(target)
    except TypeError:
        raise TypeError(
            'a target must be a class number, or a dictionary of "boxes" and "labels"; got '
            f"{describe(target)}"
        ) from None
    classes.check([number])
    return number


def as_objects(boxes: Any, labels: Any, scores: Any, image: Tensor) -> Objects:
    """From boxes in pixels: left, top, right and bottom."""
    boxes, labels, scores = (
        torch.as_tensor(x).detach().cpu().double().numpy()
        for x in (as_regions(boxes), labels, scores)
    )
    if boxes.size != 4 * labels.size or not (labels.ndim == 1 and scores.shape == labels.shape):
        raise ValueError(
            f"expected boxes (N, 4), and a label and a score (N,) for each; got {boxes.shape}, "
            f"{labels.shape} and {scores.shape}"
        )
    fractions = boxes.reshape(-1, 4) / np.tile(image.shape[:0:-1], 2)
    return Objects(fractions, labels.astype(int), scores, np.zeros(len(labels), bool))


def describe(value: Any) -> str:
    """A value's type and shape, for an error."""
    if isinstance(value, Mapping):
        return f"a dictionary of {', '.join(map(str, value)) or 'nothing'}"
    if isinstance(value, (list, tuple)) and value:
        return f"a {type(value).__name__} of {len(value)}, the first being {describe(value[0])}"
    shape = f" of shape {tuple(value.shape)}" if hasattr(value, "shape") else ""
    return type(value).__name__ + shape
