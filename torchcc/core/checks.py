"""Argument checks that say what was expected, what came, and the fix."""

from __future__ import annotations

import math
import os
import sys
import warnings
from collections.abc import Collection
from numbers import Real

import torch
from torch import Tensor

from torchcc.kernels.notices import TorchccWarning

_LIBRARIES = tuple(
    folder + os.sep
    for folder in (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(torch.__file__))
)


def warn(message: str, category: type[TorchccWarning] = TorchccWarning) -> None:
    """Warn at the user's own line, however many of ours and torch's lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def is_out_of_memory(error: BaseException) -> bool:
    """torch's allocator and OpenCV's raise errors of general types."""
    words = ("can't allocate memory", "not enough memory", "Insufficient memory", "bad_alloc")
    return isinstance(error, MemoryError) or any(word in str(error) for word in words)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among ``choices``, listing the ones that are."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}; got {value!r}")


def check_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> None:
    """Refuse anything but a number from ``low`` to ``high``. Tensors are not read, so they pass."""
    if isinstance(value, Tensor):
        return
    if not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number; got {value!r}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}; got {value}")


def check_shape(name: str, tensor: Tensor, *tail: int | str) -> None:
    """Refuse a tensor whose last dimensions are not ``tail``; a letter stands for any size."""
    last = tensor.shape[tensor.ndim - len(tail) :]
    if last == tail:
        return
    if tensor.ndim < len(tail) or any(
        isinstance(want, int) and got != want for want, got in zip(tail, last, strict=False)
    ):
        wanted = ", ".join(str(size) for size in tail)
        raise ValueError(f"{name} must have shape (..., {wanted}); got {tuple(tensor.shape)}")


def check_batch(name: str, batch: tuple[int, ...], images: tuple[int, ...]) -> None:
    """Refuse leading dimensions that do not broadcast with those of the images."""
    count = min(len(batch), len(images))  # torch 2.9 compiles no zip of unequal lengths
    for ours, theirs in zip(batch[::-1][:count], images[::-1][:count], strict=True):
        if ours != theirs and ours != 1 and theirs != 1:
            raise ValueError(
                f"{name} has leading dimensions {tuple(batch)} but the images have "
                f"{tuple(images)}; give one for all images, or one for each"
            )
