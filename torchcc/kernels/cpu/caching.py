"""Keeping compiled kernels on disk. It builds on numba's private names; ``jit`` can do without."""

from __future__ import annotations

import contextlib
import gc
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba.core import caching

from torchcc.kernels.notices import warn_once

_PATIENCE = 120.0  # seconds: the longest wait for another process, and the pause between notices

_last_notice = 0.0


@contextlib.contextmanager
def in_turn(cache: Path | None) -> Iterator[None]:
    """Wait for any process that is compiling into ``cache``, so as to load what it makes."""
    with contextlib.ExitStack() as stack:
        if cache is not None:
            with contextlib.suppress(OSError, NotImplementedError):  # a timeout, or no locks
                stack.enter_context(FileLock(cache / "torchcc.lock", _PATIENCE))
        yield


def announce(cache: Path | None) -> None:
    """Say that kernels are being compiled, unless a process that shares ``cache`` just has."""
    global _last_notice
    latest, _last_notice = _last_notice, time.time()
    if cache is not None:
        with contextlib.suppress(OSError):
            stamp = cache / "torchcc.compiling"
            latest = stamp.stat().st_mtime if stamp.exists() else latest
            stamp.touch()
    if time.time() - latest > _PATIENCE:
        # Python shows a warning even where logging is not set up, which suits only a terminal.
        is_watched = sys.stderr is not None and sys.stderr.isatty()
        logging.getLogger("torchcc").log(
            logging.WARNING if is_watched else logging.INFO,
            "torchcc is compiling its kernels, which can take half a minute %s",
            "in each process, as no folder is writable" if cache is None else "the first time",
        )


def keep_on_disk(compiled: Any) -> None:
    """Give a dispatcher a cache that any fault only slows, and that locks only to compile."""
    cache, compile_or_load = _Cache(compiled.py_func), compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        with cache.on_miss:
            return compile_or_load(signature)

    compiled._cache, compiled.compile = cache, compile_in_turn


class _Cache(caching.NullCache):
    """numba's own cache in the first writable folder, and any that can only be read."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.own = _open(caching.FunctionCache, function)
        self.others = [found for kind in _READ_ONLY if (found := _open(kind, function))]
        self.folder = None if self.own is None else Path(self.own.cache_path)
        self.on_miss = contextlib.ExitStack()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        if (found := self._load(signature, context)) is None:
            self.on_miss.enter_context(in_turn(self.folder))
            found = self._load(signature, context)  # which the process before may have compiled
        if found is None:
            announce(self.folder)
            if gc.isenabled():  # it would walk all of torch's objects again and again
                gc.disable()
                self.on_miss.callback(gc.enable)
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            if self.own is not None:
                self.own.save_overload(signature, result)
        except Exception as error:  # a full disk, or an index that could not be replaced
            _warn(f"a kernel cannot be saved in {self.folder}", error, "Each process compiles it")

    def _load(self, signature: Any, context: Any) -> Any:
        for cache in filter(None, (self.own, *self.others)):
            try:
                if (found := cache.load_overload(signature, context)) is not None:
                    return found
            except Exception as error:  # unpickling can raise anything
                _warn(f"a kernel in {cache.cache_path} is damaged", error, "It is compiled again")
                with contextlib.suppress(OSError):
                    cache.flush()
        return None


def _warn(what: str, error: Exception, outcome: str) -> None:
    warn_once("cache", f"torchcc: {what}", error, outcome)


def _open(kind: Any, function: Callable[..., Any]) -> Any:
    try:
        return kind(function)
    except RuntimeError:  # it has no such folder
        return None


def _read_only(locator: Any) -> Any:
    """A cache in the locator's folder, if that exists and cannot be written, as another user's."""

    class Locator(locator):
        def ensure_cache_path(self) -> None:
            if not os.path.isdir(self.get_cache_path()) or os.access(
                self.get_cache_path(), os.W_OK
            ):
                raise OSError

    class Entries(caching.CompileResultCacheImpl):
        _locator_classes = [Locator]  # noqa: RUF012

    class Cache(caching.FunctionCache):
        _impl_class = Entries

    return Cache


_READ_ONLY = [_read_only(x) for x in (caching.UserProvidedCacheLocator, caching.InTreeCacheLocator)]
