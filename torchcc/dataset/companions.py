"""A data set's other files: which may be copied, and what must change in a copy.

Some name the input by its absolute path, or hold a picture of their own. Copied as they are, they
would lead a trainer back to the uncorrected pictures.
"""

from __future__ import annotations

import contextlib
import json
import mmap
import os
import re
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from xml.sax.saxutils import escape

import yaml

from torchcc.io import formats
from torchcc.io.scan import is_within, real
from torchcc.io.text import read_text

# Files that list pictures, and how each writes a path.
_LISTS: dict[str, Callable[[str], str]] = {
    **dict.fromkeys((".txt", ".list", ".data", ".csv", ".tsv"), str),
    **dict.fromkeys((".json", ".jsonl"), lambda path: json.dumps(path)[1:-1]),
    ".xml": escape,
}
_SPLITS = ("train", "val", "test")
_HELD_PICTURE = re.compile(rb'"imageData"\s*:\s*"[^"]')

_HEAD = 1 << 16
_LABELS = re.compile(
    rb'"(annotations|images|shapes|objects|bbox)"\s*:\s*\[|<annotations?[\s>]|^names\s*:|\A\x93NUMPY',
    re.MULTILINE,
)
_NUMBER = re.compile(rb"(?<![^\s,;])[-+]?\d[\d.e+-]*(?![^\s,;])")


def is_picture_or_label(path: str) -> bool:
    """By what the file holds, since a link to it can have any name."""
    with open(path, "rb") as file:
        if (
            formats.is_image(Path(path))
            or formats.from_signature(file)
            or formats.unread_format(file)
        ):
            return True
        file.seek(0)
        head = file.read(_HEAD)
    rows = [
        line for line in head.splitlines()[: -1 if len(head) == _HEAD else None] if line.strip()
    ]
    return bool(_LABELS.search(head)) or all(len(_NUMBER.findall(x)) >= 4 for x in rows[1:] or rows)


def for_output(path: Path, source: Path, target: Path) -> bytes | None:
    """What a file of the folder ``source`` must hold in ``target``; None if that is the same."""
    suffix = path.suffix.lower()
    if suffix in (".yaml", ".yml"):
        return _data_yaml(path, source, target)
    if suffix not in _LISTS or path.stat().st_size == 0:
        return None
    written = _LISTS[suffix]
    roots = sorted({real(source), os.path.abspath(source)}, key=len, reverse=True)
    old, new = ([os.fsencode(written(x + os.sep)) for x in xs] for xs in (roots, [real(target)]))
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:
        holds_picture = suffix == ".json" and _HELD_PICTURE.search(text) is not None
        if not holds_picture and all(text.find(root) < 0 for root in old):
            return None
        data = _without_picture(path) if holds_picture else text[:]
    # The output may lie inside the input, and a path that leads there already stays.
    choices = b"|".join(map(re.escape, new + old))
    return re.sub(rb"(?<![\w./\\-])(?:" + choices + b")", lambda _: new[0], data)


def _without_picture(path: Path) -> bytes:
    """LabelMe shows its own copy of the picture in place of the file, if it has one."""
    data = path.read_bytes()
    try:
        labels = json.loads(data)
    except ValueError:
        return data
    if not (isinstance(labels, dict) and "shapes" in labels):
        return data
    named = PureWindowsPath(str(labels.get("imagePath"))).as_posix()
    beside = [path.stem + suffix for suffix in formats.SUFFIXES]
    found = next((name for name in (named, *beside) if (path.parent / name).is_file()), None)
    if found is None:
        raise ValueError(
            "it holds its picture in imageData, and there is no such file to correct; save the "
            "picture beside it, or name it with --copy"
        )
    return json.dumps(labels | {"imagePath": found, "imageData": None}, indent=2).encode()


def _data_yaml(path: Path, source: Path, target: Path) -> bytes | None:
    """YOLO's folders are changed in place, so that comments and all other text stay."""
    document = None
    with contextlib.suppress(ValueError, yaml.YAMLError):  # it is some other program's
        document = yaml.compose(text := read_text(path), yaml.SafeLoader)
    if not isinstance(document, yaml.MappingNode):
        return None
    fields = {str(key.value): value for key, value in document.value}

    def moved(place: str) -> str | None:
        if is_within(real(place), real(target)) or not is_within(real(place), real(source)):
            return None
        return os.path.normpath(Path(real(target), os.path.relpath(real(place), real(source))))

    root = fields.get("path")
    base = str(root.value) if isinstance(root, yaml.ScalarNode) else ""
    # Ultralytics takes a relative root from the working folder. One that has no name of its own
    # suits the copy too.
    base = base if base.strip("./") and os.path.isdir(base) else ""
    changes = [(root, moved(base))] if root is not None and base else []
    is_moved = any(new for _, new in changes)
    for split in (fields[name] for name in _SPLITS if name in fields):
        for node in split.value if isinstance(split, yaml.SequenceNode) else [split]:
            if isinstance(node, yaml.ScalarNode) and node.value:
                needs_own = os.path.isabs(node.value) or (base and not is_moved)
                changes += [(node, moved(os.path.join(base, node.value)))] if needs_own else []
    spans = {(x.start_mark.index, x.end_mark.index): new for x, new in changes if new}
    for (start, end), new in sorted(spans.items(), reverse=True):
        text = text[:start] + json.dumps(new, ensure_ascii=False) + text[end:]
    return text.encode() if spans else None
