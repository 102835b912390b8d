"""Knowing other libraries' objects without importing them, which can take as long as torch."""

from __future__ import annotations

import sys
from typing import Any

from torch import Tensor


def comes_from(value: object, package: str) -> bool:
    """Whether the class of ``value``, or a base of it, is in a module whose name begins so."""
    return any(base.__module__.startswith(package) for base in type(value).__mro__)


def tv_tensors() -> Any:
    """The module of that name. None means that it is not loaded, and so no such tensor exists."""
    return sys.modules.get("torchvision.tv_tensors")


def is_tv(value: Any, kind: str = "TVTensor") -> bool:
    """Whether ``value`` is of this class of ``torchvision.tv_tensors``."""
    if type(value) is Tensor or not isinstance(value, Tensor):
        return False
    module = tv_tensors()
    return module is not None and isinstance(value, getattr(module, kind))
