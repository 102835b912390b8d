"""A bounded sample of the images that a user passes, with their labels."""

from __future__ import annotations

import bisect
import functools
import hashlib
import itertools
import os
import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, Protocol

import torch
from PIL import Image
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils.data import DataLoader, IterableDataset

from torchcc.core.choices import MAX_PIXELS
from torchcc.core.containers import find_images, to_tensor
from torchcc.core.encoding import to_float
from torchcc.core.images import as_color_image, check_image
from torchcc.core.spaces import SPACES
from torchcc.io import formats
from torchcc.io.annotations.content import annotation_kind
from torchcc.io.annotations.layout import evidence
from torchcc.io.image import (
    ImageFile,
    NotAPhotographError,
    bayer_hint,
    check_depth,
    with_tame_holes,
)
from torchcc.io.objects import Photo, open_labels
from torchcc.io.objects.coco import names_in, of_row
from torchcc.io.reading import read_image
from torchcc.io.rgb import to_rgb
from torchcc.io.scan import scan
from torchcc.io.video import is_video, sample_frames

# The largest subfolders are compared too, by this many images each. Later ones are not counted.
_GROUPS, _IN_EACH, _COUNTED_GROUPS = 12, 16, 2000


class Reader(Protocol):
    """How files are read, where they are not what they say."""

    def read(self, path: Path) -> ImageFile: ...

    def with_known_white(self, image: ImageFile) -> ImageFile: ...


class Entry(NamedTuple):
    """An image that is read when it is needed. One that is not ``drawn`` serves only its group.

    ``load`` gives it with any target that was passed, and ``photo`` has its labels from a file.
    """

    name: str
    load: Callable[[], tuple[Tensor, Any]]
    group: str = ""
    drawn: bool = True
    photo: Photo | None = None


@dataclass
class Source:
    """Some of ``total`` images, which is None for a stream. ``skipped`` gets the unreadable."""

    role: str
    entries: list[Entry]
    total: int | None
    groups: dict[str, int] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # on how the labels were read

    def read(self) -> Iterator[tuple[Entry, Tensor, Any]]:
        """Each image that can be read, and its target."""
        self.skipped.clear()
        for entry in self.entries:
            try:
                image, target = entry.load()
            except _UnreadError as error:
                self.skipped.append(str(error))
                continue
            yield entry, image, target
        if len(self.skipped) == len(self.entries):
            raise ValueError(f"none of the {self.role} could be read: {self.skipped[0]}")


class _UnreadError(ValueError):
    """A file of a folder that is damaged, or is no photograph."""


def open_source(
    role: str, images: Any, limit: int, targets: Any = None, reader: Reader | None = None
) -> Source:
    """At most ``limit`` of the images, and always the same ones. ``role`` names them in errors."""
    if isinstance(images, (str, os.PathLike)):
        if not Path(images).exists():
            raise ValueError(f"{images}: no such file or folder")
        if Path(images).is_dir():
            return _from_folder(role, Path(images), targets, limit, reader)
        if is_video(Path(images)):
            return _from_videos(role, [Path(images)], targets, limit)
        images = [images]
    if isinstance(targets, (str, os.PathLike)):
        raise TypeError("labels in files are for a folder of images; for others, give a list")
    images = images.dataset if isinstance(images, DataLoader) else images
    if isinstance(images, Image.Image) or (isinstance(images, Tensor) and images.ndim < 4):
        images = [images]
    is_stream = isinstance(images, IterableDataset) or not hasattr(images, "__len__")
    if is_stream and isinstance(images, Iterable):
        images = list(itertools.islice(images, limit))
        targets = None if targets is None else list(itertools.islice(targets, limit))
    if isinstance(images, Mapping) or not hasattr(images, "__getitem__"):
        raise TypeError(
            f"the {role} must be a folder, a list of images or a data set; got "
            f"{type(images).__name__}"
        )
    count = len(images)
    if count == 0:
        raise ValueError(f"there are no {role}: the list or data set is empty")
    if targets is not None and len(targets) != count:
        raise ValueError(f"got {len(targets)} targets for {count} images; give one for each")

    def load(index: int) -> tuple[Tensor, Any]:
        item, names = images[index], names_in(getattr(images, "features", None))
        is_path = isinstance(item, (str, os.PathLike))
        image, own = (
            (_as_rgb(_read(Path(item), reader), reader), None) if is_path else _split(item, names)
        )
        return image, own if targets is None else targets[index]

    chosen = sorted(random.Random(0).sample(range(count), min(count, limit)))
    entries = [Entry(f"image {index}", functools.partial(load, index)) for index in chosen]
    return Source(role, entries, None if is_stream else count)


def open_sample(role: str, images: Any, limit: int, *options: Any) -> Source:
    """:func:`open_source` with no further images for each subfolder."""
    source = open_source(role, images, limit, *options)
    source.entries = [entry for entry in source.entries if entry.drawn]
    return source


def shrink(image: Tensor, size: int | None) -> Tensor:
    """The image itself, or a smaller one with ``size`` pixels on its longer side."""
    longer = max(image.shape[-2:])
    if size is None or longer <= size:
        return image
    shape = [max(1, round(side * size / longer)) for side in image.shape[-2:]]
    return interpolate(image[None], shape, mode="bilinear", antialias=True)[0]


def _split(item: Any, names: Sequence[str]) -> tuple[Tensor, Any]:
    """A data set's item as its image, in uint8 or float32 on the CPU, and any target."""
    image = to_tensor(as_color_image(find_images(item)[0][1]))
    image = check_image(image, SPACES["srgb"]).detach().cpu()
    if image.ndim != 3:
        raise ValueError(f"each image must have shape (3, H, W); got {tuple(image.shape)}")
    image = image if image.dtype == torch.uint8 else to_float(image).float()
    if isinstance(item, Mapping) and "objects" in item:
        return image, functools.partial(of_row, item["objects"], image, names)  # if it is needed
    if isinstance(item, Mapping):
        return image, item if "boxes" in item else item.get("target", item.get("label"))
    return image, item[1] if isinstance(item, (tuple, list)) and len(item) > 1 else None


class _Lowest:
    """The names with the lowest digests: a random sample that no order of listing changes."""

    def __init__(self, count: int) -> None:
        self.count, self.kept = count, list[tuple[bytes, str]]()

    def offer(self, digest: bytes, name: str) -> None:
        bisect.insort(self.kept, (digest, name))
        del self.kept[self.count :]

    def names(self) -> set[str]:
        return {name for _, name in self.kept}


def _from_folder(role: str, root: Path, targets: Any, limit: int, reader: Reader | None) -> Source:
    if targets is not None and not isinstance(targets, (str, os.PathLike)):
        raise TypeError("the targets of a folder are the path of its label file or label folder")
    every: Iterable[str] = _image_names(root)
    labels = None if targets is None else open_labels(Path(targets), root, every := list(every))
    drawn, counts = _Lowest(limit), Counter[str]()
    by_group: dict[str, _Lowest] = defaultdict(lambda: _Lowest(_IN_EACH))
    total = 0
    for name in every:
        digest, group = hashlib.sha256(os.fsencode(name)).digest(), _group(name)
        total += 1
        if labels is None or name in labels.keys:
            drawn.offer(digest, name)
        if group in counts or len(counts) < _COUNTED_GROUPS:
            counts[group] += 1
            by_group[group].offer(digest, name)
    if total == 0 and (
        videos := sorted(root / x.name for x in scan(root) if is_video(Path(x.name)))
    ):
        return _from_videos(role, videos[:: len(videos) // limit + 1], targets, limit)
    if total == 0:
        raise ValueError(f"{root}: expected a folder with {role}; found none in it")
    if not (names := drawn.names()):
        raise ValueError(
            f"the labels in {targets} match none of the {total} images in {root}, such as {name}"
        )
    largest = sorted(counts, key=lambda group: (-counts[group], group))[:_GROUPS]
    groups = {group: counts[group] for group in sorted(largest)} if len(counts) > 1 else {}
    entries = []
    for name in sorted(names.union(*(by_group[group].names() for group in groups))):
        photo = labels.read(labels.keys[name], root / name) if labels and name in names else None
        load = functools.partial(_read_file, root, name, photo, reader)
        entries.append(Entry(name, load, _group(name), name in names, photo))
    source = Source(role, entries, total, groups)
    if labels and (empty := sum(key is None for key in labels.keys.values())):
        source.notes += [f"{empty:,} images have no label file, and so count as holding no object."]
    if labels and (unlabelled := total - len(labels.keys)):
        source.notes += [f"{unlabelled:,} images have no labels, and were not scored."]
    return source


def _from_videos(role: str, paths: list[Path], targets: Any, limit: int) -> Source:
    if targets is not None:
        raise ValueError("a video's frames have no labels here; save the labelled ones as images")

    def load(read: Callable[[], Tensor]) -> tuple[Tensor, None]:
        return read(), None

    entries, total = [], 0
    for path in paths:
        readers, frames = sample_frames(path, limit // len(paths), MAX_PIXELS)
        names = (f"{path.name}, frame {i * frames // len(readers)}" for i in itertools.count())
        entries += [
            Entry(x, functools.partial(load, y)) for x, y in zip(names, readers, strict=False)
        ]
        total += frames
    return Source(role, entries, total)


def _image_names(root: Path) -> Iterator[str]:
    for entry in scan(root):
        is_hidden = "/." in f"/{entry.name}"
        if not (entry.is_folder or is_hidden) and formats.is_image(PurePosixPath(entry.name)):
            yield entry.name


def _group(name: str) -> str:
    return name.rpartition("/")[0] or "."


def _read(path: Path, reader: Reader | None) -> ImageFile:
    return with_tame_holes(read_image(path)) if reader is None else reader.read(path)


def _as_rgb(file: ImageFile, reader: Reader | None) -> Tensor:
    """It refuses a file whose values are not what they seem."""
    if bayer_hint(file):
        raise ValueError(
            "the images look like Bayer frames; give their pattern, as bayer= (--bayer)"
        )
    if reader is None:
        check_depth(file)
    return to_rgb(file if reader is None else reader.with_known_white(file))


def _read_file(
    root: Path, name: str, photo: Photo | None, reader: Reader | None
) -> tuple[Tensor, None]:
    path, suspicion = root / name, evidence(PurePosixPath(name), ())
    try:
        file = _read(path, reader)
        is_rgb = file.metadata.mode == "rgb"
        if photo is None and suspicion and (not is_rgb or annotation_kind(file, suspicion)):
            raise NotAPhotographError(f"{path}: it seems to be a mask")
    except (ValueError, OSError) as error:
        # Without the folder, as it may get into a page, and without advice for other commands.
        cause = getattr(error, "strerror", None) or str(error).removeprefix(f"{path}: ")
        raise _UnreadError(f"{name}: {cause.partition('; ')[0]}") from None
    try:
        image = _as_rgb(file, reader)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if photo is not None:
        photo.check_shape(image)
    return image, None
