"""Compare the ways to handle colour: ``python -m training.detector.experiment DATA``.

Finished runs and their scores are kept in the output folder, so the command can be interrupted.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import torch
import typer
from typer import Argument, Option

from torchcc.io.atomic import write_atomic
from training.detector import cubes, report
from training.detector.conditions import conditions
from training.detector.report import Results, Runs
from training.detector.scoring import evaluate, kept_scores
from training.detector.train import Settings, train

VERSION = 1

CHART = "chart"  # a normalization of the scored images alone

# Each arm's augmentation and normalization. All but the last take their layers' defaults.
ARMS = {
    "Nothing": ("none", "none"),
    "Mild ColorJitter": ("jitter-mild", "none"),
    "kornia's Planckian jitter": ("planckian", "none"),
    "RandomIlluminant()": ("illuminant", "none"),
    "RandomWhiteBalance()": ("white-balance", "none"),
    "WhiteBalance()": ("none", "auto"),
    "Both": ("white-balance", "auto"),
    "Both, and the mild ColorJitter": ("white-balance+jitter-mild", "auto"),
    "A chart for each lamp": ("none", CHART),
    "The recipe lamps": ("illuminant-wide", "edge-bradford"),
}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


class Experiment:
    """Trains and scores each run once."""

    def __init__(self, data: Path, out: Path, steps: int, seeds: int) -> None:
        self.out, self.steps, self.seeds = out, steps, seeds
        self.photos = cubes.lazycube(data / "detection" / "lazycube")["train"]
        self.conditions = functools.cache(functools.partial(conditions, data))

    def runs(self, augment: str, normalize: str, split: str) -> Runs:
        """The scores of an arm, for each seed."""
        return [
            self._scores(Settings(augment, normalize, steps=self.steps, seed=seed), split)
            for seed in range(self.seeds)
        ]

    def _scores(self, settings: Settings, split: str) -> dict[str, dict[str, float]]:
        path = self.out / f"{run_name(settings)}.{split}.json"
        return kept_scores(path, VERSION, settings, lambda: self._train_and_score(settings, split))

    def _train_and_score(self, settings: Settings, split: str) -> dict[str, dict[str, float]]:
        calibrated = settings.normalize == CHART
        settings = replace(settings, normalize="none") if calibrated else settings
        model = train(self.photos, settings, self.out / f"{run_name(settings)}.safetensors")
        sets = self.conditions(split, calibrated)
        return {key: evaluate(model, photos)._asdict() for key, photos in sets.items()}


def run_name(settings: Settings) -> str:
    """The stem of a run's files."""
    return f"{settings.augment}_{settings.normalize}_{settings.seed}"


@app.command()
def main(
    data: Annotated[Path, Argument(help="The folder that holds detection/ and spectra/.")],
    out: Annotated[Path, Option(help="Gets table.md and detection.png.")] = Path("runs/experiment"),
    steps: Annotated[int, Option(min=1)] = Settings.steps,
    seeds: Annotated[int, Option(min=2)] = 5,
    threads: Annotated[int, Option(min=1, help="Another number rounds differently.")] = 1,
) -> None:
    """Train every arm, then write the table and the plot."""
    torch.set_num_threads(threads)
    try:
        experiment, results = Experiment(data, out, steps, seeds), []
        for arm, names in ARMS.items():
            merit = report.merit(experiment.runs(*names, "valid"))
            results.append(Results(arm, *names, merit, experiment.runs(*names, "test")))
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    table = report.table(results)
    write_atomic(out / "table.md", table.encode())
    report.plot(results, out / "detection.png")
    print(table)


if __name__ == "__main__":
    app()
