"""A picture of where a chart was read, and of how near its correction came."""

from __future__ import annotations

from dataclasses import replace

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from torchcc.chart.finding import shrink
from torchcc.chart.fit import ChartFit
from torchcc.chart.photographed import FoundChart
from torchcc.chart.sampling import WINDOW, cell_points, project, shape_of
from torchcc.core.containers import to_pil, to_tensor
from torchcc.core.encoding import from_float, to_float
from torchcc.core.pixels import convert
from torchcc.io.image import SRGB
from torchcc.io.rgb import to_rgb

_SIZE = 1000
_LEAST_CELL, _ZOOMED_CELL = 30, 60  # pixels; a chart with smaller cells is shown alone, enlarged


def overlay_of(found: FoundChart, fit: ChartFit, wanted: Tensor) -> Tensor:
    """:func:`draw_overlay` for a fit to the colours ``wanted (N, 3)``."""
    image, corners, shown = found.image, found.sample.corners, fit.correction.output_space
    height, width = image.pixels.shape[-2:]
    cell = float((corners[1] - corners[0]).norm()) / found.shape[1]
    pixels, size = image.pixels, _SIZE
    if cell * min(1.0, _SIZE / max(height, width)) < _LEAST_CELL:
        last = torch.tensor([width, height])
        start = torch.minimum((corners.amin(0) - 2 * cell).clamp(min=0).long(), last - 1)
        (left, top), (right, bottom) = (
            start.tolist(),
            (corners.amax(0) + 2 * cell).ceil().long().tolist(),
        )
        pixels, corners = (
            pixels[:, top : max(bottom, top + 1), left : max(right, left + 1)],
            corners - start,
        )
        size = min(_SIZE, round(max(pixels.shape[-2:]) * _ZOOMED_CELL / max(cell, 1.0)))
    small = shrink(pixels, size)
    if pixels is not image.pixels and (times := round(size / max(small.shape[-2:]))) > 1:
        small = small.repeat_interleave(times, -1).repeat_interleave(times, -2)
    return draw_overlay(
        to_rgb(replace(image, pixels=small)),
        convert(fit.correction(small), shown, SRGB),
        corners * small.shape[-1] / pixels.shape[-1],
        convert(wanted.T.unflatten(1, found.shape).clamp(0.0, 1.0), shown, SRGB).movedim(0, -1),
        fit.used,
        found.hinge,
    )


def draw_overlay(
    before: Tensor, after: Tensor, corners: Tensor, target: Tensor, used: Tensor, hinge: float
) -> Tensor:
    """Two sRGB pictures side by side, as uint8, with the chart at ``corners`` marked on both.

    The left shows each numbered window, crossed out unless it is ``used``. On the right, each
    window is filled with its colour in ``target (rows, columns, 3)``, and so vanishes where the
    correction is exact.
    """
    left, right = (to_pil(from_float(to_float(x), torch.uint8)) for x in (before, after))
    shape = shape_of(target)
    grids = project(corners, cell_points(2 * WINDOW, 2, corners, shape), shape, hinge)
    windows = grids.flatten(1, 2)[:, [0, 1, 3, 2]]
    side = float((windows[:, 0] - windows[:, 1]).norm(dim=-1).mean())
    font, line = ImageFont.load_default(max(8, round(0.55 * side))), max(1, round(side / 20))
    pen, brush = ImageDraw.Draw(left), ImageDraw.Draw(right)
    pen.polygon(corners.flatten().tolist(), outline="lime", width=line)
    colors = from_float(target.flatten(0, 1), torch.uint8).tolist()
    for i, window in enumerate(windows):
        outline = window.flatten().tolist()
        pen.polygon(outline, outline="white" if used[i] else "red", width=line)
        if not used[i]:
            for diagonal in (window[::2], window[1::2]):
                pen.line(diagonal.flatten().tolist(), "red", line)
        x, y = window.mean(0).tolist()
        pen.text((x, y), str(i + 1), "white", font, "mm", stroke_width=1, stroke_fill="black")
        brush.polygon(outline, fill=tuple(colors[i]))
    both = Image.new("RGB", (2 * left.width, left.height))
    both.paste(left, (0, 0))
    both.paste(right, (left.width, 0))
    return to_tensor(both).contiguous()
