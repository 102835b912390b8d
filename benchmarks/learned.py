"""The figures of docs/results.md.

    python -m benchmarks.learned DATA [linear] [fit] [sizes] [speed]

DATA holds illuminants/ and photos/. Errors are in degrees, as mean / median.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

import torchcc
from torchcc.core.encoding import to_float
from torchcc.core.spaces import ColorSpace
from torchcc.io import LabeledImages, read_labeled
from torchcc.io.tables import read_table
from torchcc.metrics import angular_error, summarize

WITHOUT_NUS8 = Path(__file__).parents[1] / "training/illuminant/leave_out/without-nus8.safetensors"

Group = tuple[ColorSpace, Tensor, Tensor]  # one camera's images and lights


def by_camera(labeled: LabeledImages) -> list[Group]:
    files = [labeled.read(index) for index in range(len(labeled))]
    groups = []
    for space in dict.fromkeys(file.space for file in files):
        own = [index for index, file in enumerate(files) if file.space == space]
        images = torch.stack([to_float(files[index].pixels) for index in own])
        groups.append((space, images, labeled.illuminants[own]))
    return groups


@functools.cache
def load(data: Path, name: str) -> list[Group]:
    return by_camera(read_labeled(data / "illuminants" / name))


def errors(groups: list[Group], name: str, matrix: bool = True, **options: object) -> Tensor:
    found = []
    for space, images, lights in groups:
        estimator = torchcc.get_estimator(name, space=space if matrix else "camera", **options)
        found.append(angular_error(torch.cat([*map(estimator, images.split(64))]), lights))
    return torch.cat(found)


def show(label: str, *columns: Tensor) -> None:
    cells = (f"{s.mean:5.2f} / {s.median:5.2f}" for s in map(summarize, columns))
    print(f"{label:44}", *cells, sep="   ", flush=True)


def linear(data: Path) -> None:
    print("Linear images: with the matrix, without it, and with no prior")
    for name, left_out in (("gehler", None), ("nus8", WITHOUT_NUS8)):
        groups = load(data, name)
        measure = functools.partial(errors, groups, "learned", weights=left_out)
        label = f"{name}, learned, {'leave-out' if left_out else 'shipped'} weights"
        show(label, measure(), measure(False), measure(prior="none"))
        for other in ("histogram-net", "histogram-svr", "gray-world"):
            show(f"{name}, {other}", errors(groups, other))
        chances = [
            torchcc.get_estimator("learned", space=space, weights=left_out).estimate(x).confidence
            for space, x, _ in groups
        ]
        order = torch.cat([chance for chance in chances if chance is not None]).sort()
        error = measure()[order.indices]
        show(f"{name}, left out, by quarter of confidence", *error.chunk(4))
        print(
            f"  mean confidence {order.values.mean():.2f}, under 3 {(error < 3).float().mean():.2f}"
        )


def subset(labeled: LabeledImages, chosen: Tensor) -> LabeledImages:
    indices = chosen.nonzero().flatten().tolist()
    parts = {
        name: tuple(getattr(labeled, name)[index] for index in indices)
        for name in ("paths", "cameras", "spaces")
    }
    return dataclasses.replace(labeled, illuminants=labeled.illuminants[chosen], **parts)


def fit(data: Path) -> None:
    print("gehler's three folds, fitted on the other two: with the matrix, and without it")
    folder = data / "illuminants/gehler"
    labeled = read_labeled(folder)
    folds = torch.from_numpy(read_table(folder / "illuminants.csv", ["fold"]).numbers("fold"))[:, 0]
    for method in ("learned", "histogram-net", "histogram-svr"):
        known, unknown, began = [], [], time.process_time()
        for fold in folds.unique():
            rest, held = subset(labeled, folds != fold), by_camera(subset(labeled, folds == fold))
            fitted = torchcc.fit_estimator(rest, method=method, holdout=0).estimator
            known.append(errors(held, method, weights=fitted.weights))
            unknown.append(errors(held, method, False, weights=fitted.weights))
        seconds = (time.process_time() - began) / 3
        show(f"{method}, {seconds:.0f} s a fold", torch.cat(known), torch.cat(unknown))


def sizes(data: Path) -> None:
    print("gehler, left out, with the matrix")
    changes: dict[str, Callable[[Tensor], Tensor]] = {
        "as it is": lambda x: x,
        "enlarged to 200x300": lambda x: interpolate(x, (200, 300), mode="bilinear"),
        "enlarged to 90x400": lambda x: interpolate(x, (90, 400), mode="bilinear"),
        "reduced to 32x32": lambda x: interpolate(x, (32, 32), mode="area"),
        "8 stops darker": lambda x: x / 256,
        "letterboxed": lambda x: pad(x, (0, 0, 20, 30)),
        "a quarter blacked out": lambda x: x * pad(torch.zeros(32, 32), (16,) * 4, value=1.0),
    }
    for label, change in changes.items():
        groups = [(space, change(x), lights) for space, x, lights in load(data, "gehler")]
        show(label, errors(groups, "learned"))


def main() -> None:
    parts = {part.__name__: part for part in (linear, fit, sizes)}
    parser = argparse.ArgumentParser(description="Measure the trained estimators.")
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"parts must be among {', '.join(parts)}; got {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    for name in arguments.parts or parts:
        parts[name](arguments.data)


if __name__ == "__main__":
    main()
