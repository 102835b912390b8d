"""The light from highlights: dichromatic lines (Tajima 2009) and planes."""

from __future__ import annotations

from typing import Annotated, Any

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import from_xyz, unit_light
from torchcc.core.algebra import divide
from torchcc.core.containers import Item, measure_images
from torchcc.core.images import check_image, check_mask
from torchcc.core.pixels import mix
from torchcc.core.sampling import CLIP_LEVEL, Sample, sample, weighted_mean
from torchcc.core.spaces import IDENTITY, ColorSpace, Space, get_space
from torchcc.core.tensors import constant, never_halved
from torchcc.estimators.base import Estimate
from torchcc.estimators.confidence import ramp, variety
from torchcc.estimators.dichromatic import intersection, surface_lines
from torchcc.estimators.method import Answer, Method, Variant, between, estimator, optional
from torchcc.estimators.palette import sum_by_label
from torchcc.estimators.segmentation import Regions, find_regions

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


# The options that the two estimators share.
Difference = Annotated[float | None, optional(between(1.0, 200.0, "in CIELAB"))]
MinArea = Annotated[float, between(0.0, 1.0, "as a fraction of the image")]
LineRatio = Annotated[float, between(1.0)]
DIFFERENCES = {"default": 25.0, "paper": 10.0}
MIN_AREA, LINE_RATIO = 256 / (640 * 480), 9.0

TRUSTED = 0.1  # the confidence from which the robust answer is used in full


@estimator
def dichromatic(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    segments: Tensor | None = None,
    variant: Variant = "default",
    difference: Difference = None,
    min_area: MinArea = MIN_AREA,
    line_ratio: LineRatio = LINE_RATIO,
    robust: bool = True,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the point where the chromaticity lines of glossy surfaces meet.

    It needs highlights on two or more surface colours. As its confidence falls from 0.1 to 0, the
    answer moves to gray world's. Regions are chosen without gradient, which flows through their
    pixels.

    Args:
        image: ``(..., 3, H, W)``.
        space: What its values mean; no camera matrix is needed.
        mask: A weight for each pixel.
        segments: An integer label ``(..., H, W)`` for each surface, in place of the connected
            regions of an adaptive palette. Pixels with a negative label do not vote.
        variant: ``"paper"`` is Tajima's method as published: lines through the pixels themselves,
            in xy (rg with no matrix), and plain least squares whatever ``robust`` says.
        difference: The CIELAB difference at which the palette splits a colour: 25, or the paper's
            10 in that variant.
        min_area: The smallest region, as a fraction of the voting pixels.
        line_ratio: How many times its second principal variance a line's first must be.
        robust: Discount dark pixels, and lines that miss the consensus or whose brightness does not
            change as a highlight's does. False is plain least squares, weighted by pixel count,
            used in full wherever the lines cross.
        clip_level: Pixels with a stored value at or above this do not vote.

    Example:
        >>> bodies = torch.tensor([[0.4, 0.1], [0.1, 0.4], [0.1, 0.1]]).repeat_interleave(16, 1)
        >>> gloss = torch.tensor([0.4, 0.4, 0.2]).view(3, 1, 1) * torch.linspace(0, 1, 32)
        >>> dichromatic(bodies.unsqueeze(-1) + gloss, space="linear").round(decimals=2)
        tensor([0.6700, 0.6700, 0.3300])
    """
    reading = (image, get_space(space), mask, segments, clip_level)
    return _find(*reading, variant, difference, min_area, line_ratio, robust, planes=False)


@estimator
def dichromatic_planes(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    segments: Tensor | None = None,
    variant: Variant = "default",
    difference: Difference = None,
    min_area: MinArea = MIN_AREA,
    line_ratio: LineRatio = LINE_RATIO,
    robust: bool = True,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the line common to the RGB planes of glossy surfaces.

    Arguments, fallback and gradients are those of :func:`dichromatic`. Each region's plane is
    fitted to its pixels in RGB, and counts if its second eigenvalue is ``line_ratio`` times the
    third. The light is the direction most nearly at right angles to the planes' normals.

    Example:
        >>> bodies = torch.tensor([[0.4, 0.1], [0.1, 0.4], [0.1, 0.1]]).view(3, 2, 1)
        >>> gloss = torch.tensor([0.4, 0.4, 0.2]).view(3, 1, 1) * torch.linspace(0, 1, 32)
        >>> rows = torch.tensor([[0], [1]]).expand(2, 32)
        >>> dichromatic_planes(bodies + gloss, space="linear", segments=rows)
        tensor([0.6667, 0.6667, 0.3333])
    """
    reading = (image, get_space(space), mask, segments, clip_level)
    return _find(*reading, variant, difference, min_area, line_ratio, robust, planes=True)


def _find(
    image: Tensor,
    space: ColorSpace,
    mask: Tensor | None,
    segments: Tensor | None,
    clip_level: float | None,
    variant: str,
    difference: float | None,
    min_area: float,
    line_ratio: float,
    robust: bool,
    planes: bool,
) -> Answer:
    paper, robust = variant == "paper", robust and variant != "paper"
    pixels, codes = read_pixels(image, space, mask, segments, clip_level)
    cells, cell_codes = average_cells(pixels, codes)
    seen, codes = (pixels, codes) if paper else (cells, cell_codes)
    seen = Sample(*map(never_halved, seen))  # the variances within a surface would underflow
    regions = find_regions(seen, space, codes, difference or DIFFERENCES[variant], min_area, paper)
    if paper and not planes:
        color, evidence = _from_paper_lines(regions, space, line_ratio)
    else:
        color, evidence = _from_fits(regions, line_ratio, planes, robust, denoise=not paper)

    evidence = (evidence * (color.amin(-1) > 0)).to(cells.pixels.dtype)
    # The user's segments say which surfaces there are, so then no variety need be seen.
    confidence = evidence * variety(cells) if segments is None else evidence
    share = ramp(confidence, 0.0, TRUSTED) if robust else (evidence > 0).to(evidence.dtype)
    found = unit_light((color * regions.gains).to(evidence.dtype), space)
    # This sample has more pixels than half precision can count.
    gray_world = unit_light(weighted_mean(*map(never_halved, pixels)).to(found.dtype), space)
    return Answer(unit_light(torch.lerp(gray_world, found, share[..., None]), space), confidence)


def _from_fits(
    regions: Regions, line_ratio: float, planes: bool, robust: bool, denoise: bool
) -> tuple[Tensor, Tensor]:
    """The light's colour among the regions' pixels, and the evidence for it."""
    if planes:
        fit, solve = surface_lines.fit_planes(regions, denoise=denoise), intersection.common_line
    else:
        weighted = regions.by_brightness() if robust else regions
        fit, solve = surface_lines.fit_lines(weighted, denoise=denoise), intersection.meeting_point
    if robust:
        lines = surface_lines.by_gloss(regions, fit, line_ratio)
        point, evidence = intersection.robust_point(lines, solve)
    else:
        lines = surface_lines.by_pixel_count(regions, fit, line_ratio)
        point, evidence = intersection.plain_point(lines, solve)
    return surface_lines.to_color(point), evidence


def _from_paper_lines(
    regions: Regions, space: ColorSpace, line_ratio: float
) -> tuple[Tensor, Tensor]:
    """The same by the survey's equations 12 to 14, in xy, or in rg with no matrix."""
    if space.to_xyz is not None:
        regions = regions._replace(
            pixels=mix(regions.pixels, constant(space.to_xyz, regions.gains))
        )
    fit = surface_lines.fit_lines(regions, denoise=False, axes=IDENTITY[:2])
    lines = surface_lines.by_pixel_count(regions, fit, line_ratio)
    xy, evidence = intersection.plain_point(lines, intersection.meeting_point)
    color = torch.cat([xy, 1 - xy.sum(-1, keepdim=True)], -1)
    return color if space.to_xyz is None else from_xyz(color, space), evidence


class SegmentMethod(Method):
    """A method whose calls also take ``segments``."""

    _not_options = (*Method._not_options, "segments")

    def forward(self, image: Any, mask: Any = None, segments: Any = None) -> Tensor:
        return self.estimate(image, mask, segments).illuminant

    def estimate(self, image: Any, mask: Any = None, segments: Any = None) -> Estimate:
        """The illuminant with its confidence."""

        def measure(one: Tensor, item: Item) -> Estimate:
            return self.measure(one, item.votes(mask, one), segments=item.pick(segments, 2))

        return measure_images(image, measure, self.padding)


class Dichromatic(SegmentMethod, function=dichromatic):
    """:func:`dichromatic` as a module. A call also takes ``segments``."""


class DichromaticPlanes(SegmentMethod, function=dichromatic_planes):
    """:func:`dichromatic_planes` as a module. A call also takes ``segments``."""
