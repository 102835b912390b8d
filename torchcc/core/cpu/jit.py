"""How kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

# Fused multiply-adds are allowed, but not the assumption that values are finite.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk wherever numba finds a writable folder."""
    options = _OPTIONS | options
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install with no home folder
        return numba.njit(**options)(function)


def step(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def summing_step(function: Callable[..., Any]) -> Any:
    """A step whose sums may be reordered, so that they vectorize."""
    options = _OPTIONS | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


def formula(function: Callable[..., Any]) -> Any:
    """A function of numbers that is always inlined, so that the loop around it vectorizes."""
    options = _OPTIONS | {"forceinline": True}
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)


@intrinsic
def use_wide_registers(_: Any) -> Any:
    """Let the calling function's loops use all of AVX-512; LLVM otherwise stops at 256 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        attributes = builder.function.attributes
        if isinstance(attributes, set):  # llvmlite's own add takes only attributes without values
            set.add(attributes, '"prefer-vector-width"="512"')

    return numba.types.void(), generate
