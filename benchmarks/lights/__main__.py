"""Train from scratch, and score under real lights: ``python -m benchmarks.lights DATA``.

Checkpoints and scores are kept in the output folder, so the command can be interrupted.
"""

from __future__ import annotations

import argparse
import functools
import os
from pathlib import Path

from benchmarks.lights.arms import FROZEN, TRAINED
from benchmarks.lights.report import Report
from benchmarks.lights.runs import Run, Scores, in_processes, scores
from torchcc.io.atomic import write_atomic


def run_all(data: Path, out: Path, seeds: int, jobs: int) -> dict[Run, Scores]:
    """Every run's scores. Frozen detectors come second, so that no two jobs train the same one."""
    found: dict[Run, Scores] = {}
    score = functools.partial(scores, data=data, out=out)
    for tasks in (TRAINED, FROZEN):
        arms = [(task, arm) for task, named in tasks.items() for arm in named.values()]
        runs = [Run(task, arm, seed) for seed in range(seeds) for task, arm in arms]
        found |= zip(runs, in_processes(score, runs, jobs), strict=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/ and spectra/")
    parser.add_argument("--out", type=Path, default=Path("runs/lights"), help="gets tables.md")
    parser.add_argument("--seeds", type=int, default=3, help="two or more")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time")
    options = parser.parse_args()
    if options.seeds < 2 or options.jobs < 1:
        parser.error("--seeds must be 2 or more, and --jobs 1 or more")
    try:
        tables = str(Report(run_all(options.data, options.out, options.seeds, options.jobs)))
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    write_atomic(options.out / "tables.md", tables.encode())
    print(tables)


if __name__ == "__main__":
    main()
