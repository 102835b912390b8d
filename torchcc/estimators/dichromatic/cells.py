"""A small image made by averaging pixels, which has less noise than one made by picking them."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.algebra import divide
from torchcc.core.images import check_image, check_mask
from torchcc.core.sampling import Sample, sample
from torchcc.core.spaces import ColorSpace
from torchcc.estimators.palette import sum_by_label

PIXELS = 640  # the most that are read along each side
CELLS = 160


def read_pixels(
    image: Tensor,
    space: ColorSpace,
    mask: Tensor | None,
    segments: Tensor | None,
    clip_level: float | None,
) -> tuple[Sample, Tensor | None]:
    """The sample, and on its grid a code that is equal within each segment, and 0 outside all."""
    if segments is None:
        return sample(image, space, mask, PIXELS, clip_level), None
    segments = check_mask(segments, check_image(image), "segments")
    if segments.is_floating_point():
        raise TypeError(
            f"segments must hold an integer label for each pixel; got {segments.dtype}. "
            "Convert it with .long(), or pass weights as mask="
        )
    codes = (segments.to(torch.float32) + 1).clamp(min=0.0)
    weight = codes > 0 if mask is None else check_mask(mask, image) * (codes > 0)
    # Read as a mask, the labels land on the same grid, and equal ones stay equal.
    codes = sample(image, space, codes * (weight > 0), PIXELS, clip_level).weight.detach()
    return sample(image, space, weight, PIXELS, clip_level), codes


def average_cells(seen: Sample, codes: Tensor | None) -> tuple[Sample, Tensor | None]:
    """The means of the voting pixels in at most ``CELLS`` by ``CELLS`` cells, and their codes.

    A mean of one surface's pixels stays on that surface's line. Where segments meet, a cell keeps
    only the pixels of the one with the highest code.
    """
    height, width = (min(CELLS, size) for size in seen.weight.shape[-2:])
    votes = seen.weight > 0
    rows, columns = _cell_indices(votes.any(-1), height), _cell_indices(votes.any(-2), width)
    cells = (rows.unsqueeze(-1) * width + columns.unsqueeze(-2)).flatten(-2)

    def total(planes: Tensor) -> Tensor:
        return sum_by_label(planes, cells, height * width).unflatten(-1, (height, width))

    weight = seen.weight.flatten(-2)
    if codes is not None:
        own = codes.flatten(-2)
        codes = own.new_zeros(*own.shape[:-1], height * width).scatter_reduce(
            -1, cells, own, "amax"
        )
        weight = weight * (own == codes.gather(-1, cells))
        codes = codes.unflatten(-1, (height, width))
    mass, count = total(weight), total(votes.flatten(-2).to(weight.dtype))
    return Sample(divide(total(seen.pixels.flatten(-2) * weight), mass), divide(mass, count)), codes


def _cell_indices(votes: Tensor, count: int) -> Tensor:
    """The cell of each row or column, when those from the first to the last vote fill ``count``."""
    position = torch.arange(votes.shape[-1], device=votes.device)
    last = torch.where(votes, position, 0).amax(-1, keepdim=True)
    first = torch.where(votes, position, last).amin(-1, keepdim=True)
    extent = last - first + 1
    doubled_centers = (2 * (position - first) + 1) * extent.clamp(max=count)
    return (doubled_centers // (2 * extent)).clamp(0, count - 1)
