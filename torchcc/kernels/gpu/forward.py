"""The pixel pass. Colours are tuples of three blocks, and an option that is off is None."""

from __future__ import annotations

import triton
import triton.language as tl

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value, clamp, decode, encode, load, locate, store


@launch.kernel
def apply(
    source: Value,
    target: Value,
    pixels: Value,
    matrices: Value,
    offsets: Value,
    shoulders: Value,
    steps: Value,
    shoulder: Value,
    white: Value,
    blown: Value,
    DECODE: tl.constexpr,
    ENCODE: tl.constexpr,
    CLIP: tl.constexpr,
    INTERLEAVED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """``steps`` lead from one image's matrix, offset and shoulder to the next one's."""
    image, at, apart, inside = locate(pixels, INTERLEAVED, BLOCK)
    x = load_color(source + at, apart, inside)
    if DECODE:
        x = decode(x[0]), decode(x[1]), decode(x[2])
    if shoulders is not None:
        shoulder = tl.load(shoulders + image * steps[2])
    if shoulder is not None:
        opened = open_shoulder(x, shoulder)
        mixed = mix(opened, matrices + image * steps[0], 3, 1)
        shares = blown_shares(opened, blown, shoulder)
        y = close_shoulder(keep(allow(opened, mixed, shares), opened, shares), shoulder)
    else:
        y = mix(x, matrices + image * steps[0], 3, 1)
        if offsets is not None:
            y = shift(y, offsets + image * steps[1])
        if white is not None:
            y = keep(y, times(x, white), blown_shares(x, blown, 0.0))
    for c in tl.static_range(3):
        value = y[c]
        if CLIP:
            value = clamp(value, 0.0, 1.0)
        if ENCODE:
            value = encode(value)
        store(target + at + c * apart, value, inside)


@triton.jit
def load_color(red: Value, apart: Value, inside: Value) -> Value:
    return load(red, inside), load(red + apart, inside), load(red + 2 * apart, inside)


@triton.jit
def mix(x: Value, matrix: Value, DOWN: tl.constexpr, ACROSS: tl.constexpr) -> Value:
    """The matrix with these strides, times the colours."""
    return (
        _dot(x, matrix, ACROSS),
        _dot(x, matrix + DOWN, ACROSS),
        _dot(x, matrix + 2 * DOWN, ACROSS),
    )


@triton.jit
def _dot(x: Value, row: Value, STEP: tl.constexpr) -> Value:
    return x[0] * tl.load(row) + x[1] * tl.load(row + STEP) + x[2] * tl.load(row + 2 * STEP)


@triton.jit
def shift(x: Value, offset: Value) -> Value:
    return x[0] + tl.load(offset), x[1] + tl.load(offset + 1), x[2] + tl.load(offset + 2)


@triton.jit
def times(x: Value, y: Value) -> Value:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2]


@triton.jit
def lowest(x: Value) -> Value:
    return tl.minimum(x[0], tl.minimum(x[1], x[2]))


@triton.jit
def highest(x: Value) -> Value:
    return tl.maximum(x[0], tl.maximum(x[1], x[2]))


@triton.jit
def open_shoulder(x: Value, shoulder: Value) -> Value:
    return (
        x[0] / (1 - shoulder * clamp(x[0], 0.0, 1.0)),
        x[1] / (1 - shoulder * clamp(x[1], 0.0, 1.0)),
        x[2] / (1 - shoulder * clamp(x[2], 0.0, 1.0)),
    )


@triton.jit
def close_shoulder(x: Value, shoulder: Value) -> Value:
    top = 1 / (1 - shoulder)
    return (
        x[0] / (1 + shoulder * clamp(x[0], 0.0, top)),
        x[1] / (1 + shoulder * clamp(x[1], 0.0, top)),
        x[2] / (1 + shoulder * clamp(x[2], 0.0, top)),
    )


@triton.jit
def blown_range(blown: Value, shoulder: Value) -> Value:
    """The opened value from which a channel counts as clipped, and the rate at which it does."""
    start, end = blown[0] / (1 - shoulder * blown[0]), blown[1] / (1 - shoulder * blown[1])
    return start, 1 / (end - start)


@triton.jit
def blown_shares(x: Value, blown: Value, shoulder: Value) -> Value:
    start, rate = blown_range(blown, shoulder)
    return (
        clamp((x[0] - start) * rate, 0.0, 1.0),
        clamp((x[1] - start) * rate, 0.0, 1.0),
        clamp((x[2] - start) * rate, 0.0, 1.0),
    )


@triton.jit
def allow(before: Value, after: Value, shares: Value) -> Value:
    """A clipped channel is not dimmed below the others."""
    top = highest(after)
    return (
        after[0] + shares[0] * (clamp(before[0], after[0], top) - after[0]),
        after[1] + shares[1] * (clamp(before[1], after[1], top) - after[1]),
        after[2] + shares[2] * (clamp(before[2], after[2], top) - after[2]),
    )


@triton.jit
def keep(y: Value, kept: Value, shares: Value) -> Value:
    """Pixels that are clipped in every channel become ``kept``."""
    share = lowest(shares)
    return (
        y[0] + share * (kept[0] - y[0]),
        y[1] + share * (kept[1] - y[1]),
        y[2] + share * (kept[2] - y[2]),
    )
