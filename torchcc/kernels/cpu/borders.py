"""The kernel of ``core.sampling.borders.content_box``. It reads little more than the border itself.

An image is its flat memory and a view: the index of its first value, the strides of channels, rows
and columns, and the width. So one compilation serves every layout, and columns are just the rows of
another view.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32
from numpy.lib.stride_tricks import as_strided

from torchcc.kernels.cpu.jit import formula, kernel, step

View = tuple[int, int, int, int, int]

_INFINITY, _ZERO = f32(np.inf), f32(0)


def addressed(images: np.ndarray) -> tuple[np.ndarray, tuple[int, int, int, int]]:
    """The memory that ``images (B, 3, H, W)`` span, and their strides in it."""
    (b, c, y, x), size = images.strides, images.itemsize
    strides = b // size, c // size, y // size, x // size
    if images.flags.c_contiguous or images.transpose(0, 2, 3, 1).flags.c_contiguous:
        return images.ravel("K"), strides
    extent = 1 + sum((n - 1) * stride for n, stride in zip(images.shape, strides, strict=True))
    return as_strided(images, (extent,), (size,)), strides


def content_boxes(
    values: np.ndarray,
    strides: tuple[int, int, int, int],
    shape: tuple[int, ...],
    masks: np.ndarray,
    flat: tuple[float, float, float, int, float],
    white: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The boxes of the pictures, and those that include their flat borders.

    A box is top, bottom, left and right, the second of each exclusive; 0 if the image is black.
    """
    outer, limits = np.zeros((shape[0], 4), np.int64), (flat[0] * white, flat[1])
    # Most photographs have no border, and so never wait for the second kernel to be compiled.
    if not _unmasked_boxes(values, strides, shape[2], shape[3], masks, outer, *limits):
        return outer, outer
    boxes = outer.copy()
    _trim_boxes(values, strides, masks, boxes, *map(f32, (*limits, flat[2] * white)), *flat[3:])
    return boxes, outer


@kernel
def _unmasked_boxes(
    values: np.ndarray,
    strides: tuple[int, int, int, int],
    height: int,
    width: int,
    masks: np.ndarray,
    boxes: np.ndarray,
    absolute: float,
    relative: float,
) -> bool:
    """Fill in the box around all that is neither black nor masked. Tell if a side may be flat."""
    bordered = False
    for b in range(len(boxes)):
        top, bottom, left, right = height, 0, width, 0
        y, upward = 0, False
        # Down until a row reaches both sides, and then up to the last row that has anything.
        while bottom <= y < height:
            x, end = 0, width
            if len(masks):
                x, end = _unmasked_span(masks[b, y])
            while x < width and not _is_present(values, strides, masks, b, y, x):
                x += 1
            if x < width:
                top, bottom, left = min(top, y), y + 1, min(left, x)
                x = max(end, right)
                while x > right and not _is_present(values, strides, masks, b, y, x - 1):
                    x -= 1
                right = x
            if upward:
                y -= 1
            elif right - left == width:
                y, upward = height - 1, True
            else:
                y += 1
        if bottom:
            boxes[b, 0], boxes[b, 1], boxes[b, 2], boxes[b, 3] = top, bottom, left, right
            start = b * strides[0] + top * strides[2] + left * strides[3]
            rows = start, strides[1], strides[2], strides[3], right - left
            columns = start, strides[1], strides[3], strides[2], bottom - top
            for side in range(4):
                view, last = (rows, bottom - top - 1) if side < 2 else (columns, right - left - 1)
                y, flat = last * (side % 2), True
                for c in range(3):
                    low = _extremes(values, view, c, y, f32(absolute), f32(relative))[1]
                    flat &= low > -_INFINITY
                bordered |= flat
    return bordered


@step
def _unmasked_span(row: np.ndarray) -> tuple[int, int]:
    """The first pixel of a mask's row that counts, and the one after the last."""
    first, stop, count = 0, len(row), np.int32(0)
    for x in range(0 if row[0] > 0 else stop):
        count += np.int32(row[x] > 0)
    if not (count or row[0] > 0):
        return stop, stop
    while not row[first] > 0:
        first += 1
    while not row[stop - 1] > 0:
        stop -= 1
    return first, stop


@formula
def _is_present(
    values: np.ndarray,
    strides: tuple[int, int, int, int],
    masks: np.ndarray,
    b: int,
    y: int,
    x: int,
) -> bool:
    if len(masks) and not masks[b, y, x] > 0:
        return False
    red = b * strides[0] + y * strides[2] + x * strides[3]
    return values[red] > 0 or values[red + strides[1]] > 0 or values[red + 2 * strides[1]] > 0


@kernel
def _trim_boxes(
    values: np.ndarray,
    strides: tuple[int, int, int, int],
    masks: np.ndarray,
    boxes: np.ndarray,
    absolute: f32,
    relative: f32,
    ringing: f32,
    reach: int,
    least: float,
) -> None:
    """Take any flat borders off each box."""
    height, width = masks.shape[1:]
    for b in range(len(boxes)):
        box, whole = boxes[b], (boxes[b, 0], boxes[b, 1], boxes[b, 2], boxes[b, 3])
        for turn in range(3 if box[1] else 0):
            along, across = (2, 0) if turn == 1 else (0, 2)
            down, right = (3, 2) if turn == 1 else (2, 3)
            count, length = box[along + 1] - box[along], box[across + 1] - box[across]
            start = b * strides[0] + box[0] * strides[2] + box[2] * strides[3]
            view = start, strides[1], strides[down], strides[right], length
            steps = (1, width) if turn == 1 else (width, 1)
            weights = (b * height + box[0]) * width + box[2], 0, steps[0], steps[1], length
            first, stop = _trim(values, view, masks.reshape(-1), weights, count, absolute, relative)
            if first == stop:
                box[0], box[1], box[2], box[3] = whole
                break
            if stop - first < least * count:
                continue
            first, stop = _without_ringing(values, view, count, first, stop, ringing, reach)
            box[along], box[along + 1] = box[along] + first, box[along] + stop


@formula
def _extremes(
    values: np.ndarray, view: View, c: int, y: int, most: f32, share: f32
) -> tuple[f32, f32]:
    """A row's highest and lowest value in a channel. It gives up once they are far apart."""
    start = view[0] + c * view[1] + y * view[2]
    high = low = f32(values[start])
    for x in range(view[4]):
        value = f32(values[start + x * view[3]])
        if not low <= value <= high:
            high, low = value if value > high else high, value if value < low else low
            if value != value or high - low > most + share * abs(high):
                return high, -_INFINITY
    return high, low


@step
def _trim(
    values: np.ndarray,
    view: View,
    masks: np.ndarray,
    weights: View,
    height: int,
    absolute: f32,
    relative: f32,
) -> tuple[int, int]:
    """The first row that is not flat, and the one after the last; equal if all are flat."""
    first, stop, upward = 0, height, False
    while first < stop:
        y, flat = stop - 1 if upward else first, True
        for c in range(3):
            high, low = _extremes(values, view, c, y, absolute, relative)
            flat &= high - low <= absolute + relative * high
        for x in range(weights[4] if flat and len(masks) else 0):
            flat &= masks[weights[0] + y * weights[2] + x * weights[3]] > 0
        if not flat and upward:
            break
        if not flat:
            upward = True
        elif upward:
            stop -= 1
        else:
            first += 1
    return first, stop


@step
def _without_ringing(
    values: np.ndarray, view: View, height: int, first: int, stop: int, ringing: f32, reach: int
) -> tuple[int, int]:
    start, end, upward = first, stop, False
    while start < end:
        y, dropped = end - 1 if upward else start, False
        for bar in (first - 1, stop):
            resembles = 0 <= bar < height and abs(y - bar) <= reach
            for c in range(3 if resembles else 0):
                color = _extremes(values, view, c, bar, _INFINITY, _ZERO)[0]
                high, low = _extremes(values, view, c, y, ringing + ringing, _ZERO)
                resembles &= high - color <= ringing and color - low <= ringing
            dropped |= resembles
        if not dropped and upward:
            return start, end
        if not dropped:
            upward = True
        elif upward:
            end -= 1
        else:
            start += 1
    return first, stop
