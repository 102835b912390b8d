"""The batch of each training step: a function of the seed, the step and the rank alone.

So a resumed run repeats the run it continues, the number of workers changes nothing, and runs that
differ in colour handling still see the same crops.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad
from torch.utils.data import Dataset

from training.detector.photos import Photos, stacks

Target = dict[str, Tensor]
Crop = int | tuple[int, int]  # a side, or height and width

ZOOM = (0.75, 1.6)
LEAST_VISIBLE = 0.4


def step_seed(seed: int, step: int, rank: int) -> int:
    """The seed of one process's colour draws in one step."""
    return int(np.random.SeedSequence([seed, step, rank, 0]).generate_state(1)[0])


@dataclass
class Batches(Dataset[tuple[Tensor, list[Target]]]):
    """Item ``step`` is ``batch`` uint8 crops with targets, for process ``rank`` of ``world``.

    ``colors`` changes the crops. With ``whole`` it changes the photographs, and the crops are then
    taken around their objects.
    """

    photos: Photos
    batch: int
    crop: Crop
    seed: int
    rank: int = 0
    world: int = 1
    colors: Callable[[Tensor], Tensor] | None = None
    whole: bool = False

    def __getitem__(self, step: int) -> tuple[Tensor, list[Target]]:
        first = (step * self.world + self.rank) * self.batch
        positions = range(first, first + self.batch)
        images, targets = zip(*map(self._photo, positions), strict=True)
        if self.colors is not None:
            torch.default_generator.manual_seed(step_seed(self.seed, step, self.rank))
        if self.colors is not None and self.whole:
            images = tuple(x for alike in stacks(images) for x in self.colors(alike))
        view = view_of_object if self.whole else random_view
        samples = [
            view(image, target, self.crop, np.random.default_rng([self.seed, position, 2]))
            for image, target, position in zip(images, targets, positions, strict=True)
        ]
        crops = torch.stack([image for image, _ in samples])
        if self.colors is not None and not self.whole:
            crops = self.colors(crops)
        return crops, [target for _, target in samples]

    def _photo(self, position: int) -> tuple[Tensor, Target]:
        epoch, place = divmod(position, len(self.photos))
        order = np.random.default_rng([self.seed, epoch, 1]).permutation(len(self.photos))
        return self.photos[int(order[place])]


def random_view(
    image: Tensor, target: Target, crop: Crop, random: np.random.Generator
) -> tuple[Tensor, Target]:
    """A zoomed, perhaps mirrored part of the image, filled up with black.

    torchvision's v2 transforms do the same, but take as long as the small detector's whole step.
    """
    rows, columns = _sides(crop)
    zoom = np.exp(random.uniform(*np.log(ZOOM)))
    height, width = (max(1, round(side * zoom)) for side in image.shape[1:])
    scale = np.array([width / image.shape[2], height / image.shape[1]] * 2, np.float32)
    left, top = (
        int(random.integers(min(0, side - wanted), max(0, side - wanted) + 1))
        for side, wanted in ((width, columns), (height, rows))
    )
    image = pad(
        _resize(image, height, width), [-left, columns + left - width, -top, rows + top - height]
    )
    boxes = target["boxes"].numpy() * scale - np.array([left, top] * 2, np.float32)
    return _mirror_and_label(image, boxes, target, random)


def view_of_object(
    image: Tensor, target: Target, crop: Crop, random: np.random.Generator
) -> tuple[Tensor, Target]:
    """As :func:`random_view`, but the part holds the center of a random object if there is any."""
    boxes, wanted = target["boxes"].numpy(), np.array(_sides(crop)[::-1])
    size, zoom = np.array(image.shape[:0:-1]), np.exp(random.uniform(*np.log(ZOOM)))
    window = np.minimum(size, np.round(wanted / zoom)).astype(int)
    shown = np.where(window < size, wanted, np.minimum(wanted, np.round(size * zoom))).astype(int)
    center = boxes[random.integers(len(boxes))].reshape(2, 2).mean(0) if len(boxes) else size / 2
    corner = np.round(center - random.uniform(0.1, 0.9, 2) * window).clip(0, size - window)
    (left, top), (right, bottom) = corner.astype(int), corner.astype(int) + window
    image = _resize(image[:, top:bottom, left:right], int(shown[1]), int(shown[0]))
    image = pad(image, [0, int(wanted[0] - shown[0]), 0, int(wanted[1] - shown[1])])
    boxes = (boxes - np.tile(corner, 2)) * np.tile(shown / window, 2)
    return _mirror_and_label(image, boxes.astype(np.float32), target, random)


def _sides(crop: Crop) -> tuple[int, int]:
    return (crop, crop) if isinstance(crop, int) else crop


def _resize(image: Tensor, height: int, width: int) -> Tensor:
    return interpolate(image[None], (height, width), mode="bilinear", antialias=True)[0]


def _mirror_and_label(
    image: Tensor, whole: np.ndarray, target: Target, random: np.random.Generator
) -> tuple[Tensor, Target]:
    """The view, mirrored half of the time, with those of the ``whole`` boxes that show in it."""
    height, width = image.shape[1:]
    if random.random() < 0.5:
        image, whole = image.flip(-1), whole[:, [2, 1, 0, 3]]
        whole[:, ::2] = width - whole[:, ::2]
    boxes = whole.clip(0, np.array([width, height] * 2, np.float32))
    visible = ((boxes[:, 2:] - boxes[:, :2]) / (whole[:, 2:] - whole[:, :2])).prod(1)
    kept = (visible >= LEAST_VISIBLE) & ~target["iscrowd"].numpy()
    found = {"boxes": boxes[kept], "labels": target["labels"].numpy()[kept]}
    return image, {name: torch.from_numpy(values) for name, values in found.items()}
