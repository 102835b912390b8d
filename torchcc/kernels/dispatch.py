"""The one place that chooses between torch code and a kernel."""

from __future__ import annotations

import concurrent.futures.thread  # noqa: F401
import contextlib
import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import filelock  # noqa: F401
import numpy as np
import torch
from torch import Tensor

from torchcc.kernels.modes import is_eager, is_intercepted, is_plain, needs_grad
from torchcc.kernels.notices import warn_of_fallback

Definition = TypeVar("Definition", bound=Callable[..., Any])

# The package of kernels for each type of device. torch calls AMD's GPUs "cuda" too.
CPU, GPU = "torchcc.kernels.cpu", "torchcc.kernels.gpu"
BACKENDS = {"cpu": CPU, "cuda": GPU}

_SIMPLE = frozenset((type(None), bool, int, float, str))
_HALVES = (torch.float16, torch.bfloat16)

# For debugging, and where compiling at run time is unwelcome.
ALLOWED = not os.environ.get("TORCHCC_NO_KERNELS")
enabled = ALLOWED

names: set[str] = set()  # that definitions have asked for

# The kernel, or None, for each definition and device that has been called.
loaded: dict[tuple[Any, torch.device], Callable[..., Any] | None] = {}


@contextlib.contextmanager
def using_kernels(wanted: bool) -> Iterator[None]:
    """Turn kernels off for a while, or on where they are allowed."""
    global enabled
    before, enabled = enabled, wanted and ALLOWED
    try:
        yield
    finally:
        enabled = before


def with_kernel(name: str, **constants: Any) -> Callable[[Definition], Definition]:
    """Let a kernel stand in for the decorated function, whose torch code defines the result.

    ``name`` is ``"module.function"`` in a package of ``BACKENDS``, and is imported at its first
    use. That function gets the call's arguments, which are all positional, and ``constants`` as
    keywords. It returns None for a case that it does not cover.

    The definition runs then, and also where the device has no such kernel, where a gradient is
    needed, and whenever torch traces or transforms the call.
    """
    names.add(name)

    def decorate(definition: Definition) -> Definition:
        @functools.wraps(definition)
        def call(*arguments: Any) -> Any:
            if not is_intercepted() and enabled and (device := _device(arguments)) is not None:
                try:
                    kernel = loaded[definition, device]
                except KeyError:
                    kernel = loaded[definition, device] = _load(device, name, constants, definition)
                try:
                    if kernel is not None and (result := _run(kernel, arguments)) is not None:
                        return result
                except (MemoryError, torch.OutOfMemoryError, Warning):
                    raise
                except Exception as error:  # a compiler can raise anything
                    result = definition(*arguments)  # which raises if the arguments are at fault
                    loaded[definition, device] = None
                    warn_of_fallback(device, f"the kernel {name} failed", error)
                    return result
            return definition(*arguments)

        return cast(Definition, call)

    return decorate


def _run(kernel: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The CPU's kernels get half precision as float32, and an image that they give is put back."""
    if not _is_half(first := arguments[0]):
        return kernel(*arguments)
    result = kernel(*(once_in_float32(x) if _is_half(x) else x for x in arguments))
    is_image = isinstance(result, Tensor) and result.shape == first.shape
    return to_half(result, first.dtype) if is_image else result


def _is_half(value: Any) -> bool:
    return getattr(value, "dtype", None) in _HALVES and value.is_cpu and BACKENDS.get("cpu") == CPU


def once_in_float32(image: Tensor) -> Tensor:
    """The image as kernels read it. A layer that has several asks for that first."""
    if not (image.dtype in _HALVES and is_eager(image) and enabled and _is_half(image)):
        return image
    return image.float() if needs_grad(image) else _converted(image, torch.float32)


def to_half(values: Tensor, dtype: torch.dtype) -> Tensor:
    """The inverse of :func:`once_in_float32`. What float16 cannot hold is its largest value."""
    half = values.to(dtype) if needs_grad(values) else _converted(values, dtype)
    return half.clamp_(-65504.0, 65504.0) if dtype == torch.float16 else half


def _converted(values: Tensor, dtype: torch.dtype) -> Tensor:
    """In NumPy's memory, which unlike torch's is reused: new pages cost more than the copy."""
    given = values.detach().view(torch.int16) if values.dtype in _HALVES else values.detach()
    room = np.empty_like(given.numpy(), f"i{dtype.itemsize}")
    return torch.from_numpy(room).view(dtype).copy_(values.detach())


def _device(arguments: tuple[Any, ...]) -> torch.device | None:
    """The device of the tensors, alone or in tuples, if a kernel may read all of them there."""
    device, waiting = None, list(arguments)
    for value in waiting:
        if type(value) in _SIMPLE:  # asking whether they are tensors takes far longer
            continue
        if isinstance(value, Tensor):
            if not is_plain(value) or (value.requires_grad and torch.is_grad_enabled()):
                return None
            if device is None:
                device = value.device
            elif value.device != device:
                return None
        elif isinstance(value, tuple):
            waiting += value
    return device


def _load(
    device: torch.device, name: str, constants: dict[str, Any], definition: Callable[..., Any]
) -> Callable[..., Any] | None:
    package = BACKENDS.get(device.type)
    if package is None or (package == GPU and not importlib.util.find_spec("triton")):
        return None
    try:
        kernel = find(package, name, constants)
    except Exception as error:  # a broken install can raise anything
        warn_of_fallback(device, f"{'Triton' if package == GPU else 'numba'} cannot be used", error)
        return None
    if kernel is None or package != GPU:
        return kernel
    from torchcc.kernels.gpu.checking import Checked

    return Checked(name, kernel, definition, device)


def find(package: str, name: str, constants: dict[str, Any]) -> Callable[..., Any] | None:
    """The kernel of that name in a package of ``BACKENDS``, if it has one."""
    *path, function = name.split(".")
    for part in path:
        package += f".{part}"
        if importlib.util.find_spec(package) is None:
            return None
    kernel = getattr(importlib.import_module(package), function, None)
    return None if kernel is None else functools.partial(kernel, **constants)


def _before_a_fork() -> None:
    """Import numba before a loader's workers start, as each would again in every epoch.

    A module with fork hooks of its own must not be imported here, so those come at the top.
    """
    frame: Any = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__") != "torch.utils.data.dataloader":
        frame = frame.f_back
    if frame is not None and enabled:
        with contextlib.suppress(Exception):  # a worker says what is wrong, if it needs a kernel
            for name in names:
                find(CPU, name, {})
            importlib.import_module(f"{CPU}.jit").get_ready()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_a_fork)
