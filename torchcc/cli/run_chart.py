"""``torchcc chart``, from its options and files to ``torchcc.chart`` and back."""

import re
from collections.abc import Collection
from pathlib import Path

from torch import Tensor

from torchcc.chart import summary
from torchcc.chart.colors import EDITIONS, chart_colors, read_target, table_colors
from torchcc.chart.fit import developed_space
from torchcc.chart.overlay import overlay_of
from torchcc.chart.photographed import (
    FoundChart,
    chart_in,
    developed_colors,
    fit_found,
    grid_in,
    layouts_of,
)
from torchcc.chart.sampling import COLORCHECKER, Shape
from torchcc.cli.console import check_file, say
from torchcc.dataset.job import FileOptions
from torchcc.dataset.single import output_path
from torchcc.io import formats
from torchcc.io.atomic import check_free
from torchcc.io.image import SRGB
from torchcc.io.writing import write_image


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
    check_file(source, "To correct each picture from its own chart, use torchcc balance --chart")
    output, overlay = _outputs(source, Path(target), output, overlay, files)
    shape = None if grid is None else _parse_grid(grid)
    white = None if table_white is None else table_white.lower()
    names: list[str] = []
    skipped, unusable = skip or [], None
    if Path(target).suffix.lower() in formats.SUFFIXES or formats.is_raw(Path(target)):
        other = _photographed(Path(target), target_corners, shape, files, skipped)
        layouts = [developed_colors(other, SRGB).unflatten(0, other.shape)] if shape else None
        found = read_chart(source, corners, files, layouts, skipped)
        wanted = developed_colors(other, developed_space(found.image.space))
        unusable = ~other.sample.usable
    elif target_corners is not None:
        raise ValueError(f"--target-corners needs a photograph as --target; got {target!r}")
    elif target in EDITIONS:
        if shape and sorted(shape) != sorted(COLORCHECKER):
            raise ValueError(
                f"a chart of {grid} patches needs its table or a photograph as --target"
            )
        found = read_chart(source, corners, files, None, skipped)
        wanted = chart_colors(target, space=developed_space(found.image.space))
    else:
        table = read_target(target)
        found = read_chart(source, corners, files, layouts_of(table, target, shape, white), skipped)
        wanted = table_colors(table, target, developed_space(found.image.space), white)
        names = table.names

    fitted = fit_found(
        found,
        wanted,
        degree=degree,
        skip=skipped,
        keep_exposure=keep_exposure,
        trust_space=files.space is not None,
        unusable=unusable,
    )
    for path in (output, overlay):
        path.parent.mkdir(parents=True, exist_ok=True)
    write_image(overlay, overlay_of(found, fitted.fit, wanted))
    say("\n".join(summary.describe(found, fitted, names)))
    if (doubt := summary.doubt(fitted)) and not files.force:
        raise ValueError(
            f"{doubt}. Only {overlay} was written; --force --overwrite writes the correction too"
        )
    notes = summary.stored_notes(source, target, found.sample, fitted.fit, fitted.lighting)
    fitted.fit.correction.save(output, notes)
    say(f"\ncorrection: {output}\noverlay: {overlay}")
    if doubt:
        say(f"warning: {doubt}", error=True)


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
    path: Path,
    corners: str | None,
    files: FileOptions,
    layouts: list[Tensor] | None = None,
    skip: Collection[int] = (),
) -> FoundChart:
    """A photograph and its chart, near ``corners`` or anywhere."""
    near = None if corners is None else parse_corners(corners)
    image = files.read(path)
    try:
        return chart_in(image, near, layouts, skip)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _photographed(
    path: Path, corners: str | None, shape: Shape | None, files: FileOptions, skip: Collection[int]
) -> FoundChart:
    """The chart in a target photograph."""
    check_file(path)
    if shape is None:
        return read_chart(path, corners, files, None, skip)
    if corners is None:
        raise ValueError("--grid with a photograph as --target needs --target-corners")
    return grid_in(files.read(path), parse_corners(corners), shape)
