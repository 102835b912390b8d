"""The experiment's table and plot."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from training.detector.conditions import LAMPS, TEMPERATURES

COLORS = ("gray", "C1", "C2", "C3", "C4", "C9", "black", "C0", "C8", "C5")

# For each seed: condition, then "ap50" or "ap".
Runs = list[dict[str, dict[str, float]]]


class Results(NamedTuple):
    """An arm, with its validation ``merit`` and its test ``runs``."""

    arm: str
    augment: str
    normalize: str
    merit: float
    runs: Runs


def scores(runs: Runs, conditions: Sequence[str], measure: str = "ap50") -> np.ndarray:
    """An array ``(seeds, conditions)``."""
    return np.array([[run[name][measure] for name in conditions] for run in runs])


def merit(runs: Runs) -> float:
    """Validation AP50, a third each of clean, lamps and rubyrizz."""
    groups = (["clean"], LAMPS["valid"], ["rubyrizz"])
    return float(np.mean([scores(runs, group).mean() for group in groups]))


def table(results: Sequence[Results]) -> str:
    """Markdown: mean and standard deviation over seeds."""
    heads = ["Arm", "`--augment`", "`--normalize`", "Validation", "Clean", "Lamps", "Kept, %"]
    heads += ["Worst lamp", "rubyrizz", "Clean, COCO AP", "Lamps, COCO AP"]
    rows = []
    for one in results:
        clean, lamps = scores(one.runs, ["clean"]), scores(one.runs, LAMPS["test"])
        columns = [clean, lamps, 100 * lamps / clean.clip(min=1e-9), lamps.min(1, keepdims=True)]
        columns += [scores(one.runs, ["rubyrizz"])]
        columns += [scores(one.runs, group, "ap") for group in (["clean"], LAMPS["test"])]
        cells = [f"{x.mean():.1f} ± {x.mean(1).std(ddof=1):.1f}" for x in columns]
        rows.append([one.arm, one.augment, one.normalize, f"{one.merit:.1f}", *cells])
    return markdown(heads, rows, 3)


def markdown(heads: Sequence[str], rows: Sequence[Sequence[str]], names: int = 1) -> str:
    """A table whose first columns hold ``names``, and the others numbers."""
    lines = [heads, ["---"] * names + ["---:"] * (len(heads) - names), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(results: Sequence[Results], path: Path) -> None:
    """AP50 against temperature for each arm, with a band from its worst seed to its best."""
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    axes = figure.subplots()
    mireds = 1e6 / np.array(TEMPERATURES)
    for one, marker, color in zip(results, "xv^<>so*DP", COLORS, strict=False):
        curves = scores(one.runs, [f"{kelvin} K" for kelvin in TEMPERATURES])
        axes.plot(mireds, curves.mean(0), marker=marker, color=color, label=one.arm)
        axes.fill_between(mireds, curves.min(0), curves.max(0), color=color, alpha=0.12, lw=0)
    axes.set_xticks(mireds, [str(kelvin) for kelvin in TEMPERATURES])
    axes.set(xlabel="Temperature of the light, K (even in mired)", ylabel="AP50")
    axes.set_ylim(bottom=0)
    axes.set_title("Mean and range over seeds")
    axes.invert_xaxis()
    axes.grid(alpha=0.25)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=100)
