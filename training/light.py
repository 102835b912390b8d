"""What each constant of the light layers is worth: ``python -m training.light DATA``.

Seeds differ by more than most constants matter, so changing one at a time finds little. Here each
of 32 runs puts every constant at a low or a high value, by the rows of a Hadamard matrix, so each
effect is a mean over all the runs. Columns that no constant uses show the noise. Only tuning
domains are scored. It takes about an hour of one core, and resumes if interrupted.

It trains the pair from scratch. With ``--weights`` it fine-tunes YOLOv5n with ``RandomLight``
alone, which ``--fit`` fits to each site. The defaults must suit both kinds of training.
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

from training.detector import colors
from training.detector.conditions import LAMPS, conditions
from training.detector.photos import Photos
from training.detector.report import markdown
from training.detector.scoring import evaluate, kept_scores
from training.detector.sites import SETTINGS, Folders, site
from training.detector.tasks import TASKS
from training.detector.train import train
from training.detector.yolov5 import Yolov5

RUNS, VERSION = 32, 1
AUGMENT, NORMALIZE = "torchcc.augment.random_light", "torchcc.balance.normalize_light"
LEVELS: dict[str, dict[str, tuple[Any, Any]]] = {
    AUGMENT: {
        "_COLORED": (0.05, 0.22),
        "_LAMPS": (0.1, 0.6),
        "_WILD_CHROMA": (3.0, 5.5),
        "_NARROW": (0.0, 1.0),
        "_MILD_CHROMA": (0.05, 0.25),
        "_DIM_STOPS": (2.0, 4.7),
        "_COLORED_STOPS": (2.0, 4.0),
        "_EXPOSURE": ((-1.2, 0.4), (-0.2, 1.2)),
        "_UNEVEN": (0.25, 0.7),
        "_UNEVEN_STOPS": (0.8, 2.2),
        "_SATURATION": (0.1, 0.6),
        "_MIDTONES": (0.1, 0.5),
        "_FLARE": (0.003, 0.03),
        "_NOISE": (0.002, 0.01),
        "_POOR": (0.1, 0.5),
        "_AT_SITE": (0.25, 0.5),
        "_WAY": ((0.4, 1.0), (0.6, 1.4)),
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
def tuning_domains(folders: Folders, task: str) -> dict[str, list[Photos]]:
    """Each column's sets."""
    sets = {name: [photos] for name, photos in site(folders, task, "tune").scored.items()}
    if task == "cubes":
        relit = conditions(folders.data, "valid")
        sets["lamps"] = [relit[name] for name in LAMPS["valid"]]
    return sets


def scores(options: argparse.Namespace, task: str, run: int, signs: np.ndarray) -> dict[str, float]:
    chosen: dict[str, dict[str, Any]] = {module: {} for module in LEVELS}
    for (module, name), sign in zip(FACTORS, signs, strict=False):
        chosen[module][name] = LEVELS[module][name][int(sign > 0)]
    label = repr((chosen, options.fit))  # so that a checkpoint of other values is refused
    colors.NORMALIZATIONS[label] = with_constants(NORMALIZE, chosen[NORMALIZE])["NormalizeLight"]
    scratch = replace(TASKS[task].settings, normalize=label)
    settings = replace(SETTINGS[task] if options.weights else scratch, augment=label, seed=run)
    path, folders = options.out / f"{task}_{run}.json", Folders(options.data, Path())

    def find() -> dict[str, float]:
        sets, kind = site(folders, task, "tune"), with_constants(AUGMENT, chosen[AUGMENT])
        layer = kind["RandomLight"]()
        if options.fit:
            images, reference = sets.pictures(100, run)
            layer = layer.fit(images, reference=reference)
        given = Yolov5(options.weights, sets.train.classes) if options.weights else None
        checkpoint = path.with_suffix(".safetensors")
        model = train(sets.train, settings, checkpoint, model=given, augment=layer)
        columns = tuning_domains(folders, task).items()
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
    parser.add_argument("--weights", type=Path, help="YOLOv5n's, to fine-tune")
    parser.add_argument("--fit", action="store_true", help="fit the layer to each site")
    options = parser.parse_args()
    torch.set_num_threads(1)  # another number would round differently
    design = hadamard(RUNS)[:, 1:]
    found = [
        scores(options, "duckietown", run, signs) | scores(options, "cubes", run, signs)
        for run, signs in enumerate(design)
    ]
    print(effects(design, found))


if __name__ == "__main__":
    main()
