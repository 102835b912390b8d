"""The figures of benchmarks/README.md that ``torchcc evaluate`` does not give.

python -m benchmarks.untrained.report DATA [PART ...]
"""

from __future__ import annotations

import argparse
import json
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import torchcc
import torchcc.functional as F
from benchmarks.untrained import sets
from benchmarks.untrained.scenes import KINDS
from torchcc.colorimetry.chromaticity import to_xyz, xyz_to_xy
from torchcc.core.encoding import to_linear
from torchcc.core.spaces import SPACES, ColorSpace
from torchcc.evaluation.results import markdown
from torchcc.io import read_image, read_labeled, read_spectra
from torchcc.metrics import angular_error, uv_distance

_MATTE, _GLOSSY, _DIM = 300, 40, 60
_PAPERS = ("opponent", "gamut", "color-by-correlation", "dichromatic", "dichromatic-planes")
_GRAYS = slice(19, 22)  # the chart's white can be clipped, and its black is noisy


def papers_table(data: Path) -> str:
    """Mean / median degrees and mean u'v' error of both variants, on the labelled photographs."""
    make = torchcc.get_estimator
    makers = {name: partial(make, name) for name in ("gray-world", *_PAPERS)}
    makers |= {f"{name}, paper": partial(make, name, variant="paper") for name in _PAPERS}
    makers["gamut, equal weights"] = partial(make, "gamut", brightness=0, area=0)
    makers["combined"] = partial(make, "combined")
    sony = read_spectra(data / "spectra" / "sony_dxc930.csv")
    rows = [["estimator"], *([label] for label in makers)]
    for folder in ("illuminants/gehler", "illuminants/nus8", "sfu"):
        scores = torchcc.evaluate(data / folder, makers, sensitivities=sony).scores
        rows[0] += [folder, "u'v'", "confidence 0"]
        for row in rows[1:]:
            score = scores[row[0]]
            silent = None if score.confidences is None else (score.confidences == 0).float().mean()
            row.append(f"{score.summary.mean:.2f} / {score.summary.median:.2f}")
            row.append(f"{torch.as_tensor(score.uv_errors).mean():.4f}")
            row.append("" if silent is None else f"{silent:.0%}")
    return markdown(rows)


def confidence_table(data: Path) -> str:
    """Mean degrees on the more / the less confident half, and the share of at least 0.1."""
    names = ["combined", "gray-surface", "grayness", "gamut", "color-by-correlation"]
    names += ["sensor-correlation", "dichromatic"]
    sony, rows = read_spectra(data / "spectra" / "sony_dxc930.csv"), [["set", *names]]
    for folder in ("illuminants/gehler", "illuminants/nus8", "sfu"):
        scores = torchcc.evaluate(data / folder, names, sensitivities=sony).scores
        rows.append([folder])
        for score in (scores[name] for name in names):
            confidences = torch.as_tensor(score.confidences)
            more, less = score.errors[confidences.argsort(descending=True, stable=True)].chunk(2)
            usable = (confidences >= 0.1).float().mean()
            rows[-1].append(f"{more.mean():.2f} / {less.mean():.2f} ({usable:.0%})")
    return markdown(rows)


def matte_table(data: Path) -> str:
    """Mean u'v' error on each kind of matte scene, and on few colours with three more seeds."""
    rows = [["scenes", "gray-world", "gamut", "ratio", "paper", "ratio", "opponent: no answer"]]
    for i, kind in enumerate([*KINDS, *KINDS[:1] * 3]):
        scenes = sets.matte(data, [kind] * _MATTE, sets.REPORTING_SEED + i * _MATTE)
        lights = [scenes.estimate("gamut", variant=variant)[0] for variant in ("default", "paper")]
        plain, *errors = (
            uv_distance(light, scenes.lights, space=scenes.space).mean()
            for light in (scenes.estimate("gray-world")[0], *lights)
        )
        cells = [text for x in errors for text in (f"{x:.4f}", f"{x / plain:.2f}")]
        silent = torch.as_tensor(scenes.estimate("opponent").confidence == 0).float().mean()
        rows.append([kind, f"{plain:.4f}", *cells, f"{silent:.0%}"])
    return markdown(rows)


def glossy_table(data: Path) -> str:
    """The median and the worst error in x or y on glossy scenes, and how many are within 0.01."""
    methods = [(name, {"variant": x}) for x in ("default", "paper") for name in _PAPERS[3:]]
    methods += [("combined", {}), ("gray-world", {})]
    rows = [["estimator"], *([" ".join([name, *options.values()])] for name, options in methods)]
    for light in ("D65", "A"):
        scenes = sets.glossy(data, light, _GLOSSY, sets.REPORTING_SEED)
        rows[0] += [f"{light}: median", "worst", "within 0.01"]
        for row, (name, options) in zip(rows[1:], methods, strict=True):
            error = xy_error(scenes.estimate(name, **options)[0], scenes.lights, scenes.space)
            row += [f"{error.median():.4f}", f"{error.max():.4f}", f"{(error <= 0.01).sum():d}"]
    return markdown(rows)


def dim_table(data: Path) -> str:
    """Mean degrees on dark scenes with faint gloss or none."""
    scenes, rows = sets.dim(data, _DIM, sets.REPORTING_SEED), [["estimator", "dim scenes"]]
    for name in (*_PAPERS[3:], "gray-world"):
        rows.append([name, f"{angular_error(scenes.estimate(name)[0], scenes.lights).mean():.2f}"])
    return markdown(rows)


def sfu_errors(data: Path, name: str) -> dict[str, float]:
    """Mean degrees on SFU with and without the camera's matrix, as it is, cropped and mirrored."""
    labeled = read_labeled(data / "sfu")
    images = torch.stack([labeled.read(row).pixels for row in range(len(labeled))])
    matrix = torchcc.camera_space(read_spectra(data / "spectra" / "sony_dxc930.csv"))
    changes = {"whole": images, "cropped": images[..., 1:, 1:], "mirrored": images.flip(-1)}
    errors = {}
    for suffix, space in (("", SPACES["camera"]), (", matrix", matrix)):
        for label, changed in changes.items():
            lights = sets.Set(changed, labeled.illuminants, space).estimate(name).illuminant
            errors[label + suffix] = float(angular_error(lights, labeled.illuminants).mean())
    return errors


def sfu_table(data: Path) -> str:
    """:func:`sfu_errors` of the dichromatic methods and gray world."""
    errors = {name: sfu_errors(data, name) for name in (*_PAPERS[3:], "gray-world")}
    rows = [[name, *(f"{mean:.2f}" for mean in row.values())] for name, row in errors.items()]
    return markdown([["estimator", *errors["gray-world"]], *rows])


def lone_balls(data: Path) -> str:
    """How many scenes of one glossy ball are recognised as having one surface colour."""
    scenes = sets.glossy(data, "D65", _GLOSSY, sets.REPORTING_SEED, lone=True)
    counts = (
        f"{name} {int(torch.as_tensor(scenes.estimate(name).confidence == 0).sum())}"
        for name in ("dichromatic", "combined")
    )
    return f"confidence 0, of {_GLOSSY} lone glossy balls: {', '.join(counts)}"


def chart_table(data: Path) -> str:
    """The error in x or y on photographs of a chart, against its gray patches."""
    rows = [["photograph", "dichromatic", "confidence", "combined", "gray-world"]]
    for name, chart in json.loads((data / "patch_centres.json").read_text()).items():
        if not name.startswith("charts/"):
            continue
        image = read_image(data / name)
        patches = [image.pixels[:, y - 4 : y + 5, x - 4 : x + 5] for x, y in chart["centres_xy"]]
        truth = to_linear(torch.stack(patches[_GRAYS]), image.space).mean((0, 2, 3))
        light, confidence = sets.Set(image.pixels[None], truth, image.space).estimate("dichromatic")
        others = [method(image.pixels, space=image.space) for method in (F.combined, F.gray_world)]
        first, *rest = (f"{xy_error(x, truth, image.space):.3f}" for x in (light[0], *others))
        rows.append([Path(name).stem, first, f"{torch.as_tensor(confidence)[0]:.2f}", *rest])
    return markdown(rows)


def xy_error(estimate: Tensor, truth: Tensor, space: ColorSpace) -> Tensor:
    """The larger of the errors in CIE x and y."""
    return (xyz_to_xy(to_xyz(estimate, space)) - xyz_to_xy(to_xyz(truth, space))).abs().amax(-1)


def main() -> None:
    every = (papers_table, matte_table, glossy_table, dim_table, sfu_table, lone_balls, chart_table)
    parts = {part.__name__.removesuffix("_table"): part for part in (*every, confidence_table)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is named {', '.join(sorted(unknown))}")
    for name in arguments.parts or parts:
        print(parts[name](arguments.data), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
