"""Reading the objects of photographs from COCO and YOLO annotations."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch import Tensor

from torchcc.io import formats
from torchcc.io.develop import read_rgb
from torchcc.io.text import read_text


@dataclass(frozen=True)
class Photo:
    """An image file or uint8 pixels, with its objects.

    Attributes:
        boxes: ``(N, 4)`` left, top, right, bottom, as fractions of the upright image.
        names: Each box's class.
        crowds: Whether each box is around a crowd, which is neither trained on nor scored.
        aspect: Width over height, where the annotations state it.
        numbers: Each box's class as the file numbers it.
    """

    source: Path | Tensor
    boxes: Tensor
    names: tuple[str, ...]
    crowds: tuple[bool, ...]
    aspect: float | None = None
    numbers: tuple[int, ...] = ()

    def read(self) -> Tensor:
        """The pixels, as uint8 sRGB."""
        pixels = self.source if isinstance(self.source, Tensor) else read_rgb(self.source)
        self.check_shape(pixels)
        return pixels

    def check_shape(self, pixels: Tensor) -> None:
        """Refuse pixels that the boxes were not drawn on."""
        height, width = pixels.shape[-2:]
        if self.aspect is not None and abs(self.aspect * height / width - 1) > 0.05:
            raise ValueError(
                f"{self.source} is {width}x{height} when upright, but its annotations are for an "
                f"image {self.aspect:.2f} times as wide as high; were they drawn without its EXIF "
                "orientation? Then remove that tag"
            )


def read_annotations(path: Path, images: Path | None = None) -> list[Photo]:
    """The photographs of a COCO JSON file, of a folder that holds one, or of a YOLO split."""
    file = _coco_file(path)
    photos = read_yolo(path) if file is None else read_coco(file, images)
    if not any(photo.names for photo in photos):
        raise ValueError(f"expected labelled images in {path}; found {len(photos)} and no box")
    return photos


def read_coco(path: Path, images: Path | None = None) -> list[Photo]:
    """The photographs of a COCO file. Its images are in ``images``, or in a usual place."""
    root, split = path.parent.parent, path.stem.split("_")[-1]
    usual = [path.parent, path.parent / "images", root / split, root / "images" / split]
    folders = [*usual, root / "images", root] if images is None else [images]
    labels, photos = CocoLabels(path), []
    for name in labels.entries:
        file = next((x for folder in folders if (x := folder / name).is_file()), None)
        if file is None:
            raise ValueError(
                f"{path} names {name}, which is not in {folders[0]}; give the folder of the images"
            )
        photos.append(labels.photo(name, file))
    return photos


def read_yolo(folder: Path) -> list[Photo]:
    """The photographs of ``train/`` (holding images/ and labels/) or of ``images/train/``.

    An image with no label file has no objects.
    """
    folder = (folder / "images" if (folder / "images").is_dir() else folder).absolute()
    if "images" not in folder.parts:
        raise ValueError(f"expected a COCO JSON file or an images/ folder in {folder}; got neither")
    labels = YoloLabels(_beside_images(folder))
    files = [x for x in sorted(folder.rglob("*")) if formats.is_image(x) and x.name[0] != "."]
    return [labels.photo(labels.find(x.relative_to(folder).as_posix()), x) for x in files]


def open_labels(path: Path) -> CocoLabels | YoloLabels:
    """A COCO file or its folder, or YOLO's labels or their split, to look single images up in."""
    if (file := _coco_file(path)) is not None:
        return CocoLabels(file)
    path = path.absolute()
    if (path / "labels").is_dir():
        return YoloLabels(path / "labels")
    is_of_images = "images" in path.parts[-2:] and _beside_images(path).is_dir()
    return YoloLabels(_beside_images(path) if is_of_images else path)


class CocoLabels:
    """A COCO file. ``entries`` has its images by their file names."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._objects: dict[Any, list[Any]] = defaultdict(list)
        self._by_last_part: dict[str, list[str]] = defaultdict(list)
        with self._reading():
            content = json.loads(path.read_bytes())
            self._names = {one["id"]: str(one["name"]) for one in content["categories"]}
            for annotation in content["annotations"]:
                self._objects[annotation["image_id"]].append(annotation)
            self.entries = {x["file_name"].replace("\\", "/"): x for x in content["images"]}
        for name in self.entries:
            self._by_last_part[PurePosixPath(name).name].append(name)

    def find(self, name: str) -> str | None:
        """The key of the image at this relative path. One of the two paths ends in the other."""
        if name in self.entries:
            return name
        alike = self._by_last_part.get(PurePosixPath(name).name, [])
        found = [key for key in alike if name.endswith(f"/{key}") or key.endswith(f"/{name}")]
        return found[0] if len(found) == 1 else None

    def photo(self, key: str, file: Path) -> Photo:
        with self._reading():
            entry = self.entries[key]
            found, size = self._objects[entry["id"]], (entry["width"], entry["height"])
            boxes = torch.tensor([[float(x) for x in one["bbox"]] for one in found]).view(-1, 4)
            boxes[:, 2:] += boxes[:, :2]
            return Photo(
                file,
                boxes / torch.tensor(size * 2),
                tuple(self._names[one["category_id"]] for one in found),
                tuple(bool(one.get("iscrowd")) for one in found),
                size[0] / size[1],
                tuple(int(one["category_id"]) for one in found),
            )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, TypeError, RuntimeError, ZeroDivisionError) as error:
            raise ValueError(
                f"{self.path}: expected COCO images, annotations and categories; got {error!r}"
            ) from None


class YoloLabels:
    """A folder of YOLO's text files. Class names come from the nearest YAML file above it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        root = next((x for x in (path, *path.parents) if x.name == "labels"), path)
        self._names = _class_names(root.parent)

    def find(self, name: str) -> str | None:
        """The label file of the image at this relative path, which may begin above images/."""
        parts = PurePosixPath(name).with_suffix(".txt").parts
        firsts = [
            0,
            *(i + 1 for i, part in enumerate(parts[:-1]) if part in ("images", self.path.name)),
        ]
        keys = ("/".join(parts[first:]) for first in firsts)
        return next((key for key in keys if (self.path / key).is_file()), None)

    def photo(self, key: str | None, file: Path) -> Photo:
        """A polygon becomes its box."""
        lines = [] if key is None else read_text(self.path / key).splitlines()
        found = [_yolo_object(x, self._names, self.path / str(key)) for x in lines if x.strip()]
        boxes, numbers = torch.tensor([box for _, box in found]), tuple(n for n, _ in found)
        names = tuple(str(n) if self._names is None else self._names[n] for n in numbers)
        return Photo(file, boxes.view(-1, 4), names, (False,) * len(found), None, numbers)


def _coco_file(path: Path) -> Path | None:
    """The COCO file that ``path`` is or holds; None for a folder of YOLO's."""
    if not path.exists():
        raise ValueError(f"expected a COCO JSON file or a YOLO folder, but {path} does not exist")
    if path.suffix.lower() in (".yaml", ".yml"):
        raise ValueError(f"expected one split, such as {path.parent / 'train'}; got {path}")
    files = [path] if path.is_file() else sorted(path.glob("*.json"))
    if (path / "labels").is_dir() or not files:
        return None
    if len(files) > 1:
        raise ValueError(f"{path} holds {len(files)} JSON files; name the one to read")
    return files[0]


def _beside_images(folder: Path) -> Path:
    """``labels/train`` for ``images/train``."""
    root = next(parent for parent in (folder, *folder.parents) if parent.name == "images")
    return root.with_name("labels") / folder.relative_to(root)


def _class_names(folder: Path) -> dict[int, str] | None:
    import yaml

    for file in (*sorted(folder.glob("*.y*ml")), *sorted(folder.parent.glob("*.y*ml"))):
        try:
            content = yaml.safe_load(read_text(file))
        except yaml.YAMLError as error:
            raise ValueError(f"{file}: expected YAML; got {error}") from None
        if isinstance(content, dict) and isinstance(names := content.get("names"), (list, dict)):
            pairs = names.items() if isinstance(names, dict) else enumerate(names)
            return {int(number): str(name) for number, name in pairs}
    return None


def _yolo_object(line: str, names: dict[int, str] | None, file: Path) -> tuple[int, list[float]]:
    try:
        number, *values = (float(field) for field in line.split())
        if names is not None and int(number) not in names:
            raise ValueError
    except ValueError:
        raise ValueError(f"{file}: expected a known class number and a box; got {line!r}") from None
    if len(values) < 4 or max(values) > 1.5:
        raise ValueError(f"{file}: expected x, y, width and height in 0..1; got {line!r}")
    if len(values) < 6:  # a fifth value is a confidence
        x, y, width, height = values[:4]
        return int(number), [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
    xs, ys = values[:-1:2], values[1::2]
    return int(number), [min(xs), min(ys), max(xs), max(ys)]
