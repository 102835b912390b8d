"""Timing several calls against each other."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable

import torch

_TURN = 0.03  # seconds


def race(*calls: Callable[[], object], seconds: float = 0.6) -> list[float]:
    """The median milliseconds of each call. They take turns, so they share the machine's moods."""
    times: list[list[float]] = [[] for _ in calls]
    for call in calls:
        _time(call)
    start = time.perf_counter()
    while len(times[0]) < 2 or time.perf_counter() - start < seconds:
        for call, found in zip(calls, times, strict=True):
            turn = time.perf_counter()
            while time.perf_counter() - turn < _TURN:
                found.append(_time(call))
    return [1e3 * statistics.median(found) for found in times]


def _time(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start
