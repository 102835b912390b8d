"""The figures of docs/results.md: white balance on finished photographs.

    python -m benchmarks.photographs DATA [pairs] [jpegs] [untouched] [casts] [multiplied] [votes]
        [--sheets FOLDER]

``--sheets`` draws each test's worst cases for the default: the input, the result and the truth.
"""

from __future__ import annotations

import argparse
import csv
import functools
import json
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad
from torchvision.utils import save_image

import torchcc
import torchcc.functional as F
from benchmarks.casts import CASTS, Renderer
from torchcc.core.encoding import to_float
from torchcc.io import read_image
from torchcc.metrics import angular_error, ciede2000

_GRAYS = slice(19, 23)  # of a ColorChecker, without white and black
_WORST = 24
_MOVED = 200  # photographs in the test of what votes


class Case(NamedTuple):
    """An input, the group that it is averaged in, and the error of a result."""

    group: str
    image: Tensor
    truth: Tensor
    error: Callable[[Tensor], float]


def opencv(name: str) -> Callable[[Tensor], Tensor]:
    import cv2

    balancer = getattr(vars(cv2)["xphoto"], name)()

    def balance(image: Tensor) -> Tensor:
        array = image.flip(0).permute(1, 2, 0).contiguous().numpy()
        return torch.from_numpy(balancer.balanceWhite(array)).permute(2, 0, 1).flip(0)

    return balance


@functools.cache
def methods() -> dict[str, Any]:
    return {
        "WhiteBalance()": torchcc.WhiteBalance(),
        "RestoreLight()": torchcc.RestoreLight(),
        "learned": torchcc.WhiteBalance("learned", adaptation="diagonal"),
        "shades-of-gray": torchcc.WhiteBalance("shades-of-gray"),
        "GrayworldWB": opencv("createGrayworldWB"),
        "LearningBasedWB": opencv("createLearningBasedWB"),
        "no correction": lambda image: image,
    }


def against(truth: Tensor, step: int = 4, masked: bool = False) -> Callable[[Tensor], float]:
    """The mean CIEDE2000 from ``truth`` on every ``step``-th row and column."""
    expected = truth[:, ::step, ::step].permute(1, 2, 0)
    counted = expected.amax(2) >= int(masked)  # black boxes hide the pairs' charts
    lab = F.to_lab(expected[counted])
    return lambda result: float(
        ciede2000(F.to_lab(result[:, ::step, ::step].permute(1, 2, 0)[counted]), lab).mean()
    )


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def srgb(path: Path) -> Tensor:
    file = read_image(path)
    return F.convert(file.pixels, file.space, "srgb")


@functools.cache
def coco(data: Path) -> list[Tensor]:
    folder = data / "detection/coco"
    entries = json.loads((folder / "sample.json").read_text())["images"]
    return [srgb(folder / "images" / Path(entry["file_name"]).name) for entry in entries]


def pairs(data: Path) -> Iterator[Case]:
    """Wrong Camera Raw renderings: CIEDE2000 from the right one, by scene"""
    for row in rows(data / "rendered/pairs.csv"):
        image, truth = (srgb(data / "rendered" / row[name]) for name in ("input", "truth"))
        yield Case(row["scene"], image, truth, against(truth, 1, masked=True))


def jpegs(data: Path) -> Iterator[Case]:
    """Cameras' own JPEGs of a chart: degrees between its grays and neutral, by camera"""

    def error(corners: Tensor, result: Tensor) -> float:
        grays = F.sample_chart(result, corners, orient=False).colors[_GRAYS]
        return float(
            angular_error(F.convert(grays.T[..., None], "srgb", "linear").sum((1, 2)), [1, 1, 1])
        )

    for row in rows(data / "camera_jpegs/illuminants.csv"):
        image = srgb(data / "camera_jpegs" / row["image"])
        given = [[float(row[f"x{i}"]), float(row[f"y{i}"])] for i in range(4)]
        truth = torchcc.WhiteBalance(illuminant=[float(row[c]) for c in "rgb"])(image)
        corners = F.sample_chart(truth, given).corners
        yield Case(row["camera"], image, truth, functools.partial(error, corners))


def untouched(data: Path) -> Iterator[Case]:
    """COCO photographs as they are: CIEDE2000 of the change"""
    for image in coco(data):
        yield Case("all", image, image, against(image))


def casts(data: Path) -> Iterator[Case]:
    """The same under a camera's casts, each in turn: CIEDE2000 from the original"""
    renderer, names = Renderer(data), list(CASTS)
    for index, image in enumerate(coco(data)):
        name = names[index % len(names)]
        yield Case(name, renderer.cast(image, *CASTS[name]), image, against(image))


def multiplied(data: Path) -> Iterator[Case]:
    """The same with a light multiplied into the finished pixels: CIEDE2000 from the original"""
    temperatures = (3000, 4000, 5000, 10000)
    for index, image in enumerate(coco(data)):
        kelvin = temperatures[index % len(temperatures)]
        cast = torchcc.RandomIlluminant(kelvin, tint=0, p=1)(image)
        yield Case(f"{kelvin} K", cast, image, against(image))


def compare(cases: Iterable[Case], sheet: Path | None) -> None:
    """Print each method's mean over the groups' means, and over each group if they are few."""
    errors: dict[str, dict[str, list[float]]] = {name: defaultdict(list) for name in methods()}
    shown = []
    for case in cases:
        for name, method in methods().items():
            result = method(case.image)
            errors[name][case.group].append(error := case.error(result))
            if sheet is not None and name == "WhiteBalance()":
                tiles = to_float(torch.stack([case.image, result, case.truth]))
                shown.append((error, interpolate(tiles, (120, 160), mode="area")))
    means = {n: {g: statistics.fmean(e) for g, e in found.items()} for n, found in errors.items()}
    groups = list(means["learned"])
    for group in groups if 1 < len(groups) <= len(CASTS) else []:
        show(group, (found[group] for found in means.values()))
    show("mean", (statistics.fmean(found.values()) for found in means.values()))
    if sheet is not None:
        worst = sorted(shown, key=lambda pair: -pair[0])[:_WORST]
        save_image(torch.cat([tiles for _, tiles in worst]), sheet, nrow=9)


def show(label: str, values: Iterable[float]) -> None:
    print(f"  {label:26}", *(f"{value:15.2f}" for value in values), flush=True)


def confidence(data: Path) -> None:
    """Mean confidence, the share within 3 degrees, and the mean error of the light"""
    table = rows(data / "camera_jpegs/illuminants.csv")
    charts = [srgb(data / "camera_jpegs" / row["image"]) for row in table]
    renderer, settings = Renderer(data), list(CASTS.values())
    gray = torch.full((3, 1, 1), 124, dtype=torch.uint8)
    lights = [F.convert(renderer.cast(gray, *one) / 255, "srgb", "linear") for one in settings]
    photos = coco(data)
    tests: dict[str, tuple[list[Tensor], Any]] = {
        "cameras' JPEGs": (charts, [[float(row[c]) for c in "rgb"] for row in table]),
        "COCO under casts": (
            [renderer.cast(x, *settings[i % len(settings)]) for i, x in enumerate(photos)],
            [lights[i % len(lights)].flatten() for i in range(len(photos))],
        ),
        "COCO, taken as right": (photos, [1.0, 1.0, 1.0]),
    }
    for label, (images, truth) in tests.items():
        for name in ("photo", "learned"):
            found, chance = torchcc.get_estimator(name).estimate(images)
            errors = angular_error(found, truth)
            assert chance is not None
            figures = chance.mean(), (errors < 3).float().mean(), errors.mean()
            show(f"{label}, {name}", map(float, figures))


def votes(data: Path) -> None:
    """Degrees that the estimate moves: the mean and the largest, for each of our three"""

    def bordered(image: Tensor, index: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        color = ((114, 114, 114), (235, 235, 235), (200, 40, 40), (20, 60, 160))[index % 4]
        sides = ((0, 0, 70, 70), (40, 40, 40, 40), (0, 150, 0, 60))[index % 3]
        planes = [pad(plane, sides, value=value) for plane, value in zip(image, color, strict=True)]
        return (image,), (torch.stack(planes),)

    def surrounded(image: Tensor, index: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        down, across = (torch.linspace(-1.3, 1.3, size) for size in image.shape[1:])
        inside = down[:, None].square() + across.square() < 1
        return (image.where(inside, 0),), (image.where(inside, 1 + index % 2),)

    def weighted(image: Tensor, index: int) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (image,), (image, to_float(image).mean(0))

    renderer, settings = Renderer(data), list(CASTS.values())
    images = [
        renderer.cast(image, *settings[i // 2 % len(settings)]) if i % 2 else image
        for i, image in enumerate(coco(data)[:_MOVED])
    ]
    changes = {"flat border": bordered, "dark surround": surrounded, "brightness mask": weighted}
    for label, change in changes.items():
        calls, figures = [change(image, i // 2) for i, image in enumerate(images)], []
        for name in ("auto", "learned", "shades-of-gray"):
            estimator = torchcc.get_estimator(name)
            moves = torch.stack([angular_error(estimator(*a), estimator(*b)) for a, b in calls])
            figures += [float(moves.mean()), float(moves.max())]
        show(label, figures)


def main() -> None:
    comparisons = {test.__name__: test for test in (pairs, jpegs, untouched, casts, multiplied)}
    others = {test.__name__: test for test in (confidence, votes)}
    names = [*comparisons, *others]
    parser = argparse.ArgumentParser(description="Measure white balance on finished photographs.")
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(names)}; all by default")
    parser.add_argument("--sheets", type=Path, help="a folder for pictures of the worst cases")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(names):
        parser.error(f"parts must be among {', '.join(names)}; got {', '.join(sorted(unknown))}")
    if arguments.sheets is not None:
        arguments.sheets.mkdir(parents=True, exist_ok=True)
    for name in arguments.parts or names:
        if name in others:
            print(others[name].__doc__)
            others[name](arguments.data)
            continue
        print(comparisons[name].__doc__, f"\n{'':28}", *(f"{one:>15}" for one in methods()))
        sheet = arguments.sheets and arguments.sheets / f"{name}.png"
        compare(comparisons[name](arguments.data), sheet)


if __name__ == "__main__":
    main()
