"""The plots of a check."""

from __future__ import annotations

from html import escape

import numpy as np

from torchcc.augment.measures import MEASURES
from torchcc.checking.judging import Trial
from torchcc.checking.light import Comparison
from torchcc.dataset.report.svg import BOTTOM, LEFT, RIGHT, TOP, Axis, axis, figure, text

_NEW, _OLD = "#f28e2b", "#bbb"
_PAIRS = (("warmth", "tint"), ("level", "contrast"), ("level", "unevenness"))


def lights(light: Comparison) -> list[str]:
    """Each image's measures, two at a time, beside those of the training images."""
    training, found = light.training, []
    for names in _PAIRS:
        columns = [list(MEASURES).index(name) for name in names]
        sets = {_NEW: light.measures[:, columns]}
        boxes: dict[str, np.ndarray] = {}
        if training is not None and np.isfinite(training.usual[:, columns]).all():
            boxes = {"none": training.usual[:, columns], "6 4": training.drawn[:, columns]}
            sets = {_OLD: training.measures[:, columns]} | sets if training.light.images else sets
        everything = np.concatenate([*sets.values(), *boxes.values()])
        low, high = everything.min(0) - 0.3, everything.max(0) + 0.3
        across = axis(f"{names[0].capitalize()}, in stops", low[0], high[0], LEFT, RIGHT)
        up = axis(f"{names[1].capitalize()}, in stops", low[1], high[1], BOTTOM, TOP)
        marks = [_box(ends, dashes, across, up) for dashes, ends in boxes.items()]
        marks += [
            f'<circle cx="{across.place(x):.1f}" cy="{up.place(y):.1f}" r="3.5" fill="{color}"/>'
            for color, points in sets.items()
            for x, y in points
        ]
        found.append(figure(marks, across, up))
    return found


def gains(trials: list[Trial], measure: str) -> str:
    """A row for each trial: its gain and its interval."""
    ends = [0.0, *(end for trial in trials for end in (trial.gain, *trial.interval))]
    across = axis(f"Gain in {measure}", min(ends) - 1, max(ends) + 1, LEFT, RIGHT)
    marks = [f'<path class="locus" d="M{across.place(0):.1f} {TOP}V{BOTTOM}"/>']
    for row, trial in enumerate(trials):
        y = TOP + (row + 0.7) / len(trials) * (BOTTOM - TOP)
        low, high, middle = map(across.place, (*trial.interval, trial.gain))
        marks.append(text(LEFT + 4, y - 10, escape(trial.name), "start"))
        marks.append(f'<path class="locus" d="M{low:.1f} {y:.1f}H{high:.1f}"/>')
        marks.append(f'<circle cx="{middle:.1f}" cy="{y:.1f}" r="5" fill="{_NEW}"/>')
    return figure(marks, across, Axis("", float, []))


def _box(ends: np.ndarray, dashes: str, across: Axis, up: Axis) -> str:
    (left, right), (bottom, top) = map(across.place, ends[:, 0]), map(up.place, ends[:, 1])
    outline = f"M{left:.1f} {top:.1f}H{right:.1f}V{bottom:.1f}H{left:.1f}Z"
    return f'<path class="locus" stroke-dasharray="{dashes}" d="{outline}"/>'
