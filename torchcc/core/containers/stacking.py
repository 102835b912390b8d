"""Measuring a list of images as one batch, on a device where each launch costs more than its work.

Black padding changes no estimate, so images of several sizes can share a batch.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcc.core.containers.opened import Images
from torchcc.core.images import as_signed, check_mask
from torchcc.core.tensors import is_tracing, needs_grad, work_dtype

_MOST_PADDED = 4  # times the images' own pixels


def as_one_batch(opened: Images, mask: Any) -> tuple[Tensor, Tensor | None] | None:
    """The images and their votes, stacked; None if they are better measured in turn."""
    found = opened.each
    if not isinstance(found, list) or len(found) < 2:
        return None
    images = [image for image, _ in found]
    if is_tracing() or not _launches_are_dear(images[0]) or not _are_alike(images):
        return None
    given = [item.votes(mask, image) for image, item in found]
    if all(one is None for one in given):
        return _stack(images), None
    votes = []
    for image, one in zip(images, given, strict=True):
        weights = image.new_ones(image.shape[1:], dtype=torch.bool) if one is None else one
        votes.append(check_mask(weights, image).to(work_dtype(image)))
    return None if needs_grad(*votes) else (_stack(images), _stack(votes))


def _launches_are_dear(image: Tensor) -> bool:
    return not image.is_cpu


def _are_alike(images: Sequence[Tensor]) -> bool:
    first = images[0]
    if needs_grad(*images):  # each image's gradient would be a copy of the whole batch's
        return False
    if any((x.ndim, x.dtype, x.device) != (3, first.dtype, first.device) for x in images):
        return False
    height, width = _largest(images)
    return len(images) * 3 * height * width <= _MOST_PADDED * sum(x.numel() for x in images)


def _stack(images: Sequence[Tensor]) -> Tensor:
    """Images or masks ``(C, h, w)`` as one batch, with zeros below and to the right."""
    batch = images[0].new_zeros(len(images), len(images[0]), *_largest(images))
    for place, image in zip(as_signed(batch), images, strict=True):
        place[:, : image.shape[1], : image.shape[2]].copy_(as_signed(image))
    return batch


def _largest(images: Sequence[Tensor]) -> tuple[int, int]:
    return max(x.shape[1] for x in images), max(x.shape[2] for x in images)
