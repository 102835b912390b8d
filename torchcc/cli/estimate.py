"""``torchcc estimate``."""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from torchcc.cli import options
from torchcc.cli.console import check_exists, say
from torchcc.core.choices import MAX_PIXELS

if TYPE_CHECKING:
    from torchcc.evaluation.reading import Reading

FORMAT, VERSION = "torchcc-estimates", 1

_TRAINED = ("photo", "learned", "histogram-net", "histogram-svr")
_LINE = "{:>7} {:>7} {:>7} {:>7} {:>8} {:>10}  {}"


def estimate(
    sources: Annotated[
        list[Path], typer.Argument(metavar="IMAGE...", help="Images, or folders of them.")
    ],
    estimator: options.Estimator = "auto",
    weights: options.Weights = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    space: options.Space = None,
    bayer: options.Bayer = None,
    white: options.White = None,
    frame_size: options.FrameSize = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
) -> None:
    """Print each image's light: linear RGB, temperature, tint and confidence."""
    from torchcc.core.checks import check_choice
    from torchcc.core.spaces import ColorSpace
    from torchcc.dataset.options import FileOptions
    from torchcc.dataset.parallel import kernels_for
    from torchcc.estimators.base import Estimator
    from torchcc.estimators.learned.weight_files import method_of
    from torchcc.estimators.registry import get_estimator, list_estimators
    from torchcc.evaluation.reading import read_light

    check_choice("--estimator", estimator, list_estimators())
    for path in filter(None, (*sources, weights)):
        check_exists(path)
    name = estimator
    if weights and estimator == "auto":
        name = "photo" if method_of(weights) == "photo" else "learned"
    if weights and name not in _TRAINED:
        raise ValueError(f"--weights is for {', '.join(_TRAINED)}; got --estimator {name}")
    files, paths = (
        FileOptions(space, max_pixels=max_pixels, bayer=bayer, white=white, frame_size=frame_size),
        list(_images(sources)),
    )

    @functools.cache
    def make(found: ColorSpace) -> Estimator:
        return get_estimator(name, space=found, **({"weights": weights} if weights else {})).eval()

    if not as_json:
        say(_LINE.format("red", "green", "blue", "kelvin", "tint", "confidence", "image"))
    rows, failed = [], []
    with kernels_for(paths):
        for path in paths:
            try:
                image = files.with_known_white(files.read(path))
                reading = read_light(image, make(image.space))
            except (ValueError, OSError) as error:
                failed.append({"image": str(path), "error": str(error).removeprefix(f"{path}: ")})
                say("failed: {image}: {error}".format(**failed[-1]), error=True)
                continue
            rows.append({"image": str(path), **reading._asdict()})
            if not as_json:
                say(_line(path, reading))
    if as_json:
        header = {"format": FORMAT, "version": VERSION, "estimator": name}
        print(json.dumps({**header, "lights": rows, "failed": failed}))
    if failed:
        raise typer.Exit(1)


def _images(sources: list[Path]) -> Iterator[Path]:
    from torchcc.io import formats

    for source in sources:
        found = [source]
        if source.is_dir():
            found = sorted(p for p in source.rglob("*") if formats.is_image(p) and not p.is_dir())
        if not found:
            raise ValueError(f"{source}: expected a folder with images; found none in it")
        yield from found


def _line(path: Path, reading: "Reading") -> str:
    values = (*reading.rgb, reading.temperature, reading.tint, reading.confidence)
    styles = (".4f", ".4f", ".4f", ".0f", "+.4f", ".2f")
    cells = ("-" if v is None else format(v, s) for v, s in zip(values, styles, strict=True))
    remarks = {
        "one surface colour": reading.one_color,
        "no colour temperature": reading.temperature is None,
    }
    return _LINE.format(*cells, str(path) + "".join(f"  ({r})" for r in remarks if remarks[r]))
