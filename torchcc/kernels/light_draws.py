"""From one image's random numbers to ``RandomLight``'s draw, and from a draw to its light.

In torch this is a hundred tiny operations. Here it is arithmetic on single numbers, which numba and
Triton both compile. ``augment.light_draws`` defines it, and gives the order of numbers, ``drawn``
values and constants. Triton allows no names for those places.
"""

from __future__ import annotations

import inspect
import types
from collections.abc import Callable
from math import cos, exp, sqrt
from typing import Any, TypeAlias

Value: TypeAlias = Any


def compiled(jit: Callable[..., Any], **primitives: Any) -> Any:
    """Every function below, for one compiler. It may have its own ``primitives``."""
    names = dict(globals())
    for name, value in globals().items():
        if inspect.isfunction(value) and value is not compiled:
            names[name] = jit(types.FunctionType(value.__code__, names, name))
    names.update(primitives)
    return types.SimpleNamespace(**names)


def read(values: Value, index: Value) -> Value:
    return values[index]


def write(values: Value, index: Value, value: Value) -> None:
    values[index] = value


def where(condition: Value, chosen: Value, other: Value) -> Value:
    return chosen if condition else other


def whole(value: Value) -> Value:
    return int(value)


def higher(a: Value, b: Value) -> Value:
    return where(a > b, a, b)


def lower(a: Value, b: Value) -> Value:
    return where(a < b, a, b)


def three(values: Value, at: Value) -> Value:
    return read(values, at), read(values, at + 1), read(values, at + 2)


def write_three(values: Value, at: Value, x: Value) -> None:
    write(values, at, x[0])
    write(values, at + 1, x[1])
    write(values, at + 2, x[2])


def scale(x: Value, by: Value) -> Value:
    return x[0] * by, x[1] * by, x[2] * by


def add(x: Value, y: Value) -> Value:
    return x[0] + y[0], x[1] + y[1], x[2] + y[2]


def blend(x: Value, y: Value, share: Value) -> Value:
    return add(x, scale(add(y, scale(x, -1.0)), share))


def dot(x: Value, y: Value) -> Value:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


def cross(x: Value, y: Value) -> Value:
    return x[1] * y[2] - x[2] * y[1], x[2] * y[0] - x[0] * y[2], x[0] * y[1] - x[1] * y[0]


def times(x: Value, rows: Value) -> Value:
    """A row times a matrix."""
    return add(add(scale(rows[0], x[0]), scale(rows[1], x[1])), scale(rows[2], x[2]))


def hue_color(hue: Value, chroma: Value) -> Value:
    red, green = exp(chroma * cos(hue)), exp(chroma * cos(hue - 2.0943951023931953))
    blue = exp(chroma * cos(hue - 4.1887902047863905))
    most = higher(red, higher(green, blue))
    return red / most, green / most, blue / most


def draw(numbers: Value, constants: Value, drawn: Value) -> None:
    lamps, colored, both_colored = three(constants, 0)
    mild, wild, narrow_chroma = three(constants, 3)
    dim_stops, colored_stops, uneven = three(constants, 6)
    has_cast, is_colored = read(numbers, 37) < lamps, read(numbers, 18) < colored
    are_both = is_colored & (read(numbers, 19) < both_colored)
    chroma = read(numbers, 16) * where(is_colored, wild, mild)
    second = read(numbers, 17) * where(are_both, wild, mild)
    deepest = where(is_colored, colored_stops, dim_stops * higher(read(numbers, 22), 0.0))
    stops = read(numbers, 23) * deepest
    grain, flare, noise = 1 + stops / 1.5, read(numbers, 30), read(numbers, 35)
    narrow = where(is_colored, lower(1.5 * chroma / narrow_chroma, 1.0), 0.0)

    write(drawn, 0, 1 / where(has_cast, read(numbers, 0), read(constants, 10)))
    write(drawn, 1, where(has_cast, read(numbers, 1), 0.0))
    write_three(drawn, 2, (read(numbers, 21) - stops, read(numbers, 27), read(numbers, 28)))
    write(drawn, 5, read(numbers, 25))
    write(drawn, 6, where(read(numbers, 24) < uneven, read(constants, 9), 0.0))
    write(drawn, 7, read(numbers, 20) * narrow)
    write_three(drawn, 8, (read(numbers, 29), flare * flare * flare, exp(read(numbers, 31))))
    write(drawn, 11, read(numbers, 32))
    write(drawn, 12, read(numbers, 33) * read(numbers, 34) * grain)
    write(drawn, 13, higher(read(numbers, 42), 0.0) + noise * noise * grain)
    write(drawn, 14, read(numbers, 36))
    write(drawn, 15, higher(read(numbers, 41), 0.0))
    write_three(drawn, 16, (higher(read(numbers, 43), 0.0), read(numbers, 3), read(numbers, 4)))
    write_three(drawn, 19, hue_color(read(numbers, 14), chroma))
    write_three(drawn, 22, hue_color(read(numbers, 15), second))
    squares = 0.0 * flare
    for i in range(9):
        wave = read(numbers, 5 + i) * read(constants, 11 + i)
        squares += wave * wave
    size = read(numbers, 26) / higher(sqrt(squares), 1e-12)
    for i in range(9):
        write(drawn, 25 + i, read(numbers, 5 + i) * read(constants, 11 + i) * size)


def from_table(table: Value, columns: Value, across: Value, down: Value) -> Value:
    """One of its planes, between two tints and two mireds."""
    column = whole(lower(across, columns - 1.5))
    right = across - column
    upper = read(table, column) * (1 - right) + read(table, column + 1) * right
    under = read(table, columns + column) * (1 - right) + read(table, columns + column + 1) * right
    return upper + down * (under - upper)


def sensor_row(unit: Value, row: Value, drawn: Value, constants: Value) -> Value:
    camera = blend(unit, three(constants, 7 + 3 * row), read(drawn, 3))
    return blend(camera, three(constants, 16 + 3 * row), read(drawn, 4))


def phosphor_row(row: Value, drawn: Value, constants: Value) -> Value:
    kelvin = lower(higher(read(drawn, 0), read(constants, 4)), read(constants, 5))
    amount = read(drawn, 4) * (1e6 / kelvin - 1e6 / read(constants, 5)) / read(constants, 6)
    first = scale(three(constants, 25 + 3 * row), amount * read(drawn, 17))
    return add(first, scale(three(constants, 34 + 3 * row), amount * read(drawn, 18)))


def lamp_row(unit: Value, inverse: Value, gains: Value, sensor: Value, shift: Value) -> Value:
    changes = dot(inverse[0], unit) * gains[0], dot(inverse[1], unit) * gains[1]
    row = add(unit, times((changes[0], changes[1], dot(inverse[2], unit) * gains[2]), sensor))
    return add(row, times(row, shift))


def light(drawn: Value, lamp: Value, constants: Value, matrix: Value) -> Value:
    """Write the matrix for a ``lamp``'s four values, and give the gains of the two lights."""
    floor = read(constants, 3)
    red, green = higher(lamp[0] / lamp[3], floor) - 1, higher(lamp[1] / lamp[3], floor) - 1
    change = red, green, higher(lamp[2] / lamp[3], floor) - 1
    r, g, b = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    x, y = sensor_row(r, 0, drawn, constants), sensor_row(g, 1, drawn, constants)
    z = sensor_row(b, 2, drawn, constants)
    inverse = cross(y, z), cross(z, x), cross(x, y)
    gains = scale((dot(x, change), dot(y, change), dot(z, change)), 1 / dot(x, inverse[0]))
    shift = (
        phosphor_row(0, drawn, constants),
        phosphor_row(1, drawn, constants),
        phosphor_row(2, drawn, constants),
    )
    rows = (
        lamp_row(r, inverse, gains, (x, y, z), shift),
        lamp_row(g, inverse, gains, (x, y, z), shift),
        lamp_row(b, inverse, gains, (x, y, z), shift),
    )
    color = three(drawn, 19)
    seen = times(scale(color, 1 / (color[0] + color[1] + color[2])), rows)
    write_three(matrix, 0, blend(rows[0], seen, read(drawn, 7)))
    write_three(matrix, 3, blend(rows[1], seen, read(drawn, 7)))
    write_three(matrix, 6, blend(rows[2], seen, read(drawn, 7)))
    first, more = exp(0.6931471805599453 * read(drawn, 2)), exp(0.6931471805599453 * read(drawn, 5))
    return scale(color, first), scale(three(drawn, 22), first * more)


def place(drawn: Value, columns: Value, constants: Value) -> Value:
    """Where the lamp lies across the table of lamps, and down it."""
    least, most, max_tint = three(constants, 0)
    across = lower(higher((1e6 / read(drawn, 0) - least) / (most - least), 0.0), 1.0)
    return across * (columns - 1), lower(higher((read(drawn, 1) / max_tint + 1) / 2, 0.0), 1.0)


def second_share(drawn: Value, down: Value, across: Value) -> Value:
    """At a cell whose three cosines each way are given."""
    waves = three(drawn, 25), three(drawn, 28), three(drawn, 31)
    return read(drawn, 6) / (1 + exp(0.5 - dot(times(down, waves), across)))
