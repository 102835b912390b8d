"""Labelled photographs, loaded when they are needed and kept while memory allows."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torchvision.transforms.v2.functional import resize

from torchcc.io.objects import Photo

CACHE_BYTES = 1 << 30


class Photos:
    """Photographs with ``size`` pixels on their longer side, and the objects of ``classes``.

    An item is a uint8 sRGB image and a torchvision target. Labels count from 1.
    """

    def __init__(self, photos: Sequence[Photo], classes: Sequence[str], size: int) -> None:
        self.photos, self.classes, self.size = list(photos), list(classes), size
        self._labels = {name: label for label, name in enumerate(classes, 1)}
        self._cache: dict[int, Tensor] = {}

    def __len__(self) -> int:
        return len(self.photos)

    def __getitem__(self, index: int) -> tuple[Tensor, dict[str, Tensor]]:
        photo, image = self.photos[index], self.image(index)
        labels = torch.tensor([self._labels.get(name, 0) for name in photo.names], dtype=torch.long)
        height, width = image.shape[-2:]
        boxes = photo.boxes.clamp(0, 1) * torch.tensor([width, height, width, height])
        kept = (labels > 0) & (boxes[:, 2:] > boxes[:, :2]).all(1)
        crowds = torch.tensor(photo.crowds, dtype=torch.bool)
        return image, {"boxes": boxes[kept], "labels": labels[kept], "iscrowd": crowds[kept]}

    def image(self, index: int) -> Tensor:
        """The pixels alone."""
        if index in self._cache:
            return self._cache[index]
        image = self.photos[index].read()
        shape = [max(1, round(side * self.size / max(image.shape[1:]))) for side in image.shape[1:]]
        image = resize(image, shape)
        if len(self._cache) * 3 * self.size**2 < CACHE_BYTES:
            self._cache[index] = image
        return image

    def with_images(self, images: Sequence[Tensor]) -> Photos:
        """The same objects in other pixels, such as those under another light."""
        photos = [replace(one, source=new) for one, new in zip(self.photos, images, strict=True)]
        return Photos(photos, self.classes, self.size)


def stacks(images: Iterable[Tensor]) -> Iterator[Tensor]:
    """The images in order, with neighbours of one size as a batch."""
    return (torch.stack([*alike]) for _, alike in itertools.groupby(images, lambda x: x.shape))
