"""The colours of a chart's patches, from its four corners."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchcc.core.algebra import divide, length, matmul, sqrt
from torchcc.core.checks import check_number, check_shape
from torchcc.core.encoding import encode, to_float, to_linear
from torchcc.core.images import as_signed, as_unsigned, check_image
from torchcc.core.pixels import broadcast_image
from torchcc.core.sampling import ABOVE_WHITE, CLIP_LEVEL
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import Values, as_float, constant

Shape: TypeAlias = tuple[int, int]  # a chart's rows and columns

COLORCHECKER: Shape = (4, 6)
WINDOW = 0.4  # the share of a cell's side that is read

_BLOCKS, _BLOCK_POINTS = 4, 5  # a window is 4 by 4 blocks of 5 by 5 points
_CLIPPED_SHARE = 0.1
_DARK = 0.1  # of the chart's mean; keeps the noise of black out of its chromaticity

# Extra light is glare from a share of the patch's own, and of the chart's mean. The frame is
# glossier than the patches, so it must show more.
_GLARE, _LEAST_SPOT, _LEAST_VEIL = 0.25, 0.05, 0.25

# The ColorChecker's sRGB values in tenths: enough to tell which way up it is.
_ROUGH = (
    ((5, 3, 3), (8, 6, 5), (4, 5, 6), (3, 4, 3), (5, 5, 7), (4, 7, 7)),
    ((9, 5, 2), (3, 4, 7), (8, 3, 4), (4, 2, 4), (6, 7, 2), (9, 6, 2)),
    ((2, 2, 6), (3, 6, 3), (7, 2, 2), (9, 8, 1), (7, 3, 6), (0, 5, 6)),
    ((9, 9, 9), (8, 8, 8), (6, 6, 6), (5, 5, 5), (3, 3, 3), (2, 2, 2)),
)

# The four turns of a ring of corners, and their mirror images, as permutation matrices.
_TURNS = tuple(
    tuple(tuple(float(j == (start + way * i) % 4) for j in range(4)) for i in range(4))
    for way in (1, -1)
    for start in range(4)
)


class ChartSample(NamedTuple):
    """A chart's patches, by rows; a ColorChecker's 24 run from dark skin to black.

    Attributes:
        colors: ``(..., N, 3)``, averaged in linear light and given in the image's space.
        corners: ``(..., 4, 2)``, at the start and the end of the first row, and then at the end and
            the start of the last: dark skin, bluish green, black and white.
        clipped: ``(..., N)``, True where a channel is at its top in a tenth of the patch or more.
        glare: ``(..., N)``, True where a highlight lies on the patch or on the frame around it,
            or where it is uneven for another reason.
        outside: ``(..., N)``, True where the patch is not wholly in the image.
    """

    colors: Tensor
    corners: Tensor
    clipped: Tensor
    glare: Tensor
    outside: Tensor

    @property
    def usable(self) -> Tensor:
        """``(..., N)``, True for the patches with none of these faults."""
        return ~(self.clipped | self.glare | self.outside)


def sample_chart(
    image: Tensor,
    corners: Values,
    *,
    space: Space = "srgb",
    orient: bool = True,
    layout: Values | None = None,
    hinge: float = 0.0,
) -> ChartSample:
    """Read the middle of each patch of a chart, seen in any perspective.

    Gradients reach the image and the corners. The chart's orientation is chosen without gradient.

    Args:
        image: ``(..., 3, H, W)``.
        corners: ``(..., 4, 2)``, the (x, y) in pixels of the corners of the array of patches,
            half a gap outside the patches themselves.
        space: What the image's values mean.
        orient: Take the corners in any order, and find from the colours how the chart is turned or
            mirrored. Otherwise they are in the order of :class:`ChartSample`'s.
        layout: For a chart other than the ColorChecker, its sRGB colours ``(rows, columns, 3)``,
            as from :func:`chart_grid`.
        hinge: For a chart that opens like a book, the extra gap in the middle of its longer side,
            in cells.

    Example:
        >>> patches = torch.rand(3, 4, 6)
        >>> image = patches.repeat_interleave(10, -1).repeat_interleave(10, -2)
        >>> chart = sample_chart(image, [[0, 0], [60, 0], [60, 40], [0, 40]], orient=False)
        >>> torch.allclose(chart.colors, patches.flatten(1).T, atol=1e-5)
        True
    """
    space = get_space(space)
    image = check_image(image, space)
    corners = as_float(corners, image)
    check_shape("corners", corners, 4, 2)
    image = broadcast_image(image, "corners", corners.shape[:-2])
    corners = corners.expand(*image.shape[:-3], 4, 2)
    check_number("hinge", hinge, 0.0)
    expected = as_layout(layout, corners)
    shape = shape_of(expected)
    corners = _oriented(image, corners, expected, hinge) if orient else corners.clone()

    windows = cell_points(WINDOW, _BLOCKS * _BLOCK_POINTS, corners, shape)
    points = project(corners, windows, shape, hinge)
    stored = read_points(image, points)
    finite = stored.isfinite().all(-1, keepdim=True)  # a NaN or an infinity stays in its pixel
    stored = torch.where(finite, stored, 0.0)
    linear = to_linear(stored, space)
    colors = divide(linear.sum((-3, -2)), finite.to(linear.dtype).sum((-3, -2)))

    top = (stored >= CLIP_LEVEL) & (space.encoded or stored <= ABOVE_WHITE)
    clipped = top.any(-1).to(colors.dtype).mean((-2, -1)) >= _CLIPPED_SHARE
    x, y = points.flatten(-3, -2).unbind(-1)
    outside = ((x < 0) | (y < 0) | (x > image.shape[-1]) | (y > image.shape[-2])).any(-1)
    brightness = torch.where(finite, linear, colors[..., None, None, :]).detach().mean(-1)
    glare = _spotted(brightness)
    if min(shape) > 1:
        crossings = cell_points(0.1, 4, corners, shape).unflatten(0, shape)[1:, 1:] - 0.5
        frame = read_points(image, project(corners, crossings.flatten(0, 1), shape, hinge))
        frame = to_linear(frame.nan_to_num(0.0, 0.0, 0.0), space).detach().mean((-3, -2, -1))
        glare = glare | _veiled(brightness.mean((-2, -1)), frame, shape, layout is None)
    return ChartSample(
        encode(colors) if space.encoded else colors, corners, clipped, glare, outside
    )


def as_layout(layout: Values | None, like: Tensor) -> Tensor:
    """A chart's encoded colours ``(rows, columns, 3)``; roughly the ColorChecker's for None."""
    if layout is None:
        return constant(_ROUGH, like)
    colors = as_float(layout, like).detach()
    if colors.ndim != 3 or colors.shape[-1] != 3 or not colors.numel():
        raise ValueError(
            f"layout must be a chart's colours (rows, columns, 3); got {tuple(colors.shape)}. "
            "Use chart_grid, or reshape them"
        )
    return colors.clamp(min=0.0)


def shape_of(layout: Tensor) -> Shape:
    """The rows and columns of colours ``(rows, columns, 3)``."""
    return int(layout.shape[0]), int(layout.shape[1])


def likeness(colors: Tensor, layout: Tensor) -> Tensor:
    """How much encoded ``colors (..., N, 3)`` look like a layout under some light: ``(..., 2)``.

    These are the correlations of the colours and of their chromaticities, each 1 at most. Only the
    first tells grays apart, and only the second is unchanged by a shadow.
    """
    ours, theirs = (
        torch.stack([x, divide(x, x.sum(-1, keepdim=True) + _DARK * x.mean((-2, -1), True))], -3)
        for x in (colors, layout.flatten(0, 1))
    )
    ours, theirs = ((x - x.mean(-2, keepdim=True)).transpose(-2, -1) for x in (ours, theirs))
    return divide((ours * theirs).sum(-1), length(ours) * length(theirs)).mean(-1)


def turns(corners: Tensor) -> Tensor:
    """``(..., 8, 4, 2)``: the ways round four corners in any order, clockwise from the top left."""
    x, y = (corners - corners.mean(-2, keepdim=True)).detach().unbind(-1)
    ring = corners.gather(-2, torch.atan2(y, x).argsort(-1).unsqueeze(-1).expand_as(corners))
    return matmul(constant(_TURNS, ring), ring.unsqueeze(-3))


def quick_colors(image: Tensor, corners: Tensor, shape: Shape, hinge: float) -> Tensor:
    """Stored colours ``(..., K, N, 3)`` from nine points a patch, for K sets of ordered corners."""
    points = project(corners, cell_points(WINDOW, 3, corners, shape), shape, hinge).flatten(-5, -4)
    stored = read_points(image, points).nan_to_num(0.0, 0.0, 0.0)
    return stored.mean((-3, -2)).unflatten(-2, (-1, shape[0] * shape[1]))


def cell_points(share: float, count: int, like: Tensor, shape: Shape) -> Tensor:
    """``(N, count, count, 2)``: a grid on the middle ``share`` of each cell, in units of cells."""
    rows, columns = shape
    steps = [share * ((i + 0.5) / count - 0.5) for i in range(count)]
    grid = tuple([tuple([(across, down) for across in steps]) for down in steps])
    centers = tuple([(i % columns + 0.5, i // columns + 0.5) for i in range(rows * columns)])
    return constant(centers, like)[:, None, None] + constant(grid, like)


def project(corners: Tensor, cells: Tensor, shape: Shape, hinge: float = 0.0) -> Tensor:
    """Places ``(N, h, w, 2)`` on the chart as pixels ``(..., N, h, w, 2)``, for ordered corners.

    The homography of a unit square has a closed form; kornia's solves a system, which fails a whole
    batch for one flat quadrilateral.
    """
    origin, right, far, below = corners[..., None, None, None, :, :].unbind(-2)
    side, other, skew = right - far, below - far, origin - right + far - below
    area = _wedge(side, other)
    g, h = divide(_wedge(skew, other), area, 1e-6), divide(_wedge(side, skew), area, 1e-6)
    size = constant((float(shape[1]), float(shape[0])), cells)
    if hinge:
        gap = hinge * constant((1.0, 0.0) if shape[1] >= shape[0] else (0.0, 1.0), cells)
        cells, size = cells + gap * (cells > size / 2), size + gap
    u, v = cells[..., :1] / size[0], cells[..., 1:] / size[1]
    reach = (right - origin) * (1 + g) * u + (below - origin) * (1 + h) * v
    return origin + divide(reach, 1 + g * u + h * v, 1e-6)


def read_points(image: Tensor, points: Tensor) -> Tensor:
    """Stored values ``(..., N, h, w, 3)`` at ``points (..., N, h, w, 2)``, interpolated.

    ``grid_sample`` would need a float copy of the whole image.
    """
    height, width = image.shape[-2:]
    x, y = (points.flatten(-4, -2).nan_to_num(0.0) - 0.5).unsqueeze(-3).unbind(-1)
    x, y = x.clamp(0.0, width - 1.0), y.clamp(0.0, height - 1.0)
    left, top = x.detach().floor(), y.detach().floor()
    flat = as_signed(image).flatten(-2)

    def at(row: Tensor, column: Tensor) -> Tensor:
        index = row.long().clamp(max=height - 1) * width + column.long().clamp(max=width - 1)
        found = flat.gather(-1, index.expand(*flat.shape[:-1], -1))
        return to_float(as_unsigned(found))

    around = torch.stack([at(row, column) for row in (top, top + 1) for column in (left, left + 1)])
    finite = around.isfinite().all(0)
    a, b, c, d = torch.where(finite, around, 0.0).unbind()  # or the points' gradients would be NaN
    found = torch.lerp(torch.lerp(a, b, x - left), torch.lerp(c, d, x - left), y - top)
    return (
        torch.where(finite, found, torch.nan).transpose(-2, -1).unflatten(-2, points.shape[-4:-1])
    )


def _wedge(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :1] * right[..., 1:] - left[..., 1:] * right[..., :1]


def _oriented(image: Tensor, corners: Tensor, layout: Tensor, hinge: float) -> Tensor:
    ways = turns(corners)
    colors = quick_colors(image.detach(), ways.detach(), shape_of(layout), hinge)
    # The root serves linear and encoded values alike.
    best = likeness(sqrt(colors), layout).sum(-1).argmax(-1)
    return ways.gather(-3, best[..., None, None, None].expand(*best.shape, 1, 4, 2)).squeeze(-3)


def _spotted(patches: Tensor) -> Tensor:
    """Which ``patches (..., N, n, n)`` have a bright spot."""
    size = (_BLOCKS, _BLOCK_POINTS)
    blocks = patches.unflatten(-1, size).unflatten(-3, size).mean((-3, -1)).flatten(-2)
    blocks, own = blocks.sort(-1).values, patches.mean((-2, -1))
    spot = blocks[..., -1] - blocks[..., _BLOCKS**2 // 4]
    return spot > torch.maximum(_GLARE * own, _LEAST_SPOT * own.mean(-1, keepdim=True))


def _veiled(patches: Tensor, frame: Tensor, shape: Shape, is_black: bool) -> Tensor:
    """Which ``patches (..., N)`` have a bright ``frame``, given at its inner crossings.

    A black frame is the same throughout, so what it has over its darker parts is reflected light.
    That counts only on every side of a patch: some charts have a white dot in the middle. A light
    frame, or none, tells nothing.
    """
    rows, columns = shape
    quarter = frame.shape[-1] // 4
    ordered, mean = frame.sort(-1).values, patches.mean(-1, keepdim=True)
    sheen = (frame - ordered[..., quarter : quarter + 1]).unflatten(-1, (rows - 1, columns - 1))
    sheen = torch.cat([sheen[..., :1, :], sheen, sheen[..., -1:, :]], -2)
    sheen = torch.cat([sheen[..., :1], sheen, sheen[..., -1:]], -1)
    sheen = torch.minimum(sheen[..., 1:, :], sheen[..., :-1, :])
    veil = torch.minimum(sheen[..., 1:], sheen[..., :-1]).flatten(-2)
    veiled = veil > torch.maximum(_GLARE * patches, _LEAST_VEIL * mean)
    if is_black:
        return veiled
    middle = frame.shape[-1] // 2
    return veiled & (ordered[..., middle : middle + 1] < _LEAST_VEIL * mean)
