"""``torchcc fit``."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from torchcc.cli import options
from torchcc.cli.console import check_exists, say

if TYPE_CHECKING:
    from torchcc.estimators.learned.fitting import Fit


def fit(
    table: Annotated[
        Path, typer.Argument(metavar="TABLE", help="Columns image, r, g, b and perhaps camera.")
    ],
    output: Annotated[Path, typer.Argument(metavar="OUTPUT", help="The safetensors file to make.")],
    estimator: Annotated[
        str,
        typer.Option(
            metavar="NAME", help="learned, photo (best for JPEGs), histogram-net or histogram-svr."
        ),
    ] = "learned",
    weights: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Start from these weights.")
    ] = None,
    cameras: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Camera matrices; by default a nearby cameras.csv."),
    ] = None,
    space: options.Space = None,
    holdout: Annotated[
        float | None,
        typer.Option(help="The share of images to measure on, 0.2 by default; 0 halves the time."),
    ] = None,
    test: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="Measure on these images instead.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Batches to train on; by default 5 an image.")
    ] = None,
    seed: Annotated[int, typer.Option(help="For the random views of the images.")] = 0,
    overwrite: options.Overwrite = False,
    force: options.Force = False,
) -> None:
    """Tune an estimator to your camera, from images whose light is known."""
    from torchcc.dataset.parallel import kernels_for
    from torchcc.estimators.learned.fitting import fit_estimator
    from torchcc.io import read_labeled

    if test is not None and holdout is not None:
        raise ValueError("expected either --holdout or --test; got both. Drop one")
    check_exists(table)
    _check_output(output, overwrite, [table, test, cameras])
    images = read_labeled(table, cameras=cameras, space=space)
    _check_output(output, overwrite, [*images.paths])
    share = 0.2 if holdout is None else holdout
    held = share if test is None else read_labeled(test, cameras=cameras, space=space)
    if not isinstance(held, float):
        _check_output(output, overwrite, [*held.paths])
        if both := {path.resolve() for path in held.paths} & {p.resolve() for p in images.paths}:
            raise ValueError(f"{min(both)} is in both tables; test images must not be fitted to")

    console = Console(stderr=True)
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    with progress, kernels_for(images.paths):
        bar = progress.add_task(f"Fitting to {len(images):,} images", total=None)
        result = fit_estimator(
            images,
            method=estimator,
            weights=weights,
            holdout=held,
            steps=steps,
            seed=seed,
            progress=lambda done, total: progress.update(bar, completed=done, total=total),
        )
    _report(result)
    if result.before and result.after and result.after.mean >= result.before.mean and not force:
        raise ValueError(
            "fitting did not help, so nothing was written. Check the lights, add images, or pass "
            "--force"
        )
    result.estimator.save(output)
    say(f"{output}: fitted to {len(images):,} images")
    say(f"Use it with --estimator {estimator} --weights {output}")


def _check_output(output: Path, overwrite: bool, inputs: list[Path | None]) -> None:
    """Fail now, and not after minutes of training."""
    if output.is_dir():
        raise ValueError(f"{output} is a folder; name a file, such as camera.safetensors")
    if not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise ValueError(f"{output.parent} is not a folder that can be written to; make it first")
    if not output.exists():
        return
    if any(path and path.exists() and output.samefile(path) for path in inputs):
        raise ValueError(f"{output} is one of the inputs; give the weights another name")
    if not overwrite:
        raise ValueError(f"{output} exists; pass --overwrite to replace it")


def _report(result: Fit) -> None:
    if result.before is None or result.after is None:
        return
    say(f"Error in degrees on {result.held_out:,} held-out images")
    say(" " * 6 + "".join(f"{name:>9}" for name in result.before._fields))
    for label, summary in (("before", result.before), ("after", result.after)):
        say(f"{label:6}" + "".join(f"{value:9.2f}" for value in summary))
