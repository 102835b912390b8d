"""Mean colours of boxes and masks."""

from __future__ import annotations

from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchcc.core.checks import check_batch
from torchcc.core.encoding import encode, read_linear
from torchcc.core.images import check_image, plain
from torchcc.core.packages import is_tv
from torchcc.core.pixels import bands
from torchcc.core.planes import finite_pixels
from torchcc.core.spaces import ColorSpace, Space, get_space
from torchcc.core.tensors import Values, as_float, is_readable, no_autocast, work_dtype
from torchcc.kernels.dispatch import with_kernel

Canvas: TypeAlias = "tuple[int, ...] | None"


def region_colors(image: Tensor, regions: Values, *, space: Space = "srgb") -> Tensor:
    """The mean colour of each region, averaged in linear light and returned in ``space``.

    Args:
        image: ``(..., 3, H, W)``.
        regions: Boxes ``(..., N, 4)`` as left, top, right, bottom in pixels (or torchvision
            ``BoundingBoxes`` in any format), or masks ``(..., N, H, W)`` of pixel weights. Every
            finite pixel of a region counts, clipped or not. A region with none is black.

    Returns:
        ``(..., N, 3)``, float with white at 1.

    Example:
        >>> image = torch.tensor([0.2, 0.4, 0.8, 0.8]).expand(3, 2, 4)
        >>> region_colors(image, [[0, 0, 2, 2], [2, 0, 4, 2]], space="linear")[:, 0]
        tensor([0.3000, 0.8000])
    """
    space = get_space(space)
    means, _ = region_means(check_image(image, space), regions, space)
    return encode(means) if space.encoded else means


def region_means(
    image: Tensor, regions: Values, space: ColorSpace, may_be_lost: bool = False
) -> tuple[Tensor, Tensor]:
    """Linear means ``(..., N, 3)`` and total weights ``(..., N)`` of regions of a checked image.

    Boxes that all miss the image are an error, unless they ``may_be_lost``, as after a crop.
    """
    regions = as_regions(regions, image)
    if are_masks(regions, image) and regions.ndim > 2:
        check_batch("regions", regions.shape[:-3], image.shape[:-3])
        sums, areas = _mask_sums(image, regions, space)
    elif regions.ndim >= 2 and regions.shape[-1] == 4:
        check_batch("regions", regions.shape[:-2], image.shape[:-3])
        sums, areas = _box_sums(image, as_float(regions, image), space, may_be_lost)
    else:
        raise ValueError(
            "regions must be boxes (..., N, 4) or masks (..., N, H, W) for an image of shape "
            f"{tuple(image.shape)}; got {tuple(regions.shape)}"
        )
    return sums / areas.clamp(min=1e-12).unsqueeze(-1), areas.expand(sums.shape[:-1])


def as_regions(regions: Values, image: Tensor | None = None) -> Tensor:
    """Boxes or masks as one plain tensor, on the device of ``image`` if given."""
    if is_tv(regions, "BoundingBoxes"):
        from torchvision import tv_tensors
        from torchvision.transforms.v2.functional import convert_bounding_box_format

        if image is not None:
            check_canvas(canvas_of(regions), image)
        regions = convert_bounding_box_format(regions, new_format=tv_tensors.BoundingBoxFormat.XYXY)
    if isinstance(regions, Tensor):
        return plain(regions) if image is None else plain(regions).to(image.device)
    return as_float(regions, image)


def canvas_of(regions: Any) -> Canvas:
    """The height and width of the picture that boxes were drawn on, if they say."""
    return tuple(regions.canvas_size) if is_tv(regions, "BoundingBoxes") else None


def check_canvas(canvas: Canvas, image: Tensor) -> None:
    """Refuse boxes that were drawn on a picture of another size."""
    if canvas is not None and canvas != tuple(image.shape[-2:]):
        raise ValueError(
            f"the boxes are for a picture of height and width {canvas}, but this one has "
            f"{tuple(image.shape[-2:])}. Keep them in the sample, where they follow its flips and "
            'crops, and name their key, as in MultiColorBalance(target, regions="references"); or '
            "pass them with each call"
        )


def are_boxes(regions: Values, image: Tensor) -> bool:
    """Whether ``regions``, or the first of a list of them, holds box coordinates."""
    first = as_regions(regions[0] if isinstance(regions, list) else regions)
    return first.ndim == 0 or first.shape[-1] == 4


def are_masks(regions: Tensor, image: Tensor) -> bool:
    """Whether ``regions`` has the height and width of ``image``."""
    return regions.ndim >= 2 and regions.shape[-2:] == image.shape[-2:]


def _finite_band(image: Tensor, rows: slice, encoded: bool) -> tuple[Tensor, Tensor | None]:
    """Decoding comes first, so that a graph shares it with the pass."""
    linear = read_linear(image[..., rows, :], encoded)
    return finite_pixels(linear) if image.is_floating_point() else (linear, None)


def _mask_sums(image: Tensor, masks: Tensor, space: ColorSpace) -> tuple[Tensor, Tensor]:
    sums, areas = [], []
    for rows in bands(image):
        band, finite = _finite_band(image, rows, space.encoded)
        weights = masks[..., rows, :].to(work_dtype(image))
        weights = (weights if finite is None else weights * finite).transpose(-3, -2)
        linear = band.transpose(-3, -2).transpose(-2, -1)
        with no_autocast(image):  # a product for each row keeps float32 sums short
            sums.append((weights @ linear).sum(-3))
        areas.append(weights.sum((-3, -1)).expand(sums[-1].shape[:-1]))
    return torch.stack(sums).sum(0), torch.stack(areas).sum(0)


def _box_sums(
    image: Tensor, boxes: Tensor, space: ColorSpace, may_be_lost: bool
) -> tuple[Tensor, Tensor]:
    left, top, right, bottom = boxes.unbind(-1)
    down = _coverage(top, bottom, image.shape[-2])
    across = _coverage(left, right, image.shape[-1])
    areas = down.sum(-1) * across.sum(-1)
    if is_readable(areas) and areas.numel() > 0 and not (may_be_lost or areas.any()):
        raise ValueError(
            "no box covers any pixel; boxes are (left, top, right, bottom) in pixels, inside "
            f"{image.shape[-1]} by {image.shape[-2]}; got {boxes.reshape(-1, 4)[0].tolist()}"
        )
    return _covered_sums(image, down, across, space.encoded)


@with_kernel("labels.box_sums")
def _covered_sums(
    image: Tensor, down: Tensor, across: Tensor, encoded: bool
) -> tuple[Tensor, Tensor]:
    def total(planes: Tensor, rows: slice) -> Tensor:
        with no_autocast(image):
            lines = planes @ across.transpose(-2, -1).unsqueeze(-3)
        shares = down[..., rows].transpose(-2, -1).unsqueeze(-3)
        return (lines * shares).sum(-2).transpose(-2, -1)

    sums, counted = [], []
    for rows in bands(image):
        band, finite = _finite_band(image, rows, encoded)
        sums.append(total(band, rows))
        if finite is None:
            counted.append((down[..., rows].sum(-1) * across.sum(-1)).expand(sums[-1].shape[:-1]))
        else:
            counted.append(total(finite.to(across.dtype), rows).squeeze(-1))
    return torch.stack(sums).sum(0), torch.stack(counted).sum(0)


def _coverage(start: Tensor, stop: Tensor, count: int) -> Tensor:
    """How much of each of ``count`` pixels lies between ``start`` and ``stop``."""
    edge = torch.arange(count, device=start.device).to(start.dtype)
    inside = torch.minimum(stop.unsqueeze(-1), edge + 1) - torch.maximum(start.unsqueeze(-1), edge)
    return inside.clamp(min=0.0)
