"""The kernel of ``core.sampling.borders.content_box``. It reads little more than the border itself.

A view is an image's pointer and its strides between channels, between lines and along a line, so
columns are just the lines of another view. A span is a first position and the one after the last.
"""

from __future__ import annotations

import triton
import triton.language as tl

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import INFINITY, Value

_LINES, _RUN = tl.constexpr(8), tl.constexpr(256)  # the tile that is read at a time

# What a search looks for: a line that is neither black nor masked, that is not flat, or that does
# not resemble a flat one nearby.
_PRESENT, _DETAILED, _UNLIKE = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


@launch.kernel
def content_boxes(
    images: Value,
    to_image: Value,
    to_channel: Value,
    to_row: Value,
    to_column: Value,
    masks: Value,
    height: Value,
    width: Value,
    boxes: Value,
    flat: Value,
) -> None:
    """Fill an image's top, bottom, left and right, and then the same with its flat border.

    ``flat`` is a ``Flatness`` in stored values.
    """
    b, zero = tl.program_id(0).to(tl.int64), tl.program_id(0) * 0
    strides = wide_strides(to_image, to_channel, to_row, to_column)
    image, mask = images + b * strides[0], masks
    if masks is not None:
        mask = masks + b * height * width
    rows = image, strides[1], strides[2], strides[3], width, zero + 1
    columns = image, strides[1], strides[3], strides[2], zero + 1, width
    tall, wide = (zero, zero + height), (zero, zero + width)
    tall = _narrow(rows, mask, tall, wide, tall, flat, _PRESENT)
    wide = _narrow(columns, mask, wide, tall, wide, flat, _PRESENT)
    down, first_has_detail = _trim(rows, mask, tall, wide, flat)
    across, second_has_detail = _trim(columns, mask, wide, down, flat)
    down, third_has_detail = _trim(rows, mask, down, across, flat)
    picture = first_has_detail & second_has_detail & third_has_detail
    for end in tl.static_range(2):
        tl.store(boxes + 8 * b + end, tl.where(picture, down[end], tall[end]))
        tl.store(boxes + 8 * b + 2 + end, tl.where(picture, across[end], wide[end]))
        tl.store(boxes + 8 * b + 4 + end, tall[end])
        tl.store(boxes + 8 * b + 6 + end, wide[end])


@triton.jit
def wide_strides(image: Value, channel: Value, row: Value, column: Value) -> Value:
    """In 64 bits, since a view's channels can lie a gigabyte apart."""
    return image.to(tl.int64), channel.to(tl.int64), row.to(tl.int64), column.to(tl.int64)


@triton.jit
def _trim(view: Value, mask: Value, lines: Value, along: Value, flat: Value) -> Value:
    """``lines`` less the outer ones that are flat, and whether any is not."""
    found = _narrow(view, mask, lines, along, lines, flat, _DETAILED)
    has_detail = found[1] > found[0]
    enough = has_detail & (found[1] - found[0] >= flat[4] * (lines[1] - lines[0]))
    first, stop = tl.where(enough, found[0], lines[0]), tl.where(enough, found[1], lines[1])
    if stop - first < lines[1] - lines[0]:
        kept = _narrow(view, mask, (first, stop), along, lines, flat, _UNLIKE)
        if kept[1] > kept[0]:
            first, stop = kept
    return (first, stop), has_detail


@triton.jit
def _narrow(
    view: Value,
    mask: Value,
    lines: Value,
    along: Value,
    whole: Value,
    flat: Value,
    SOUGHT: tl.constexpr,
) -> Value:
    """The span from the first to the last of ``lines`` that is sought; empty if none is."""
    first, stop = lines
    for side in range(2):
        skipped, done = stop - first, first * 0
        while done < skipped:
            counts = done + tl.arange(0, _LINES)
            tile = tl.maximum(tl.minimum(first + counts, stop - 1), first)
            tile = tl.where(side == 0, tile, first + stop - 1 - tile)
            if SOUGHT == _PRESENT:
                found = _presence(view, mask, tile, along)[0]
            elif SOUGHT == _DETAILED:
                found = _has_detail(view, mask, tile, along, flat)
            else:
                above = _resembles(view, tile, lines[0] - 1, along, whole, flat)
                found = ~(above | _resembles(view, tile, lines[1], along, whole, flat))
            skipped = tl.minimum(skipped, tl.min(tl.where(found, counts, skipped), 0))
            done += _LINES
        first += tl.where(side == 0, skipped, 0)
        stop -= tl.where(side == 0, 0, skipped)
    return first, stop


@triton.jit
def _presence(view: Value, mask: Value, tile: Value, along: Value) -> Value:
    """Which lines have a pixel that is neither black nor masked, and which have a masked one."""
    present, masked, start = tl.zeros([_LINES], tl.int32), tl.zeros([_LINES], tl.int32), along[0]
    while start < along[1]:
        places = tl.minimum(start + tl.arange(0, _RUN), along[1] - 1)[None, :]
        red = view[0] + tile[:, None].to(tl.int64) * view[2] + places.to(tl.int64) * view[3]
        lit = (tl.load(red) > 0) | (tl.load(red + view[1]) > 0) | (tl.load(red + 2 * view[1]) > 0)
        if mask is not None:
            allowed = tl.load(mask + tile[:, None] * view[4] + places * view[5]) > 0
            masked |= 1 - tl.min(allowed.to(tl.int32), 1)
            lit &= allowed
        present |= tl.max(lit.to(tl.int32), 1)
        start += _RUN
    return present > 0, masked > 0


@triton.jit
def _extremes(view: Value, channel: Value, tile: Value, along: Value) -> Value:
    """Each line's highest and lowest value. A NaN makes the lowest infinite."""
    high, low = tl.full([_LINES], -INFINITY, tl.float32), tl.full([_LINES], INFINITY, tl.float32)
    lines, start = view[0] + channel * view[1] + tile[:, None].to(tl.int64) * view[2], along[0]
    while start < along[1]:
        places = tl.minimum(start + tl.arange(0, _RUN), along[1] - 1)[None, :]
        values = tl.load(lines + places.to(tl.int64) * view[3]).to(tl.float32)
        values = tl.where(values == values, values, -INFINITY)
        high, low = tl.maximum(high, tl.max(values, 1)), tl.minimum(low, tl.min(values, 1))
        start += _RUN
    return high, low


@triton.jit
def _has_detail(view: Value, mask: Value, tile: Value, along: Value, flat: Value) -> Value:
    is_flat = tile >= 0
    for channel in range(3):
        high, low = _extremes(view, channel, tile, along)
        is_flat &= high - low <= flat[0] + flat[1] * high
    if mask is not None:
        is_flat &= ~_presence(view, mask, tile, along)[1]
    return ~is_flat


@triton.jit
def _resembles(
    view: Value, tile: Value, bar: Value, along: Value, whole: Value, flat: Value
) -> Value:
    """Which lines are near the flat line ``bar``, in place and in colour."""
    alike = (tl.abs(tile - bar) <= flat[3]) & (bar >= whole[0]) & (bar < whole[1])
    bars = tile * 0 + tl.maximum(tl.minimum(bar, whole[1] - 1), whole[0])
    for channel in range(3):
        color = _extremes(view, channel, bars, along)[0]
        high, low = _extremes(view, channel, tile, along)
        alike &= (high - color <= flat[2]) & (color - low <= flat[2])
    return alike
