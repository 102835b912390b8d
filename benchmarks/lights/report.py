"""The tables: AP50 as the mean and the standard deviation over seeds."""

from __future__ import annotations

from statistics import fmean

from benchmarks.lights.arms import FROZEN, TRAINED
from benchmarks.lights.runs import Arm, Run, Scores
from benchmarks.tables import spread
from training.detector.report import markdown
from training.detector.tasks import TASKS

_LIGHTS, _LAMPS = TASKS["duckietown"].domains[1:], TASKS["cubes"].domains[2:]
_STREET = {"Home": ("bright",), **{name: (name,) for name in _LIGHTS}, "Other lights": _LIGHTS}

# Each task's columns, and the domains whose mean they are.
COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
    "duckietown": _STREET,
    "cells": {
        "Home": ("pbc",),
        "bccd": ("bccd",),
        "raabin": ("raabin",),
        "Other laboratories": ("bccd", "raabin"),
    },
    "cubes": {"Home": ("clean",), "rubyrizz": ("rubyrizz",), "Lamps": _LAMPS},
}
_SHIFTS = [("cells", "Other laboratories"), ("cubes", "rubyrizz"), ("cubes", "Lamps")]


class Report:
    def __init__(self, scores: dict[Run, Scores]) -> None:
        self.scores = scores

    def __str__(self) -> str:
        parts = [self._trained(task) for task in TRAINED] + [self._frozen()]
        return "\n".join(parts)

    def _cell(self, task: str, arm: Arm, column: str) -> str:
        runs = [found for run, found in self.scores.items() if run[:2] == (task, arm)]
        return spread([fmean(run[name] for name in COLUMNS[task][column]) for run in runs])

    def _trained(self, task: str) -> str:
        rows = [
            [name, *(self._cell(task, arm, column) for column in COLUMNS[task])]
            for name, arm in TRAINED[task].items()
        ]
        return markdown([task, *COLUMNS[task]], rows)

    def _frozen(self) -> str:
        columns = [("duckietown", "Home"), ("duckietown", "Other lights"), *_SHIFTS]
        rows = [
            [name, *(self._cell(task, FROZEN[task][name], column) for task, column in columns)]
            for name in FROZEN["cells"]
        ]
        return markdown(["In front", *(f"{task}: {column}" for task, column in columns)], rows)
