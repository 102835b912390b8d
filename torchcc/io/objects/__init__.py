"""The objects of photographs, from COCO, YOLO, Pascal VOC, LabelMe and the Hub's rows."""

from __future__ import annotations

import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torchcc.io import formats
from torchcc.io.objects.coco import CocoLabels, RowLabels
from torchcc.io.objects.drawn import read_labelme, read_voc
from torchcc.io.objects.matching import match
from torchcc.io.objects.photo import Photo
from torchcc.io.objects.yolo import YoloReader
from torchcc.io.scan import scan
from torchcc.io.text import read_text

__all__ = ["Labels", "Photo", "open_labels", "read_annotations"]

_KINDS = "a COCO JSON file, a metadata.jsonl, or a folder of YOLO, Pascal VOC or LabelMe files"
_SMALL = 2**24  # bytes. No other JSON file of a data set is larger


class Labels(NamedTuple):
    """``read`` takes the ``keys`` of the labelled pictures, each with its file.

    A picture whose key is None has no label file, and no object.
    """

    keys: Mapping[str, str | None]
    read: Callable[..., Photo]


def open_labels(path: Path, root: Path, names: Sequence[str]) -> Labels:
    """The labels at ``path`` for the pictures ``names`` below ``root``."""
    if not path.exists():
        raise ValueError(f"expected {_KINDS}, but {path} does not exist")
    if path.is_dir():
        folder = _label_folder(path.absolute())
        found = _for_each_picture(folder, root, names)
        # Text files beside a COCO file may be captions.
        is_sure = found and (folder != path.absolute() or found[0] != ".txt")
        if is_sure or (file := _one_file(path)) is None:
            return found[1] if found else Labels({}, YoloReader(path, []))
        path = file
    if path.suffix.casefold() not in (".json", ".jsonl"):
        raise ValueError(f"expected {_KINDS}; got {path}. Name the folder of one split's labels")
    labels = CocoLabels(path) if path.suffix.casefold() == ".json" else RowLabels(path)
    return Labels(match(root, names, labels.keys), labels.photo)


def read_annotations(path: Path, images: Path | None = None) -> list[Photo]:
    """Every photograph of a COCO file, of a folder that holds one, or of a split.

    A split is ``train/``, holding images/ and labels/, or ``images/train/``. A COCO file's pictures
    are in ``images``, or in a usual place.
    """
    if not path.exists() or path.suffix.casefold() in (".yaml", ".yml"):
        raise ValueError(f"expected a COCO JSON file or the folder of one split; got {path}")
    file = path if path.is_file() else None if (path / "labels").is_dir() else _one_file(path)
    photos = _read_split(path) if file is None else _read_coco(file, images)
    if not any(photo.names for photo in photos):
        raise ValueError(f"expected labelled images in {path}; found {len(photos)} and no box")
    return photos


def _read_coco(path: Path, images: Path | None) -> list[Photo]:
    root, split = path.parent.parent, path.stem.split("_")[-1]
    usual = [path.parent, path.parent / "images", root / split, root / "images" / split]
    folders = [*usual, root / "images", root] if images is None else [images]
    labels, photos = CocoLabels(path), []
    for key in labels.keys:
        name = key.replace("\\", "/")
        file = next((x for folder in folders if (x := folder / name).is_file()), None)
        if file is None:
            raise ValueError(
                f"{path} names {name}, which is not in {folders[0]}; give the folder of the images"
            )
        photos.append(labels.photo(key, file))
    return photos


def _read_split(path: Path) -> list[Photo]:
    root = path / "images" if (path / "images").is_dir() else path
    files = [x for x in sorted(root.rglob("*")) if formats.is_image(x) and x.name[0] != "."]
    names = [file.relative_to(root).as_posix() for file in files]
    keys, read = open_labels(path, root, names)
    return [read(keys[name], root / name) for name in names if name in keys]


def _label_folder(path: Path) -> Path:
    """Where the label files are, given that folder, its split, or the split's images."""
    roots = [x for x in (path, path.parent) if x.name == "images"]
    beside = [root.with_name("labels") / path.relative_to(root) for root in roots]
    return next((x for x in (path / "labels", path / "Annotations", *beside) if x.is_dir()), path)


def _for_each_picture(folder: Path, root: Path, names: Sequence[str]) -> tuple[str, Labels] | None:
    """The suffix of the files in ``folder`` that serve most pictures, and those labels."""
    files: dict[str, list[str]] = defaultdict(list)
    for entry in scan(folder):
        if not (entry.is_folder or "/." in f"/{entry.name}"):
            files[PurePosixPath(entry.name).suffix.casefold()].append(entry.name)
    matches = {suffix: match(root, names, files[suffix]) for suffix in (".txt", ".xml", ".json")}
    suffix, keys = max(matches.items(), key=lambda pair: len(pair[1]))
    if not keys:
        return None
    if suffix != ".txt":
        drawn = read_voc if suffix == ".xml" else read_labelme
        return suffix, Labels(keys, lambda key, file: drawn(folder / key, file))
    reader = functools.cache(lambda: YoloReader(folder, [folder / key for key in keys.values()]))
    with_backgrounds = {name: keys.get(name) for name in _in_labelled_folders(names, keys)}
    return suffix, Labels(with_backgrounds, lambda key, file: reader()(key and folder / key, file))


def _in_labelled_folders(names: Sequence[str], keys: Mapping[str, str]) -> list[str]:
    """Those with a key, and all of any folder where half have one: YOLO's backgrounds have none."""
    stems = {name: name.rpartition(".")[0] for name in names}
    taken = {stems[name] for name in keys}
    own = [name for name in names if name in keys or stems[name] not in taken]
    every, labelled = (Counter(x.rpartition("/")[0] for x in some) for some in (own, keys))
    return [x for x in own if x in keys or 2 * labelled[(at := x.rpartition("/")[0])] >= every[at]]


def _one_file(folder: Path) -> Path | None:
    """The COCO file or the Hub's rows in this folder, if it has either."""
    files = [x for x in sorted(folder.iterdir()) if x.name[0] != "." and x.is_file()]
    found = [x for x in files if x.suffix.casefold() == ".json" and _may_be_coco(x)]
    found = found or [x for x in files if x.name == "metadata.jsonl"]
    if len(found) > 1:
        raise ValueError(
            f"{folder} holds {found[0].name} and {found[1].name}; name the one to read"
        )
    return found[0] if found else None


def _may_be_coco(file: Path) -> bool:
    return file.stat().st_size > _SMALL or '"annotations"' in read_text(file)
