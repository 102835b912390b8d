"""What each constant of the two light layers is worth: ``python -m training.light DATA``.

Seeds differ by more than most constants matter, so changing one at a time finds little. Here each
of 32 runs puts every constant at a low or a high value, by the rows of a Hadamard matrix, so each
effect is a mean over all the runs. Columns that no constant uses show the noise. Only tuning
domains are scored. It takes about an hour of one core, and resumes if interrupted.
"""

from __future__ import annotations

import argparse
import ast
import functools
import importlib
import inspect
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.linalg import hadamard

from benchmarks.lights.runs import use_one_thread
from benchmarks.lights.tasks import TASKS, photographs
from training.detector import colors
from training.detector.conditions import LAMPS, conditions
from training.detector.photos import Photos
from training.detector.report import markdown
from training.detector.scoring import evaluate, kept_scores
from training.detector.train import train

RUNS, VERSION = 32, 1
AUGMENT, NORMALIZE = "torchcc.augment.light", "torchcc.balance.normalize_light"
LEVELS: dict[str, dict[str, tuple[Any, Any]]] = {
    AUGMENT: {
        "_COLORED": (0.15, 0.32),
        "_WILD_CHROMA": (3.0, 5.5),
        "_NARROW": (0.0, 1.0),
        "_MILD_CHROMA": (0.05, 0.25),
        "_DIM_STOPS": (2.0, 4.7),
        "_COLORED_STOPS": (2.0, 4.0),
        "_EXPOSURE": ((-0.7, 0.7), (0.1, 1.5)),
        "_UNEVEN": (0.25, 0.7),
        "_UNEVEN_STOPS": (0.8, 2.2),
        "_SATURATION": (0.1, 0.45),
        "_MIDTONES": (0.1, 0.45),
        "_FLARE": (0.003, 0.03),
        "_NOISE": (0.002, 0.01),
    },
    NORMALIZE: {
        "_LIGHT_REACH": (0.12, 0.26),
        "_CONTRAST_REACH": (0.1, 0.25),
        "_OBJECT_CHROMA": (0.25, 0.6),
        "_GLOBAL_SHARE": (0.02, 0.3),
        "_LEAST_SHARE": (0.03, 0.2),
        "_LEAST_VALUE": (0.008, 0.03),
        "_LEAST_CONTRAST": (0.08, 0.3),
        "_STRETCH": (0.9, 1.6),
        "_CENTER": (-0.6, 0.1),
    },
}
FACTORS = [(module, name) for module, levels in LEVELS.items() for name in levels]


def with_constants(module: str, values: dict[str, Any]) -> dict[str, Any]:
    """The names of a module that is run anew, with other values for some of its constants."""
    statements, left = [], dict(values)
    for statement in ast.parse(inspect.getsource(importlib.import_module(module))).body:
        statements.append(statement)
        targets = ast.walk(statement.targets[0]) if isinstance(statement, ast.Assign) else ()
        for name in [x.id for x in targets if isinstance(x, ast.Name) and x.id in left]:
            statements += ast.parse(f"{name} = {left.pop(name)!r}").body
    if left:
        raise ValueError(f"{module} has no constant {min(left)}")
    names = {"__name__": module}
    exec(compile(ast.Module(statements, []), module, "exec"), names)
    return names


@functools.cache
def tuning_domains(data: Path, task: str) -> dict[str, list[Photos]]:
    """Each column's sets. Green light with two channels swapped stands in for a harder colour."""
    if task == "cubes":
        sets = conditions(data, "valid")
        lamps = [sets[name] for name in LAMPS["valid"]]
        return {"clean": [sets["clean"]], "rubyrizz": [sets["rubyrizz"]], "lamps": lamps}
    medium, green = (photographs(data, task, name) for name in ("medium", "green"))
    swapped = green.with_images([green.image(i)[[1, 0, 2]] for i in range(len(green))])
    dimmed = medium.with_images(
        [(0.3 * medium.image(i)).to(torch.uint8) for i in range(len(medium))]
    )
    return {"medium": [medium], "green": [green], "swapped": [swapped], "dimmed": [dimmed]}


def scores(data: Path, out: Path, task: str, run: int, signs: np.ndarray) -> dict[str, float]:
    chosen: dict[str, dict[str, Any]] = {module: {} for module in LEVELS}
    for (module, name), sign in zip(FACTORS, signs, strict=False):
        chosen[module][name] = LEVELS[module][name][int(sign > 0)]
    label = repr(chosen)  # so that a checkpoint of other values is refused
    colors.AUGMENTATIONS[label] = lambda _: with_constants(AUGMENT, chosen[AUGMENT])[
        "RandomLight"
    ]()
    colors.NORMALIZATIONS[label] = with_constants(NORMALIZE, chosen[NORMALIZE])["NormalizeLight"]
    settings = replace(TASKS[task].settings, augment=label, normalize=label, seed=run)
    path = out / f"{task}_{run}.json"

    def find() -> dict[str, float]:
        photos = photographs(data, TASKS[task].folder, "train")
        model = train(photos, settings, path.with_suffix(".safetensors"))
        columns = tuning_domains(data, task).items()
        return {k: float(np.mean([evaluate(model, x).ap50 for x in sets])) for k, sets in columns}

    return kept_scores(path, VERSION, settings, find)


def effects(design: np.ndarray, found: list[dict[str, float]]) -> str:
    """A table of the gain in AP50 from each constant's low value to its high one."""
    values = np.array([[*run.values()] for run in found])
    gains = 2 * design.T @ values / len(design)
    rows = [
        [
            f"`{module.rpartition('.')[2]}.{name}`",
            "{} to {}".format(*LEVELS[module][name]),
            *(f"{x:+.1f}" for x in gain),
        ]
        for (module, name), gain in zip(FACTORS, gains, strict=False)
    ]
    noise = np.sqrt(np.square(gains[len(FACTORS) :]).mean(0))
    rows += [["Standard error", "", *(f"{x:.1f}" for x in noise)]]
    rows += [["Mean of the runs", "", *(f"{x:.1f}" for x in values.mean(0))]]
    return markdown(["Constant", "Values", *found[0]], rows, 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/ and spectra/")
    parser.add_argument("--out", type=Path, default=Path("runs/light-constants"))
    options = parser.parse_args()
    use_one_thread()
    design = hadamard(RUNS)[:, 1:]
    found = [
        scores(options.data, options.out, "duckietown", run, signs)
        | scores(options.data, options.out, "cubes", run, signs)
        for run, signs in enumerate(design)
    ]
    print(effects(design, found))


if __name__ == "__main__":
    main()
