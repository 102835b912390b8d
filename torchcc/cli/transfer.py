"""``torchcc transfer``."""

from pathlib import Path
from typing import Annotated, cast

import typer

from torchcc.cli import options
from torchcc.cli.console import check_exists, say
from torchcc.core.choices import MAX_PIXELS, METHODS, Method


def transfer(
    source: options.Input,
    reference: Annotated[
        Path,
        typer.Argument(metavar="REFERENCE", help="An image, or a folder whose colours are pooled."),
    ],
    target: options.Output,
    method: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")
    ] = "pca",
    rho: Annotated[float, typer.Option(help="How far to go, from 0 to 1.")] = 1.0,
    theta: Annotated[float, typer.Option(help="A turn of the hues, in degrees.")] = 0.0,
    sheet: Annotated[
        bool, typer.Option("--sheet", help="Write one image at 5 x 5 settings of rho and theta.")
    ] = False,
    space: options.Space = None,
    bayer: options.Bayer = None,
    white: options.White = None,
    frame_size: options.FrameSize = None,
    raw_format: options.RawFormat = "tif",
    bits: options.Bits = None,
    quality: options.Quality = None,
    copy: options.Copy = None,
    correct: options.Correct = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
    workers: options.Workers = None,
    report: options.Report = None,
    quiet: options.Quiet = False,
    force: options.Force = False,
) -> None:
    """Give an image, or a whole data set, the colours of a reference."""
    from torchcc.cli.running import run
    from torchcc.dataset.operations.transferring import Transfer, read_reference
    from torchcc.dataset.options import FileOptions
    from torchcc.dataset.parallel import Rank
    from torchcc.dataset.single import output_path
    from torchcc.io.writing import write_image
    from torchcc.transfer.layer import check_options
    from torchcc.transfer.maps import NOISE

    check_options(method, rho, theta, NOISE)
    check_exists(source)
    check_exists(reference)
    if sheet and (source.is_dir() or report or (rho, theta) != (1.0, 0.0)):
        raise ValueError("--sheet takes one input image, and no --rho, --theta or --report")
    files = FileOptions(
        space,
        raw_format,
        bits,
        quality,
        max_pixels,
        overwrite,
        dry_run,
        bayer,
        force,
        None,
        white,
        frame_size,
    )
    unread = 0

    def on_failure(path: Path, cause: str) -> None:
        nonlocal unread
        unread += 1
        say(f"failed: reference {path}: {cause}", error=True)

    measured = read_reference(
        reference,
        None if sheet else method,
        files,
        skip=[target],
        copy=copy or (),
        correct=correct or (),
        workers=workers or Rank.from_environment().cores(),
        on_failure=on_failure,
    )
    operation = Transfer(measured, cast(Method, method), rho, theta)
    if sheet:
        target = output_path(source, target, files, [reference])
        picture = operation.sheet(files.read(source))
        if dry_run:
            say(f"would write the sheet: {target}")
        else:
            target.parent.mkdir(parents=True, exist_ok=True)
            write_image(target, picture, space=measured.space, quality=quality)
    else:
        run(
            operation,
            source,
            target,
            files,
            keep=[reference],
            copy=copy,
            correct=correct,
            workers=workers,
            page=report,
            quiet=quiet,
        )
    if unread:
        raise typer.Exit(1)
