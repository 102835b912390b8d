"""How kernels are compiled."""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, overload

from torchcc.kernels.notices import warn_once

if getattr(numba.config, "DISABLE_JIT", False):
    raise ImportError("NUMBA_DISABLE_JIT is set")


@contextlib.contextmanager
def _if_numba_allows() -> Iterator[None]:
    try:
        yield
    except (AttributeError, ImportError, TypeError) as error:
        warn_once("cache", "torchcc does not know this numba", error, "Kernels start more slowly")


# Fused multiply-adds are allowed, but not the assumption that values are finite.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS |= {"no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_FORMULA: dict[str, Any] = _INNER | {"forceinline": True}


def _digest_of_sources() -> str:
    """A digest of all that kernels are built from: they import nothing else of torchcc."""
    digest, package = hashlib.sha256(), resources.files("torchcc.kernels")
    entries = [package / "pixel_pass.py", package / "light_draws.py", package / "cpu"]
    for entry in entries:
        if entry.is_dir():
            entries += sorted(entry.iterdir(), key=lambda file: file.name)
        elif entry.name.endswith(".py"):
            digest.update(entry.read_bytes())
    return digest.hexdigest()[:12]


_SOURCES = _digest_of_sources()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache on disk wherever numba finds a writable folder."""
    # numba notices a change only in the function's own file, but names its cache after this.
    function.__qualname__ += f"_{_SOURCES}"
    compiled = numba.njit(**_OPTIONS)(function)
    with _if_numba_allows():
        from torchcc.kernels.cpu.caching import keep_on_disk

        keep_on_disk(compiled)
    return compiled


@functools.cache
def get_ready() -> None:
    """Load the rest of numba, which it otherwise does at the first call of a kernel."""
    _nothing(np.empty(0))


@kernel
def _nothing(_: np.ndarray) -> None:
    pass


def step(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return numba.njit(**_INNER)(function)


def summing_step(function: Callable[..., Any]) -> Any:
    """A step whose sums may be reordered, so that they vectorize."""
    options: dict[str, Any] = _INNER | {"fastmath": {"contract", "reassoc"}}
    return numba.njit(**options)(function)


def formula(function: Callable[..., Any]) -> Any:
    """A function of numbers that is always inlined, so that the loop around it vectorizes."""
    return numba.njit(**_FORMULA)(function)


def by_dtype(for_codes: Callable[..., Any], otherwise: Callable[..., Any]) -> Any:
    """One of two steps, by whether the first argument is uint8. Only that one is compiled."""

    def either(*_: Any) -> None:
        raise NotImplementedError("only kernels call it")

    @overload(either, jit_options=_INNER, strict=False)  # type: ignore[arg-type]
    def choose(stored: Any, *_: Any) -> Any:
        return for_codes if stored.dtype == numba.uint8 else otherwise

    return either


def typed_intrinsic(definition: Callable[..., Any]) -> Any:
    """numba's ``intrinsic``, whose callers do not pass the definition's first argument."""
    return intrinsic(definition)


@typed_intrinsic
def use_wide_registers(_: Any) -> Any:
    """Let the calling function's loops use all of AVX-512; LLVM otherwise stops at 256 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        attributes = builder.function.attributes
        if isinstance(attributes, set):  # llvmlite's own add takes only attributes without values
            set.add(attributes, '"prefer-vector-width"="512"')

    return numba.types.void(), generate
