"""Plots as inline SVG, so that a report needs no plotting library and no script."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

WIDTH, HEIGHT = 520, 400
LEFT, RIGHT, TOP, BOTTOM = 56, 500, 14, 354

Scale = Callable[[float], float]


class Axis(NamedTuple):
    name: str
    place: Scale  # from a value to its coordinate
    ticks: list[tuple[float, str]]


def axis(name: str, low: float, high: float, start: float, end: float, style: str = "g") -> Axis:
    """From ``low`` at the coordinate ``start`` to ``high`` at ``end``, with round ticks."""
    ticks = [(value, format(value, style)) for value in round_values(low, high)]
    return Axis(name, scale(low, high, start, end), ticks)


def scale(low: float, high: float, start: float, end: float) -> Scale:
    return lambda value: start + (value - low) / (high - low) * (end - start)


def round_values(low: float, high: float) -> list[float]:
    power = 10.0 ** math.floor(math.log10((high - low) / 7))
    step = next(n * power for n in (1, 2, 5, 10) if (high - low) / (n * power) <= 7)
    return [
        round(i * step, 6) for i in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)
    ]


def text(x: float, y: float, words: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{words}</text>'


def figure(marks: list[str], *axes: Axis) -> str:
    (x_name, across, x_ticks), (y_name, up, y_ticks) = axes
    frame = []
    for value, label in x_ticks:
        frame.append(f'<path class="grid" d="M{across(value):.1f} {TOP}V{BOTTOM}"/>')
        frame.append(text(across(value), BOTTOM + 17, label, "middle"))
    for value, label in y_ticks:
        frame.append(f'<path class="grid" d="M{LEFT} {up(value):.1f}H{RIGHT}"/>')
        frame.append(text(LEFT - 6, up(value) + 4, label, "end"))
    frame.append(text((LEFT + RIGHT) / 2, HEIGHT - 8, x_name, "middle"))
    side = text(-(TOP + BOTTOM) / 2, 13, y_name, "middle")
    frame.append(f'<g transform="rotate(-90)">{side}</g>')
    return (
        f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{y_name} against {x_name}">'
        f"{''.join(frame + marks)}</svg>"
    )
