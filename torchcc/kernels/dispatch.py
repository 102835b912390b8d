"""The one place that chooses between torch code and a kernel."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchcc.kernels.modes import is_intercepted, is_plain
from torchcc.kernels.notices import warn_of_fallback

Definition = TypeVar("Definition", bound=Callable[..., Any])

# The package of kernels for each type of device. torch calls AMD's GPUs "cuda" too.
GPU = "torchcc.kernels.gpu"
BACKENDS = {"cpu": "torchcc.kernels.cpu", "cuda": GPU}

_SIMPLE = frozenset((type(None), bool, int, float, str))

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
                    if kernel is not None and (result := kernel(*arguments)) is not None:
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
