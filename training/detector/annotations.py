"""Reading COCO and YOLO annotations."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import torch
import yaml

from torchcc.io.text import read_text
from training.detector.photos import Photo

IMAGE_SUFFIXES = (".bmp", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp")


def read_annotations(path: Path, images: Path | None = None) -> list[Photo]:
    """The photographs of a COCO JSON file, of a folder that holds one, or of a YOLO split."""
    if not path.exists():
        raise ValueError(f"expected a COCO JSON file or a YOLO folder, but {path} does not exist")
    if path.suffix.lower() in (".yaml", ".yml"):
        raise ValueError(f"expected one split, such as {path.parent / 'train'}; got {path}")
    files = [path] if path.is_file() else sorted(path.glob("*.json"))
    is_yolo = path.is_dir() and ((path / "labels").is_dir() or not files)
    if not is_yolo and len(files) > 1:
        raise ValueError(f"{path} holds {len(files)} JSON files; name the one to read")
    photos = read_yolo(path) if is_yolo else read_coco(files[0], images)
    if not any(photo.names for photo in photos):
        raise ValueError(f"expected labelled images in {path}; found {len(photos)} and no box")
    return photos


def read_coco(path: Path, images: Path | None = None) -> list[Photo]:
    """The photographs of a COCO file. Its images are in ``images``, or in a usual place."""
    try:
        content = json.loads(path.read_bytes())
        names = {category["id"]: category["name"] for category in content["categories"]}
        objects = defaultdict(list)
        for annotation in content["annotations"]:
            objects[annotation["image_id"]].append(annotation)
        photos = []
        for entry in content["images"]:
            found, size = objects[entry["id"]], (entry["width"], entry["height"])
            boxes = torch.tensor([[float(x) for x in one["bbox"]] for one in found]).view(-1, 4)
            boxes[:, 2:] += boxes[:, :2]
            photo = Photo(
                Path(entry["file_name"].replace("\\", "/")),
                boxes / torch.tensor(size * 2),
                tuple(names[one["category_id"]] for one in found),
                tuple(bool(one.get("iscrowd")) for one in found),
                size[0] / size[1],
            )
            photos.append(photo)
    except (ValueError, KeyError, TypeError, RuntimeError, ZeroDivisionError) as error:
        raise ValueError(
            f"{path}: expected COCO images, annotations and categories; got {error!r}"
        ) from None
    root, split = path.parent.parent, path.stem.split("_")[-1]
    usual = [path.parent, path.parent / "images", root / split, root / "images" / split]
    usual += [root / "images", root]
    return [_located(photo, path, usual if images is None else [images]) for photo in photos]


def _located(photo: Photo, annotations: Path, folders: list[Path]) -> Photo:
    for folder in folders:
        if (file := folder / str(photo.source)).is_file():
            return replace(photo, source=file)
    raise ValueError(
        f"{annotations} names {photo.source}, which is not in {folders[0]}; give the folder of "
        "the images"
    )


def read_yolo(folder: Path) -> list[Photo]:
    """The photographs of ``train/`` (holding images/ and labels/) or of ``images/train/``.

    Class names come from the nearest YAML file above. An image with no label file has no objects,
    and a polygon becomes its box.
    """
    folder = (folder / "images" if (folder / "images").is_dir() else folder).absolute()
    if "images" not in folder.parts:
        raise ValueError(f"expected a COCO JSON file or an images/ folder in {folder}; got neither")
    root = next(parent for parent in (folder, *folder.parents) if parent.name == "images")
    names = _class_names(root.parent)
    photos = []
    for image in sorted(folder.rglob("*")):
        if image.suffix.lower() in IMAGE_SUFFIXES and not image.name.startswith("."):
            labels = (root.with_name("labels") / image.relative_to(root)).with_suffix(".txt")
            lines = read_text(labels).splitlines() if labels.is_file() else []
            found = [_yolo_object(line, names, labels) for line in lines if line.strip()]
            boxes = torch.tensor([box for _, box in found]).view(-1, 4)
            photos.append(Photo(image, boxes, tuple(n for n, _ in found), (False,) * len(found)))
    return photos


def _class_names(folder: Path) -> dict[int, str] | None:
    for file in (*sorted(folder.glob("*.y*ml")), *sorted(folder.parent.glob("*.y*ml"))):
        try:
            content = yaml.safe_load(read_text(file))
        except yaml.YAMLError as error:
            raise ValueError(f"{file}: expected YAML; got {error}") from None
        if isinstance(content, dict) and isinstance(names := content.get("names"), (list, dict)):
            pairs = names.items() if isinstance(names, dict) else enumerate(names)
            return {int(number): str(name) for number, name in pairs}
    return None


def _yolo_object(line: str, names: dict[int, str] | None, file: Path) -> tuple[str, list[float]]:
    try:
        number, *values = (float(field) for field in line.split())
        name = str(int(number)) if names is None else names[int(number)]
    except (ValueError, KeyError):
        raise ValueError(f"{file}: expected a known class number and a box; got {line!r}") from None
    if len(values) < 4 or max(values) > 1.5:
        raise ValueError(f"{file}: expected x, y, width and height in 0..1; got {line!r}")
    if len(values) < 6:  # a fifth value is a confidence
        x, y, width, height = values[:4]
        return name, [x - width / 2, y - height / 2, x + width / 2, y + height / 2]
    xs, ys = values[:-1:2], values[1::2]
    return name, [min(xs), min(ys), max(xs), max(ys)]
