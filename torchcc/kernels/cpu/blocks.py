"""Moving blocks of pixels between an image and three float32 rows that stay in the L1 cache.

Kernels get a batch as one flat array, either planar or interleaved (channels last), and number
its blocks image by image. ``white`` is the code of white for integers and 1 for floats.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import curve
from torchcc.kernels.cpu.jit import formula, step, use_wide_registers

BLOCK = 1024  # pixels
ROW = BLOCK + 48  # rows start on cache lines, and are not a whole page apart
LEAST_BLOCKS = 128  # the least work for which waking another thread pays
LEAST_PIXELS = LEAST_BLOCKS * BLOCK
WHITE = {torch.uint8: 255.0, torch.uint16: 65535.0, torch.float32: 1.0}

_ROUNDER = f32(2**23)  # from here on float32 holds whole numbers only
_INFINITE_BITS = f32(np.inf).view(np.int32)


def is_supported(image: Tensor) -> bool:
    """Whether kernels are compiled for this image's dtype, and it has any pixels."""
    return image.dtype in WHITE and image.numel() > 0


def is_finite(image: Tensor) -> bool:
    """False for an image that holds a NaN or an infinity, which some kernels leave to torch."""
    return not image.is_floating_point() or bool(image.sum().isfinite())


@functools.cache
def as_table(values: tuple[Any, ...]) -> np.ndarray:
    """Nested tuples as an array that is made once, and must not be changed."""
    return np.array(values, np.float32)


def dense(image: Tensor) -> tuple[np.ndarray, bool]:
    """The image with no gaps in memory, copied if need be, and whether its channels are last."""
    if image.is_contiguous():
        return as_array(image), False
    if image.stride(-3) != 1:
        return as_array(image.contiguous()), False
    last = np.ascontiguousarray(as_array(image).swapaxes(-3, -2).swapaxes(-2, -1))
    return last.swapaxes(-1, -2).swapaxes(-2, -3), True


def laid_out(values: Tensor, like: np.ndarray) -> np.ndarray:
    """The values with the strides of an array from :func:`dense`."""
    if as_array(values).strides == like.strides:
        return as_array(values)
    return torch.from_numpy(np.empty_like(like)).copy_(values.detach()).numpy()


def as_array(tensor: Tensor) -> np.ndarray:
    """A view of the tensor's values."""
    return (tensor.detach() if tensor.requires_grad else tensor).numpy()


def as_result(target: np.ndarray, image: Tensor, interleaved: bool) -> Tensor:
    """An array like the one from :func:`dense`, as a tensor in the layout of ``image``."""
    result = torch.from_numpy(target)
    if result.stride() == image.stride() or (not interleaved and image.is_contiguous()):
        return result
    return torch.empty_like(image).copy_(result)


def for_each(values: Tensor | float, batch: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
    """A contiguous array with one entry for all images, or one for each."""
    array = as_array(values) if isinstance(values, Tensor) else np.array(values, np.float32)
    if array.shape not in (shape, batch + shape):
        array = np.broadcast_to(array, batch + shape)
    return array.copy().reshape(-1, *shape)


def count_blocks(image: np.ndarray) -> tuple[int, int]:
    """The pixels of one image, and the blocks of all."""
    pixels = image.shape[-2] * image.shape[-1]
    return pixels, image.size // (3 * pixels) * -(-pixels // BLOCK)


@step
def new_rows() -> np.ndarray:
    """Room for a block."""
    room = np.empty(3 * ROW + 16, f32)
    skip = (16 - np.int64(room.ctypes.data) // 4 % 16) % 16
    return room[skip : skip + 3 * ROW].reshape(3, ROW)


@formula
def locate(task: int, pixels: int) -> tuple[int, int, int]:
    """The image, the first pixel and the pixel count of a block."""
    each = (pixels + BLOCK - 1) // BLOCK
    image = task // each
    start = (task - image * each) * BLOCK
    return image, start, min(BLOCK, pixels - start)


@step
def load(
    flat: np.ndarray, interleaved: bool, pixels: int, task: int, white: f32, rows: np.ndarray
) -> None:
    use_wide_registers()
    image, start, count = locate(task, pixels)
    scale = curve.ONE / white
    if interleaved:
        source = flat[3 * (image * pixels + start) :]
        red, green, blue = rows[0], rows[1], rows[2]
        for i in range(count):
            red[i] = f32(source[3 * i]) * scale
            green[i] = f32(source[3 * i + 1]) * scale
            blue[i] = f32(source[3 * i + 2]) * scale
    else:
        for channel in range(3):
            source, row = flat[(3 * image + channel) * pixels + start :], rows[channel]
            for i in range(count):
                row[i] = f32(source[i]) * scale


@step
def store(
    flat: np.ndarray, interleaved: bool, pixels: int, task: int, white: f32, rows: np.ndarray
) -> None:
    use_wide_registers()
    image, start, count = locate(task, pixels)
    if interleaved:
        target = flat[3 * (image * pixels + start) :]
        red, green, blue = rows[0], rows[1], rows[2]
        for i in range(count):
            put(target, 3 * i, red[i], white)
            put(target, 3 * i + 1, green[i], white)
            put(target, 3 * i + 2, blue[i], white)
    else:
        for channel in range(3):
            target, row = flat[(3 * image + channel) * pixels + start :], rows[channel]
            for i in range(count):
                put(target, i, row[i], white)


@step
def separate(pixels: np.ndarray, planes: np.ndarray, apart: int, count: int) -> None:
    """From interleaved values to three runs that start ``apart`` from each other."""
    use_wide_registers()
    green, blue = planes[apart:], planes[2 * apart :]
    for i in range(count):
        planes[i], green[i], blue[i] = pixels[3 * i], pixels[3 * i + 1], pixels[3 * i + 2]


@step
def join(planes: np.ndarray, apart: int, pixels: np.ndarray, count: int) -> None:
    """The inverse of :func:`separate`."""
    use_wide_registers()
    green, blue = planes[apart:], planes[2 * apart :]
    for i in range(count):
        pixels[3 * i], pixels[3 * i + 1], pixels[3 * i + 2] = planes[i], green[i], blue[i]


@formula
def put(target: np.ndarray, index: int, value: f32, white: f32) -> None:
    """Store a value with white at 1."""
    if isinstance(target[index], f32):  # type: ignore[misc]
        target[index] = value
    else:
        target[index] = to_code(value * white, white)


@formula
def to_code(value: f32, white: f32) -> np.int32:
    """The nearest whole number from 0 to ``white``, in the low 16 bits; NaN is 0."""
    value = value if value > curve.ZERO else curve.ZERO
    return f32((value if value < white else white) + _ROUNDER).view(np.int32)


@step
def decode_row(row: np.ndarray, count: int) -> None:
    use_wide_registers()
    for i in range(count):
        row[i] = curve.decode(row[i])
    if largest(row, count) > curve.ONE:
        for i in range(count):
            row[i] = curve.decode_above_white(row[i])


@step
def encode_row(row: np.ndarray, count: int, clipped: bool) -> None:
    use_wide_registers()
    for i in range(count):
        row[i] = curve.encode(row[i])
    if not clipped and largest(row, count) > curve.ONE:
        for i in range(count):
            row[i] = curve.encode_above_white(row[i])


@step
def largest(row: np.ndarray, count: int) -> f32:
    """At least 0, and infinite for a NaN. The bits of floats are in order, and compare faster."""
    use_wide_registers()
    bits, peak = row.view(np.int32), np.int32(0)
    for i in range(count):
        peak = max(peak, bits[i])
    return np.int32(min(peak, _INFINITE_BITS)).view(f32)
