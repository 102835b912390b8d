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

from training.detector.photos import Photos

Target = dict[str, Tensor]

ZOOM = (0.75, 1.6)
LEAST_VISIBLE = 0.4


def step_seed(seed: int, step: int, rank: int) -> int:
    """The seed of one process's colour draws in one step."""
    return int(np.random.SeedSequence([seed, step, rank, 0]).generate_state(1)[0])


@dataclass
class Batches(Dataset[tuple[Tensor, list[Target]]]):
    """Item ``step`` is ``batch`` uint8 crops with targets, for process ``rank`` of ``world``."""

    photos: Photos
    batch: int
    crop: int
    seed: int
    rank: int = 0
    world: int = 1
    augment: Callable[[Tensor], Tensor] | None = None

    def __getitem__(self, step: int) -> tuple[Tensor, list[Target]]:
        first = (step * self.world + self.rank) * self.batch
        samples = [self._sample(position) for position in range(first, first + self.batch)]
        images = torch.stack([image for image, _ in samples])
        if self.augment is not None:
            torch.default_generator.manual_seed(step_seed(self.seed, step, self.rank))
            images = self.augment(images)
        return images, [target for _, target in samples]

    def _sample(self, position: int) -> tuple[Tensor, Target]:
        epoch, place = divmod(position, len(self.photos))
        order = np.random.default_rng([self.seed, epoch, 1]).permutation(len(self.photos))
        image, target = self.photos[int(order[place])]
        return random_view(
            image, target, self.crop, np.random.default_rng([self.seed, position, 2])
        )


def random_view(
    image: Tensor, target: Target, crop: int, random: np.random.Generator
) -> tuple[Tensor, Target]:
    """A zoomed, perhaps mirrored square of the image, filled up with black.

    torchvision's v2 transforms do the same, but take as long as the small detector's whole step.
    """
    zoom = np.exp(random.uniform(*np.log(ZOOM)))
    height, width = (max(1, round(side * zoom)) for side in image.shape[1:])
    scale = torch.tensor([width / image.shape[2], height / image.shape[1]] * 2)
    image = interpolate(image[None], (height, width), mode="bilinear", antialias=True)[0]
    left, top = (
        int(random.integers(min(0, side - crop), max(0, side - crop) + 1))
        for side in (width, height)
    )
    image = pad(image, [-left, crop + left - width, -top, crop + top - height])
    whole = target["boxes"] * scale - torch.tensor([left, top] * 2)
    if random.random() < 0.5:
        image, whole = image.flip(-1), whole[:, [2, 1, 0, 3]]
        whole[:, ::2] = crop - whole[:, ::2]
    boxes = whole.clamp(0, crop)
    visible = ((boxes[:, 2:] - boxes[:, :2]) / (whole[:, 2:] - whole[:, :2])).prod(1)
    kept = (visible >= LEAST_VISIBLE) & ~target["iscrowd"]
    return image, {"boxes": boxes[kept], "labels": target["labels"][kept]}
