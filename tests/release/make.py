"""Store the examples of a release. Run it once, with that release's code, and never again:

    git worktree add ../release 567792b && cp -r tests/release ../release/tests
    cd ../release && python -m tests.release.make OUTPUT_FOLDER

Fitted and trained weights are rounded before they are saved, so that the archive stays small.
"""

import contextlib
import json
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import torch

import torchcc
from tests.cli.commands import torchcc as run
from tests.release import cases, surface
from training.detector import checkpoint

VERSION = "0.1.0"


def round_coarsely(tensor, step):
    tensor.copy_((tensor / step).round() * step + 0.0)


def store_weights(folder, image):
    results = {}
    for method in cases.TRAINED:
        lights = cases.near([[1.0, 0.8, 0.5]] * 8)
        fit = torchcc.fit_estimator(cases.images(8), lights, method=method, holdout=0, steps=2)
        round_coarsely(fit.estimator.weights, 1 / 8)
        fit.estimator.save(folder / f"{method}.safetensors")
        results[method] = cases.result(cases.fitted(folder, method), image)
    return results


def store_layers(folder, layers, image):
    for name, layer in layers.items():
        torch.save(layer, folder / f"{name}.pickle")
        torch.save(layer.state_dict(), folder / f"{name}.state")
    return {name: cases.result(layer, image) for name, layer in layers.items()}


def store_corrections(folder, image):
    corrections = cases.corrections()
    for name, correction in corrections.items():
        correction.save(folder / f"{name}.correction.json", {"made for": "a test"})
    return {name: cases.result(correction, image) for name, correction in corrections.items()}


def store_commands(folder, image):
    (folder / "photos").mkdir()
    for index, one in enumerate(image):
        torchcc.io.write_image(folder / f"photos/{index}.png", (255 * one).byte())
    (folder / "lights.csv").write_text("image,r,g,b\nphotos/0.png,1,.8,.5\nphotos/1.png,1,.7,.5\n")
    with contextlib.chdir(folder):
        for command in (*cases.FOLDERS.values(), cases.DEFAULT_FOLDER):
            assert run(*command, "--workers", 1).status == 0
        for name, command in cases.JSON.items():
            Path(f"{name}.json").write_text(run(*command, "--json").out)


def store_detector(folder, image):
    def save_rounded(path, model, optimizer, *rest, save=checkpoint.save):
        for parameter, moments in optimizer.state.items():
            if parameter.ndim == 4:
                round_coarsely(parameter.data, parameter.data.abs().max())
                for name in ("exp_avg", "exp_avg_sq"):
                    moments[name].fill_(moments[name].mean())
        save(path, model, optimizer, *rest)

    with (
        tempfile.TemporaryDirectory() as scratch,
        cases.detector_experiment(Path(scratch), folder / "detector") as experiment,
        mock.patch.object(checkpoint, "save", save_rounded),
    ):
        scores = experiment.runs("illuminant", "learnable", "valid")
        return {"scores": scores, "outputs": cases.detector_result(experiment, image)}


def anonymous(entry):
    return entry.replace(mtime=0, uid=0, gid=0, uname="", gname="", deep=False)


def store_surface(path):
    parts = {
        "calls": surface.python_calls() | surface.command_calls(),
        "estimator options": surface.estimator_options(),
        "pickled names": surface.pickled_names(),
    }
    blocks = [
        f'"{title}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in part.items()) + "\n}"
        for title, part in parts.items()
    ]
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def archive(folder, results, path):
    torch.save(results, folder / "results.pt")
    with tarfile.open(path, "w:xz", preset=9) as file:
        file.add(folder, ".", filter=anonymous)


def main(output):
    store_surface(output / f"{VERSION}.json")
    torch.manual_seed(0)
    image = cases.images()
    with tempfile.TemporaryDirectory() as name:
        folder, results = Path(name), {"image": image}
        results["weights"] = store_weights(folder, image)
        layers = cases.layers(folder) | cases.default_layers()
        results["layers"] = store_layers(folder, layers, image)
        results["corrections"] = store_corrections(folder, image)
        results["detector"] = store_detector(folder, image)
        store_commands(folder, image)
        archive(folder, results, output / f"{VERSION}.tar.xz")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
