"""Why a detector behind the defaults still loses a little: ``python -m benchmarks.lamps DATA``.

It corrects the validation images in other ways, for the detectors that the cube experiment trained.
Then it trains detectors for longer, to see what the defaults cost on clean images.
"""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

import torchcc
import torchcc.functional as F
from benchmarks.tables import row, table
from torchcc.io import read_spectra
from training.detector import cubes
from training.detector.camera import Camera, lamp
from training.detector.conditions import CAMERAS, LAMPS, calibrate
from training.detector.experiment import ARMS, run_name
from training.detector.photos import Photos
from training.detector.scoring import evaluate
from training.detector.train import Settings, train

SEEDS, DIM = 5, 0.4  # at this exposure nothing clips
LONGER = 3 * Settings.steps


def corrections(camera: Camera, name: str) -> dict[str, Callable[[Tensor], Tensor]]:
    """From a scene's reflectances to the corrected picture of it under a lamp."""
    light, balance = lamp(name), torchcc.WhiteBalance()
    chart, brighten = calibrate(camera, light), torch.eye(3) / DIM
    gray = camera.shoot(camera.reflectances(torch.full((3, 1, 1), 124, dtype=torch.uint8)), light)
    truth = F.convert(gray / 255, "srgb", "linear").flatten()
    return {
        "`WhiteBalance()`": lambda x: balance(camera.shoot(x, light)),
        "The same, given the true light": lambda x: balance(
            camera.shoot(x, light), illuminant=truth
        ),
        "`WhiteBalance()`, with no clipping": lambda x: F.apply_matrix(
            balance(camera.shoot(DIM * x, light)), brighten
        ),
        "A chart": lambda x: chart(camera.shoot(x, light)),
        "A chart, with no clipping": lambda x: F.apply_matrix(
            chart(camera.shoot(DIM * x, light)), brighten
        ),
    }


def detectors(photos: Photos, out: Path, arm: str, steps: int = Settings.steps) -> list[nn.Module]:
    """One for each seed of an arm of the experiment, trained unless ``out`` has them."""
    augment, normalize = ARMS[arm]
    folder = out if steps == Settings.steps else out / f"{steps}-steps"
    runs = (Settings(augment, normalize, steps=steps, seed=seed) for seed in range(SEEDS))
    return [train(photos, run, folder / f"{run_name(run)}.safetensors") for run in runs]


def mean_score(models: list[nn.Module], *sets: Photos) -> float:
    return statistics.fmean(evaluate(model, one).ap50 for model in models for one in sets)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/experiment"), help="the experiment's"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    splits, spectra = (
        cubes.lazycube(arguments.data / "detection/lazycube"),
        arguments.data / "spectra",
    )
    sensor = read_spectra(spectra / "cameras" / f"{CAMERAS['valid']}_380_780_5.json")
    camera, clean = Camera(sensor, read_spectra(spectra / "munsell.csv")), splits["valid"]
    models = detectors(splits["train"], arguments.out, "Both")

    table("Correction", "AP50")
    row("Clean images", mean_score(models, clean))
    for model in models:
        torchcc.detach(model)
    scenes = [camera.reflectances(clean.image(i)) for i in range(len(clean))]
    ways = [corrections(camera, name) for name in LAMPS["valid"]]
    for label in ways[0]:
        sets = (clean.with_images([way[label](scene) for scene in scenes]) for way in ways)
        row(label, mean_score(models, *sets))

    arms = "Nothing", "Both"
    table("Steps", *(f"{arm}, clean AP50" for arm in arms))
    for steps in (Settings.steps, LONGER):
        trained = (detectors(splits["train"], arguments.out, arm, steps) for arm in arms)
        row(str(steps), *(mean_score(models, clean) for models in trained))


if __name__ == "__main__":
    main()
