"""The tables: AP50 as the mean and the standard deviation over seeds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from benchmarks.lights.arms import CEILING, FROZEN, NOTHING, OURS, RIVALS, TRAINED
from benchmarks.lights.runs import Arm, Run, Scores
from benchmarks.lights.tasks import TASKS
from training.detector.report import markdown

_LIGHTS, _LAMPS = TASKS["duckietown"].domains[1:], TASKS["cubes"].domains[2:]
_STREET = {"Home": ("bright",), **{name: (name,) for name in _LIGHTS}, "Other lights": _LIGHTS}

# Each task's columns, and the domains whose mean they are.
COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
    "duckietown": _STREET,
    "pretrained": _STREET,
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
        parts = [self._trained(task) for task in TRAINED] + [self._frozen(), self._targets()]
        return "\n".join(parts)

    def seeds(self, task: str, arm: Arm, column: str) -> np.ndarray:
        """A column's score for each seed."""
        runs = [found for run, found in self.scores.items() if run[:2] == (task, arm)]
        return np.array([np.mean([run[name] for name in COLUMNS[task][column]]) for run in runs])

    def _cell(self, task: str, arm: Arm, column: str) -> str:
        seeds = self.seeds(task, arm, column)
        return f"{seeds.mean():.1f} ± {seeds.std(ddof=1):.1f}"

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

    def _targets(self) -> str:
        return markdown(["Measure", "Target", "Measured", ""], list(self._verdicts()))

    def _verdicts(self) -> Iterator[list[str]]:
        def mean(task: str, column: str, *names: str) -> float:
            """That of the best of these arms."""
            arms = [arm for name, arm in TRAINED[task].items() if name in names]
            return max(float(self.seeds(task, arm, column).mean()) for arm in arms)

        def verdict(measure: str, target: float, found: float, form: str) -> list[str]:
            return [
                measure,
                f"{target:{form}}",
                f"{found:{form}}",
                "Met" if found >= target else "Short",
            ]

        for task, against, names, target in (
            ("duckietown", "the best rival", RIVALS, 1.15),
            ("duckietown", "the ceiling", [CEILING], 0.95),
            ("pretrained", "the best rival", RIVALS, 1.1),
        ):
            ratio = mean(task, "Other lights", OURS) / mean(task, "Other lights", *names)
            yield verdict(f"{task}, other lights, over {against}", target, ratio, ".2f")
        for task, column in _SHIFTS:
            gap = mean(task, column, OURS) - mean(task, column, *(TRAINED[task].keys() - {OURS}))
            yield verdict(f"{task}, {column.lower()}, less the best other arm", -1, gap, "+.1f")
        for task in TRAINED:
            gap = mean(task, "Home", OURS) - mean(task, "Home", NOTHING)
            yield verdict(f"{task}, home, less a plain detector", -2, gap, "+.1f")
