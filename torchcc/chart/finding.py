"""Finding a chart in a photograph."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchcc.chart.placement import MARGINS, Placement, best_placement, snapped
from torchcc.chart.sampling import (
    COLORCHECKER,
    as_layout,
    shape_of,
)
from torchcc.core.checks import check_number
from torchcc.core.encoding import encode, from_float, to_float, to_linear
from torchcc.core.images import check_image
from torchcc.core.spaces import ColorSpace, Space, get_space
from torchcc.core.tensors import Values, as_float

LEAST_LIKENESS = 0.8

_SIZES = (800, 1600, 3200, 400)  # long sides at which to look, in turn
_LEAST_CELL = 12  # pixels, in the picture in which given corners are refined
_LEAST_SEEN = 6  # patches; with fewer, the fit will say that there are too few


def find_chart(
    image: Tensor,
    *,
    space: Space = "srgb",
    near: Values | None = None,
    layout: Values | None = None,
    hinge: float = 0.0,
    skip: Collection[int] = (),
) -> Tensor:
    """The corners ``(4, 2)`` of the chart in one image, for :func:`sample_chart`.

    OpenCV's detector (the ``chart`` extra) looks for a ColorChecker, and the corners are then moved
    until each patch is in the middle of its cell. It runs on the CPU and has no gradient.

    Args:
        image: ``(3, H, W)``.
        space: What the image's values mean.
        near: Rough corners ``(4, 2)``, in any order, to start from. They need no OpenCV.
        layout: For another chart, its sRGB colours ``(rows, columns, 3)``, as from
            :func:`chart_grid`. Such a chart needs ``near``.
        hinge: As for :func:`sample_chart`.
        skip: Covered patches, which take no part. They are numbered by rows, from 1.

    Raises:
        ValueError: If there is no chart, or none at ``near``.

    Example:
        >>> find_chart(torch.zeros(3, 60, 80))
        Traceback (most recent call last):
        ValueError: found no ColorChecker...
    """
    check_number("hinge", hinge, 0.0)
    layouts = None if layout is None else [layout]
    return locate(image, get_space(space), near, layouts, [hinge], skip).corners


def locate(
    image: Tensor,
    space: ColorSpace,
    near: Values | None,
    layouts: Sequence[Values] | None,
    hinges: Sequence[float],
    skip: Collection[int] = (),
) -> Placement:
    """:func:`find_chart` for the best of several layouts and hinges."""
    image = check_image(image, space)
    if image.ndim != 3:
        raise ValueError(f"expected one image (3, H, W); got {tuple(image.shape)}. Loop over them")
    given: Sequence[Values | None] = layouts or [None]
    expected = [as_layout(layout, torch.empty(0)) for layout in given]
    if near is None and not any(sorted(shape_of(x)) == sorted(COLORCHECKER) for x in expected):
        raise ValueError("only a chart of 4 by 6 patches is found unaided; give its four corners")
    longest = max(image.shape[-2:])
    count = expected[0][..., 0].numel()
    seen = ~skipped_patches(skip, count)
    seen = seen if seen.sum() >= _LEAST_SEEN else torch.ones_like(seen)
    sizes = list(_SIZES)
    if near is not None:  # a small chart must not be shrunk away
        cell = float((_given(near) - _given(near).mean(0)).norm(dim=1).mean()) * (2 / count) ** 0.5
        sizes.sort(key=lambda size: max(0.0, _LEAST_CELL - cell * min(1.0, size / longest)))
    for size in dict.fromkeys(min(size, longest) for size in sizes):
        small = _legible(shrink(image.detach().cpu(), size), space)
        scale = torch.tensor([image.shape[i] / small.shape[i] for i in (-1, -2)])
        for start in _detect(small) if near is None else [_given(near) / scale]:
            margins = MARGINS[:1] if layouts is None else MARGINS
            best, alike = best_placement(small, start, expected, margins, hinges, seen)
            if near is not None:
                best, alike = snapped(small, start, best, alike, expected[best.layout], seen)
            if alike.max() >= LEAST_LIKENESS:
                return best._replace(corners=(best.corners * scale).to(image.device))
    if near is None:
        missing = "ColorChecker" if layouts is None else "chart with the table's colours"
        raise ValueError(f"found no {missing} in the image; give its four corners")
    whose = (
        "a ColorChecker's" if layouts is None else "the table's, in its order and on an even grid"
    )
    raise ValueError(
        f"the colours inside the corners {_given(near).tolist()} are not {whose}; "
        f"give x, y in pixels of the upright {image.shape[-1]} by {image.shape[-2]} image, at "
        f"the corners of the array of {count} patches. If some are covered, name them with "
        "--skip (skip=)"
    )


def skipped_patches(skip: Collection[int], count: int) -> Tensor:
    """``(count,)``, True for the patches with these numbers."""
    if not all(1 <= number <= count for number in skip):
        raise ValueError(f"--skip must be a patch's number, from 1 to {count}; got {list(skip)}")
    return torch.tensor([number in skip for number in range(1, count + 1)])


def shrink(image: Tensor, size: int) -> Tensor:
    """Stored values as float32, averaged down to a long side of at most ``size``."""
    longest = max(image.shape[-2:])
    step = max(1, longest // (2 * size))
    shape = [max(1, round(side * min(1.0, size / longest))) for side in image.shape[-2:]]
    first = [min(step // 2, side - 1) for side in image.shape[-2:]]
    values = to_float(image[..., first[0] :: step, first[1] :: step]).float().nan_to_num(0.0)
    return adaptive_avg_pool2d(values, (shape[0], shape[1]))


def _given(near: Values) -> Tensor:
    corners = as_float(near).detach().cpu().float()
    if corners.shape != (4, 2) or not corners.isfinite().all():
        raise ValueError(f"expected four corners (x, y); got {corners.tolist()}")
    return corners


def _legible(image: Tensor, space: ColorSpace) -> Tensor:
    """An encoded picture, roughly balanced and exposed whatever the light was."""
    linear = to_linear(image, space).clamp(min=0.0)
    white = linear[:, ::4, ::4].flatten(1).square().mean(1).sqrt().clamp(min=1e-9)
    return encode((0.3 * linear / white[:, None, None]).clamp(max=1.0))


def _detect(image: Tensor) -> list[Tensor]:
    """OpenCV's candidates, best first."""
    mcc = opencv_mcc()
    if min(image.shape[-2:]) < 4 * COLORCHECKER[0]:
        return []
    bgr = np.ascontiguousarray(from_float(image, torch.uint8).flip(0).permute(1, 2, 0).numpy())
    detector = mcc.CCheckerDetector.create()
    if hasattr(detector, "setColorChartType"):  # OpenCV 5
        detector.setColorChartType(mcc.MCC24)
        found = detector.process(bgr)
    else:
        found = detector.process(bgr, mcc.MCC24)
    boxes = [chart.getBox() for chart in detector.getListColorChecker()] if found else []
    return [torch.tensor(np.array(box), dtype=torch.float32).view(4, 2) for box in boxes]


def opencv_mcc() -> Any:
    """The module that finds charts, or an error that says how to get it."""
    try:
        import cv2

        return cv2.mcc
    except (ImportError, AttributeError):
        raise ImportError(
            "finding a chart needs OpenCV's mcc module: install torchcc's chart extra, "
            "or give the chart's four corners"
        ) from None
