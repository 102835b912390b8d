"""YOLO's text files. What a row's numbers and classes mean is decided for the whole set."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchcc.io.objects.photo import Box, Photo, around, as_number, brief, of_fractions, reading
from torchcc.io.scan import is_within, real
from torchcc.io.text import read_text, split_lines

_LISTS = ("classes.txt", "_darknet.labels", "classes.labels")  # and any *.names
_OWN = ("data", "dataset")  # the usual stems of a set's YAML
_SAMPLE = 500  # files, from which the kind of rows is told
_MOST = 1.5  # of a coordinate, which may lie a little outside the picture

Row = tuple[str, list[float]]  # a line, and its numbers


class _Classes(NamedTuple):
    """What a file says of the set. The higher its ``claim``, the surer it is the set's own."""

    file: Path
    names: dict[int, str]
    claim: int
    has_keypoints: bool = False


class YoloReader:
    """Reads the label ``files`` of the set in ``folder``."""

    def __init__(self, folder: Path, files: Iterable[Path]) -> None:
        classes, files = _find_classes(folder), sorted(files)
        sample = [row for x in files[:: len(files) // _SAMPLE + 1] for _, row in _rows(x)]
        self._names = None if classes is None else classes.names
        self._begins_with_a_box = bool(classes and classes.has_keypoints) or _are_boxes(sample)
        outlines = [row for row in sample if len(row) > 7]
        self._is_tracked = bool(outlines) and all(row[-1].is_integer() for row in outlines)
        self._is_tracked &= len(outlines) > 3 or any(row[-1] > _MOST for row in outlines)

    def __call__(self, path: Path | None, file: Path) -> Photo:
        """A polygon or an oriented box becomes the box around it."""
        rows = [] if path is None else list(_rows(path))
        with reading(path, "YOLO's rows"):
            return of_fractions(file, [self._box(*row) for row in rows])

    def _box(self, line: str, row: list[float]) -> Box:
        number, values = int(row[0]), row[1:]
        if self._names is not None and number not in self._names:
            raise ValueError(f"the set names no class {number}, in {line!r}")
        if self._begins_with_a_box or len(values) < 6:
            x, y, width, height = used = values[:4]
            corners = [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
        else:  # an odd number that is left is a confidence
            used = values[: (len(values) - (self._is_tracked and len(values) > 6)) // 2 * 2]
            corners = around(zip(used[::2], used[1::2], strict=True))
        if max(used) > _MOST:
            raise ValueError(f"places and sizes must lie in 0..1, in {line!r}")
        return Box(corners, str(number) if self._names is None else self._names[number], number)


def _rows(path: Path) -> Iterator[Row]:
    for place, line in enumerate(split_lines(read_text(path)), 1):
        if fields := line.partition("#")[0].strip("\x1a").split():
            row: list[float] = []
            with contextlib.suppress(ValueError):
                row = [float(field.replace(",", ".")) for field in fields]
            if len(row) < 5 or as_number(row[0]) is None or row[0] < 0:
                raise ValueError(
                    f"{path}, line {place}: expected a class number and a box; got {brief(line)!r}"
                )
            yield brief(line), row


def _are_boxes(rows: list[list[float]]) -> bool:
    """Whether what follows the first four values is no more of an outline."""
    longer = [row[5:] for row in rows if len(row) > 6]
    if all(len(rest) == 2 for rest in longer):  # a confidence and a track, in either order
        return any(all(rest[i].is_integer() for rest in longer) for i in range(2))
    # Keypoints, each with a visibility, and then any confidence and track.
    points = {len(rest) // 3 for rest in longer}
    return len(points) == 1 and all(x in (0, 1, 2) for rest in longer for x in rest[2::3])


def _find_classes(folder: Path) -> _Classes | None:
    """The nearest files that name classes, among the labels or up to two folders above them."""
    above = [folder, *folder.parents]
    depth = next((i for i, x in enumerate(above[:4]) if x.name.casefold() == "labels"), 0)
    for places in (above[: depth + 2], above[depth + 2 : depth + 3]):
        files = [x for place in places for x in sorted(place.glob("*")) if x.name[0] != "."]
        if found := [one for file in files if (one := _classes_in(file, above[depth].parent))]:
            claim = max(x.claim for x in found)
            first, *rest = sorted((x for x in found if x.claim == claim), key=lambda x: not x[3])
            if other := next((x for x in rest if x.names != first.names), None):
                raise ValueError(
                    f"{first.file} and {other.file} name different classes, and either could be "
                    "this set's; move the wrong one away"
                )
            return first
    return None


def _classes_in(file: Path, root: Path) -> _Classes | None:
    """``root`` holds the folder of the labels."""
    if file.name.casefold() in _LISTS or file.suffix.casefold() == ".names":
        listed = [name.strip() for name in split_lines(read_text(file)) if name.strip()]
        if not listed:
            raise ValueError(f"{file} is empty; write the classes in it, one to a line")
        return _Classes(file, dict(enumerate(listed)), 1)
    if file.suffix.casefold() not in (".yaml", ".yml"):
        return None
    is_usual = file.stem.casefold() in _OWN
    try:
        # This loader leaves every value as its text, so a class may be named on, no or 007.
        content = yaml.load(read_text(file), yaml.BaseLoader)
    except (yaml.YAMLError, ValueError) as error:
        if is_usual:
            raise ValueError(f"{file}: expected YAML; {brief(error)}") from None
        return None
    if content is None and is_usual:
        raise ValueError(f"{file} is empty; write the set's class names in it, or remove it")
    if not (isinstance(content, dict) and isinstance(names := content.get("names"), (list, dict))):
        return None
    with reading(file, "class names by number"):
        pairs = names.items() if isinstance(names, dict) else enumerate(names)
        named = {int(number): name.strip() for number, name in pairs}
    points_here = _points_at(content, file.parent, root)
    if "download" in content and not (is_usual or points_here):  # a public set's, such as coco8
        return None
    return _Classes(file, named, int(is_usual or points_here), "kpt_shape" in content)


def _points_at(content: dict[str, Any], folder: Path, root: Path) -> bool:
    """Whether a split of the YAML in ``folder`` lies in ``root``."""
    base = Path(str(content.get("path") or ""))
    base = folder if base.name == folder.name else folder / base
    splits = [
        base / x for name in ("train", "val", "test") if isinstance(x := content.get(name), str)
    ]
    return any(split.exists() and is_within(real(split), real(root)) for split in splits)
