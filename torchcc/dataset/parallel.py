"""Sharing a job among ranks and worker processes, and whether it is worth compiling kernels."""

from __future__ import annotations

import contextlib
import datetime
import functools
import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed

from torchcc.kernels import dispatch
from torchcc.kernels.dispatch import using_kernels


@dataclass(frozen=True)
class Rank:
    index: int = 0
    count: int = 1
    on_this_machine: int = 1

    @classmethod
    def from_environment(cls) -> Rank:
        names = {"RANK": "0", "WORLD_SIZE": "1", "LOCAL_WORLD_SIZE": "1"}
        values = [os.environ.get(name) or default for name, default in names.items()]
        if not all(value.isdecimal() for value in values) or int(values[0]) >= int(values[1]):
            given = ", ".join(f"{name}={value}" for name, value in zip(names, values, strict=True))
            raise ValueError(f"expected RANK from 0 to WORLD_SIZE - 1; got {given}. Unset them")
        # WORLD_SIZE alone is a leftover: no other process would take the remaining shares.
        return cls(*map(int, values)) if os.environ.get("RANK") else cls()

    @property
    def is_from_torchrun(self) -> bool:
        return "TORCHELASTIC_RUN_ID" in os.environ

    def cores(self) -> int:
        """This rank's share of the cores that the process may use."""
        usable = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        total = len(usable) if usable else os.cpu_count() or 1
        return max(1, total // max(1, self.on_this_machine))

    def wait_for_all(self) -> None:
        """Return once every rank is here, as ``torchrun`` kills the rest if one exits with 1."""
        if self.count == 1 or not self.is_from_torchrun:
            return
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        keys = [f"torchcc/{attempt}/{index}" for index in range(self.count)]
        # Rank 0 may host the store, and leaves first; by then all are done.
        with contextlib.suppress(torch.distributed.DistError):
            patience = datetime.timedelta(days=7)
            store, _, _ = next(torch.distributed.rendezvous("env://", timeout=patience))
            store.set(keys[self.index], "done")
            store.wait(keys, patience)


# Without kernels, a job of either size loses about five seconds on one core.
LEAST_FILES, LEAST_BYTES = 400, 64 << 20


def kernels_for(images: Iterable[Path]) -> contextlib.AbstractContextManager[None]:
    """A context in which kernels run only if these files are worth compiling them.

    It never depends on what is cached or done: kernels round differently, and a resumed run must
    choose as the first one did.
    """
    size = 0
    for count, path in enumerate(images, 1):
        with contextlib.suppress(OSError):
            size += path.stat().st_size
        if count >= LEAST_FILES or size >= LEAST_BYTES:
            return using_kernels(True)
    return using_kernels(False)


T = TypeVar("T")
R = TypeVar("R")

_function: Callable[[Any], Any]


def map_unordered(
    function: Callable[[T], R], tasks: Iterable[T], workers: int, crashed: Callable[[T], R]
) -> Iterator[tuple[T, R]]:
    """Each task with its result, or with ``crashed(task)`` if it kills its process even alone."""
    remaining = iter(tasks)
    while suspects := (yield from _until_crash(function, remaining, workers)):
        for task in suspects:
            if (yield from _until_crash(function, iter([task]), 1)):
                yield task, crashed(task)


def map_in_order(
    function: Callable[[T], R], tasks: Iterable[T], workers: int, crashed: Callable[[T], R]
) -> Iterator[tuple[T, R]]:
    """:func:`map_unordered`, with early results held back until their turn."""
    early, turn = {}, 0
    numbered = functools.partial(_without_number, function)
    for (index, task), result in map_unordered(
        numbered, enumerate(tasks), workers, lambda pair: crashed(pair[1])
    ):
        early[index] = task, result
        while turn in early:
            yield early.pop(turn)
            turn += 1


def _without_number(function: Callable[[T], R], pair: tuple[int, T]) -> R:
    return function(pair[1])


def _until_crash(
    function: Callable[[T], R], tasks: Iterator[T], workers: int
) -> Generator[tuple[T, R], None, list[T]]:
    """Yield results until the tasks run out or a worker dies; return the tasks left in doubt."""
    # A fork shares the loaded torch, which takes each new process seconds and much memory.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    pool = ProcessPoolExecutor(workers, context, _start, (function, dispatch.enabled))
    running: dict[Future[bytes], T] = {}
    try:
        while True:
            for task in itertools.islice(tasks, 2 * workers - len(running)):
                try:
                    running[pool.submit(_call, task)] = task
                except BrokenProcessPool:
                    return [*running.values(), task]
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if isinstance(future.exception(), BrokenProcessPool):
                    return list(running.values())
                yield running.pop(future), pickle.loads(future.result())
    finally:
        pool.shutdown(cancel_futures=True)


def _start(function: Callable[[Any], Any], with_kernels: bool) -> None:
    global _function
    _function, dispatch.enabled = function, with_kernels
    torch.set_num_threads(1)  # also makes the bytes independent of the number of cores
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops the run
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _call(task: Any) -> bytes:
    # By value: left to multiprocessing, each tensor would take a block of shared memory.
    return pickle.dumps(_function(task))
