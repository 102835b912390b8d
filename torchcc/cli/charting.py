"""The work of ``torchcc chart``: finding the chart, fitting to it and reporting."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcc.chart.colors import (
    EDITIONS,
    chart_colors,
    is_colorchecker,
    possible_shapes,
    read_target,
    table_colors,
)
from torchcc.chart.finding import HINGES, locate, shrink
from torchcc.chart.fit import (
    IRREGULAR_LIGHT,
    ChartFit,
    developed_space,
    development,
    fit_evenly_lit,
)
from torchcc.chart.lighting import Lighting
from torchcc.chart.overlay import draw_overlay
from torchcc.chart.sampling import COLORCHECKER, ChartSample, Shape, sample_chart, shape_of, turns
from torchcc.cli.talking import check_exists, say
from torchcc.core.pixels import apply_matrix, convert
from torchcc.core.spaces import ColorSpace
from torchcc.dataset.job import FileOptions, check_free
from torchcc.dataset.single import output_path
from torchcc.io import formats
from torchcc.io.chart_table import NAMES, ChartTable
from torchcc.io.develop import SRGB, preview
from torchcc.io.image import ImageFile
from torchcc.io.writing import write_image

_OVERLAY_SIZE = 1000
_POOR_FIT = 9.0  # mean CIEDE2000; a camera's JPEG, with its tone curve, gives 4 to 6
_ERRORS = {
    "before": "before",
    "exposed": "before, at the target's exposure",
    "after": "after",
    "held_out": "after, each patch held out",
}


class FoundChart(NamedTuple):
    """A photograph, the patches of its chart, and how they lie."""

    image: ImageFile
    sample: ChartSample
    shape: Shape
    is_colorchecker: bool
    hinge: float = 0.0


def fit_to_chart(
    source: Path,
    files: FileOptions,
    *,
    output: Path | None,
    overlay: Path | None,
    corners: str | None,
    target: str,
    target_corners: str | None,
    table_white: str | None,
    degree: int,
    skip: list[int] | None,
    keep_exposure: bool,
    grid: str | None,
) -> None:
    """The command, whose options have these names."""
    check_exists(source)
    output, overlay = _outputs(source, Path(target), output, overlay, files)
    shape = None if grid is None else _parse_grid(grid)
    white = None if table_white is None else table_white.lower()
    names: list[str] = []
    faults = {}
    if Path(target).suffix.lower() in formats.SUFFIXES or formats.is_raw(Path(target)):
        other = _photographed(Path(target), target_corners, shape, files)
        layouts = [_developed(other, SRGB).unflatten(0, other.shape)] if shape else None
        found = read_chart(source, corners, files, layouts)
        wanted = _developed(other, developed_space(found.image.space))
        faults["unusable in the target"] = ~other.sample.usable
    elif target_corners is not None:
        raise ValueError(f"--target-corners needs a photograph as --target; got {target!r}")
    elif target in EDITIONS:
        if shape and sorted(shape) != sorted(COLORCHECKER):
            raise ValueError(
                f"a chart of {grid} patches needs its table or a photograph as --target"
            )
        found = read_chart(source, corners, files)
        wanted = chart_colors(target, space=developed_space(found.image.space))
    else:
        table = read_target(target)
        found = read_chart(source, corners, files, layouts_of(table, target, shape, white))
        wanted = table_colors(table, target, developed_space(found.image.space), white)
        names = table.names

    image, sample, count = found.image, found.sample, len(wanted)
    if max(skip or [1]) > count:
        raise ValueError(f"--skip must be a patch's number, from 1 to {count}; got {skip}")
    faults = {
        "clipped": sample.clipped,
        "glare": sample.glare,
        "outside the image": sample.outside,
        "skipped": torch.tensor([i + 1 in (skip or ()) for i in range(count)]),
        **faults,
    }
    wanted, used = wanted.unflatten(0, found.shape), ~torch.stack(list(faults.values())).any(0)
    shown = developed_space(image.space)
    fit, lighting = fit_evenly_lit(
        sample.colors, wanted, used, image.space, shown, degree, image.as_shot, keep_exposure
    )
    for path in (output, overlay):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_image(overlay, _overlay(found, fit, wanted))
    fit.correction.save(output, _notes(source, target, sample, fit, lighting))
    report = _report(fit, list(NAMES) if found.is_colorchecker else names or [""] * count, faults)
    if not found.is_colorchecker:
        report.append("The chart has {} by {} patches.".format(*sorted(found.shape)))
    say(
        "\n".join(
            [*report, *lighting_notes(lighting), f"\ncorrection: {output}\noverlay: {overlay}"]
        )
    )
    error = fit.held_out[used].mean()
    if lighting.irregular:
        say(f"warning: {IRREGULAR_LIGHT}", error=True)
    elif error > _POOR_FIT:
        say(
            f"warning: a held-out error of {error:.1f} is too large to trust; look at the overlay "
            "for uneven light or glare, and check that the target is this chart's",
            error=True,
        )


def lighting_notes(lighting: Lighting) -> list[str]:
    """What was done about uneven light, if anything."""
    if lighting.ratio == 1:
        return []
    return [
        f"The light on the chart is uneven, by {lighting.ratio:.1f} to 1. That was divided out, so "
        "the result holds for the light on its brightest part."
    ]


def layouts_of(
    table: ChartTable, path: str | Path, shape: Shape | None = None, white: str | None = None
) -> list[Tensor] | None:
    """The ways in which a table's colours may lie on its chart; None for a ColorChecker's."""
    colors, shapes = table_colors(table, path, SRGB, white), possible_shapes(table, path, shape)
    if is_colorchecker(colors):
        return None
    if shape is not None and table.shape is None:  # the table may run along either side
        shapes.append((shape[1], shape[0]))
    return [colors.unflatten(0, one) for one in shapes]


def _parse_grid(text: str) -> Shape:
    match = re.fullmatch(r"\s*([1-9]\d?)\s*(?:[xX\u00d7*, ]|by)\s*([1-9]\d?)\s*", text)
    if not match:
        raise ValueError(f"--grid must be rows and columns, as in 5x7; got {text!r}")
    return int(match[1]), int(match[2])


def parse_corners(text: str) -> list[list[float]]:
    """Four points from eight numbers, whatever brackets, commas and spaces lie between them."""
    words = re.findall(r"[^\s,;()\[\]]+", text)
    if len(words) != 8 or not all(re.fullmatch(r"[+-]?\d+\.?\d*", word) for word in words):
        raise ValueError(
            f"expected four corners, as in '10,20 610,20 610,420 10,420'; got {text!r}"
        )
    return [[float(x), float(y)] for x, y in zip(words[::2], words[1::2], strict=True)]


def _outputs(
    source: Path, target: Path, output: Path | None, overlay: Path | None, files: FileOptions
) -> tuple[Path, Path]:
    if output is None or output.is_dir() or not output.suffix:
        output = (output or Path()) / f"{source.stem}.correction.json"
    if output.suffix.lower() != ".json":
        raise ValueError(f"the correction is JSON, so its name must end in .json; got {output}")
    inputs = [source, target] if target.exists() else [source]
    if output.exists() and any(output.samefile(path) for path in inputs):
        raise ValueError(f"the output {output} is an input, and inputs are never overwritten")
    check_free(output, files.overwrite)
    if overlay is None or overlay.is_dir() or not overlay.suffix:
        name = f"{output.stem.removesuffix('.correction')}.overlay.png"
        overlay = (overlay or output.parent) / name
    return output, output_path(source, overlay, files, inputs)


def read_chart(
    path: Path, corners: str | None, files: FileOptions, layouts: list[Tensor] | None = None
) -> FoundChart:
    """A photograph and its chart, near ``corners`` or anywhere: a ColorChecker, or a layout's."""
    near = None if corners is None else parse_corners(corners)
    image = files.read(path)
    try:
        hinges = HINGES if layouts else HINGES[:1]
        found, index, hinge = locate(image.pixels, image.space, near, layouts, hinges)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    layout = layouts[index] if layouts else None
    sample = sample_chart(
        image.pixels, found, space=image.space, orient=False, layout=layout, hinge=hinge
    )
    shape = COLORCHECKER if layout is None else shape_of(layout)
    return FoundChart(image, sample, shape, layout is None, hinge)


def _photographed(
    path: Path, corners: str | None, shape: Shape | None, files: FileOptions
) -> FoundChart:
    """The chart in a target photograph. With no colours to go by, a grid is read as it lies."""
    check_exists(path)
    if shape is None:
        return read_chart(path, corners, files)
    if corners is None:
        raise ValueError("--grid with a photograph as --target needs --target-corners")
    image, ring = files.read(path), turns(torch.tensor(parse_corners(corners)))[0]
    across, down = (ring[1] - ring[0]).norm(), (ring[3] - ring[0]).norm()
    shape = (min(shape), max(shape)) if across > down else (max(shape), min(shape))
    blank = torch.zeros(*shape, 3)
    sample = sample_chart(image.pixels, ring, space=image.space, orient=False, layout=blank)
    return FoundChart(image, sample, shape, False)


def _developed(found: FoundChart, shown: ColorSpace) -> Tensor:
    """The colours ``(N, 3)`` in ``shown`` of a photograph's chart."""
    image, row = found.image, found.sample.colors.T.unsqueeze(1)
    matrix = development(image.space, shown, image.as_shot)
    return apply_matrix(row, matrix, space=image.space, output_space=shown, clip=False).squeeze(1).T


def _overlay(found: FoundChart, fit: ChartFit, wanted: Tensor) -> Tensor:
    image = found.image
    small, shown = shrink(image.pixels, _OVERLAY_SIZE), fit.correction.output_space
    return draw_overlay(
        preview(replace(image, pixels=small), _OVERLAY_SIZE),
        convert(fit.correction(small), shown, SRGB),
        found.sample.corners * small.shape[-1] / image.pixels.shape[-1],
        convert(wanted.movedim(-1, 0).clamp(0.0, 1.0), shown, SRGB).movedim(0, -1),
        fit.used,
        found.hinge,
    )


def _notes(
    source: Path, target: str, found: ChartSample, fit: ChartFit, lighting: Lighting
) -> dict[str, Any]:
    return {
        "image": source.name,
        "target": Path(target).name,
        "corners": found.corners.double().round(decimals=1).tolist(),
        "left_out": [i + 1 for i, used in enumerate(fit.used) if not used],
        "light_ratio": round(lighting.ratio, 2),
        "mean_ciede2000": {
            name: round(float(getattr(fit, name)[fit.used].mean()), 3) for name in _ERRORS
        },
    }


def _report(fit: ChartFit, names: list[str], faults: dict[str, Tensor]) -> list[str]:
    lines = [f"{'CIEDE2000':<17}{'before':>8}{'after':>8}{'held out':>10}"]
    for i, name in enumerate(names):
        why = ", ".join(fault for fault, patches in faults.items() if patches[i])
        lines.append(
            f"{f'{i + 1:>2} {name}':<17.17}{fit.before[i]:>8.2f}{fit.after[i]:>8.2f}"
            f"{fit.held_out[i]:>10.2f}" + (f"  left out: {why}" if why else "")
        )
    lines.append(f"\n{f'over {int(fit.used.sum())} patches':<33}{'mean':>7}{'worst':>7}")
    for name, label in _ERRORS.items():
        errors = getattr(fit, name)[fit.used]
        lines.append(f"{label:<33}{errors.mean():>7.2f}{errors.max():>7.2f}")
    if fit.held_out[fit.used].mean() > fit.exposed[fit.used].mean() + 0.01:
        lines.append(
            "On held-out patches this correction is worse than a change of exposure alone."
        )
    return lines
