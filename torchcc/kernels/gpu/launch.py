"""From tensors to a kernel's arguments, and the one place where kernels are launched."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
from typing import Any

import torch
import triton
from torch import Tensor

WHITE = {torch.uint8: 255.0, torch.float16: 1.0, torch.bfloat16: 1.0, torch.float32: 1.0}
BLOCK = 1024  # the pixels of one program in a pass


def kernel(function: Any) -> Any:
    """``triton.jit`` with no variants for sizes or addresses.

    Triton still makes them for whole numbers in a tuple, so those must never vary.
    """
    parameters = inspect.signature(function).parameters.values()
    names = [one.name for one in parameters if "constexpr" not in str(one.annotation)]
    return triton.jit(function, do_not_specialize=names)


def run(kernel: Any, programs: int, first: Tensor, *arguments: Any, **constants: Any) -> None:
    """Launch ``kernel`` on the device of its ``first`` argument."""
    with torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext():
        kernel[(programs,)](first, *arguments, **constants)


def is_supported(image: Tensor) -> bool:
    """Whether there are kernels for this dtype, and 32 bits can count an image's values."""
    return image.dtype in WHITE and image.numel() > 0 and math.prod(image.shape[-3:]) < 2**30


def dense(image: Tensor) -> tuple[Tensor, bool]:
    """The image with no gaps in memory, copied if need be, and whether its channels are last."""
    if image.is_contiguous() or image.stride(-3) != 1:
        return image.contiguous(), False
    return image.movedim(-3, -1).contiguous().movedim(-1, -3), True


def as_result(target: Tensor, image: Tensor) -> Tensor:
    """A tensor like the one from :func:`dense`, in the layout of ``image``."""
    return target if target.stride() == image.stride() else torch.empty_like(image).copy_(target)


def count_blocks(image: Tensor) -> int:
    """The programs of a pass over all the images."""
    return math.prod(image.shape[:-3]) * math.ceil(image.shape[-2] * image.shape[-1] / BLOCK)


def for_each(values: Any, batch: tuple[int, ...], *shape: int) -> tuple[Any, int]:
    """A contiguous tensor, and its step from one image to the next. Anything else passes."""
    if not isinstance(values, Tensor):
        return values, 0
    return values.expand(*batch, *shape).contiguous(), math.prod(shape)


@functools.cache
def on_device(device: torch.device, *tables: Any) -> list[Tensor]:
    """Nested tuples as tensors, which are copied there once."""
    return [torch.tensor(table, dtype=torch.float32, device=device) for table in tables]
