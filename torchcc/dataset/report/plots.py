"""The two plots of a run's lights."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable

import torch

from torchcc.colorimetry.chromaticity import from_xyz, xy_to_xyz
from torchcc.colorimetry.temperature import temperature_to_xy
from torchcc.core.encoding import encode
from torchcc.dataset.report.svg import (
    BOTTOM,
    LEFT,
    RIGHT,
    TOP,
    Axis,
    axis,
    figure,
    round_values,
    scale,
    text,
)
from torchcc.io.develop import SRGB

_XY_STEP = 0.002
_MIREDS, _MIRED_STEP = (500, 40), 10
_LABELLED = (2000, 2500, 3000, 4000, 5000, 6500, 10000, 25000)


class LightCounts:
    """Counts of lights in bins, whose number does not grow with that of the images."""

    def __init__(self) -> None:
        self.points: Counter[tuple[int, int]] = Counter()
        self.mireds: Counter[int] = Counter()

    def add(self, x: float, y: float, temperature: float | None) -> None:
        self.points[
            round(min(max(x, 0), 0.8) / _XY_STEP), round(min(max(y, 0), 0.9) / _XY_STEP)
        ] += 1
        if temperature is not None:
            mired = min(max(1e6 / temperature, _MIREDS[1]), _MIREDS[0] - 1)
            self.mireds[int(mired // _MIRED_STEP) * _MIRED_STEP] += 1

    def chromaticity(self) -> str:
        """The lights in CIE xy, beside the Planckian locus."""
        bins = sorted(self.points.items())
        xy = torch.tensor([point for point, _ in bins]) * _XY_STEP
        low = xy.amin(0).minimum(torch.tensor([0.26, 0.26])).sub(0.015).tolist()
        high = xy.amax(0).maximum(torch.tensor([0.46, 0.42])).add(0.015).tolist()
        axes = (
            axis("CIE x", low[0], high[0], LEFT, RIGHT, ".2f"),
            axis("CIE y", low[1], high[1], BOTTOM, TOP, ".2f"),
        )
        across, up = (one.place for one in axes)

        def visible(kelvins: Iterable[float]) -> list[tuple[float, float, float]]:
            kelvins = list(kelvins)
            points = zip(kelvins, temperature_to_xy(kelvins).tolist(), strict=True)
            return [
                (kelvin, across(x), up(y))
                for kelvin, (x, y) in points
                if low[0] < x < high[0] and low[1] < y < high[1]
            ]

        line = " ".join(
            f"{x:.1f},{y:.1f}" for _, x, y in visible(1e6 / m for m in range(5, 700, 5))
        )
        marks = [f'<polyline class="locus" points="{line}"/>']
        for (_, count), (x, y), color in zip(bins, xy.tolist(), _colors(xy), strict=True):
            marks.append(
                f'<circle cx="{across(x):.1f}" cy="{up(y):.1f}" r="{3.5 + math.log2(count):.1f}" '
                f'fill="{color}"><title>x {x:.3f}, y {y:.3f}: {count}</title></circle>'
            )
        for kelvin, x, y in visible(map(float, _LABELLED)):
            marks.append(f'<path class="locus" d="M{x:.1f} {y:.1f}l5 9"/>')
            if y + 21 < BOTTOM:  # lower down it would cover the axis's labels
                marks.append(text(x + 5, y + 21, f"{kelvin:.0f} K", "middle"))
        return figure(marks, *axes)

    def histogram(self) -> str:
        """The temperatures, in bins of equal width in mireds."""
        most = max(self.mireds.values(), default=1)
        across, up = scale(*_MIREDS, LEFT, RIGHT), scale(0, most * 1.05, BOTTOM, TOP)
        marks = []
        for mired, count in sorted(self.mireds.items()):
            left, right = across(mired + _MIRED_STEP), across(mired)
            (color,) = _colors(temperature_to_xy([1e6 / (mired + _MIRED_STEP / 2)]))
            marks.append(
                f'<rect x="{left:.1f}" y="{up(count):.1f}" width="{right - left:.1f}" '
                f'height="{BOTTOM - up(count):.1f}" fill="{color}"><title>'
                f"{1e6 / (mired + _MIRED_STEP):.0f} to {1e6 / mired:.0f} K: {count}</title></rect>"
            )
        kelvins = [(1e6 / kelvin, str(kelvin)) for kelvin in _LABELLED]
        counts = [(v, f"{v:.0f}") for v in round_values(0, most) if v == int(v)]
        return figure(marks, Axis("Temperature (K)", across, kelvins), Axis("Images", up, counts))


def _colors(xy: torch.Tensor) -> list[str]:
    rgb = from_xyz(xy_to_xyz(xy.clamp(min=1e-3)), SRGB).clamp(min=0)
    codes = (encode(rgb / rgb.amax(-1, keepdim=True)) * 255).round().int()
    return ["#" + bytes(code).hex() for code in codes.tolist()]
