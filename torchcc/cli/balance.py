"""``torchcc balance``."""

from pathlib import Path
from typing import Annotated, cast

import typer

from torchcc.cli import options
from torchcc.core.choices import BALANCE_ADAPTATIONS, MAX_PIXELS, BalanceAdaptation


def balance(
    source: options.Input,
    target: options.Output,
    estimator: options.Estimator = "auto",
    weights: options.Weights = None,
    illuminant: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="R G B", help="A known light, linear, in the image's primaries."),
    ] = None,
    temperature: Annotated[float | None, typer.Option(help="A known light, in kelvin.")] = None,
    tint: Annotated[float | None, typer.Option(help="Its tint in Duv; positive is green.")] = None,
    as_shot: Annotated[
        bool, typer.Option("--as-shot", help="Use the light that a RAW file records.")
    ] = False,
    correction: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Apply what torchcc chart fitted.")
    ] = None,
    normalize_light: Annotated[
        bool,
        typer.Option(
            "--normalize-light",
            help="Apply NormalizeLight, for a model that is trained on the result. It does not "
            "look natural.",
        ),
    ] = False,
    restore_light: Annotated[
        bool,
        typer.Option(
            "--restore-light", help="Lift dark pictures and deep shadows, as RestoreLight."
        ),
    ] = False,
    adaptation: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help=f"One of {', '.join(BALANCE_ADAPTATIONS)}. By default tone for the estimator "
            "photo, which finished photographs get, and otherwise diagonal.",
        ),
    ] = None,
    strength: Annotated[float, typer.Option(help="0 changes nothing; 1 corrects fully.")] = 1.0,
    exposure: Annotated[
        float | None,
        typer.Option(help="Stops to brighten by. For RAW it is automatic by default."),
    ] = None,
    output_space: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Convert to this space; RAW goes to srgb by default."),
    ] = None,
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
    chart: Annotated[
        bool,
        typer.Option(
            "--chart", help="Correct each image from its own ColorChecker. One with none fails."
        ),
    ] = False,
    shared_light: Annotated[
        bool, typer.Option("--shared-light", help="Use one light for all the images of a folder.")
    ] = False,
    smoothed_light: Annotated[
        bool,
        typer.Option(
            "--smoothed-light", help="Smooth the light over a folder's frames, in order of name."
        ),
    ] = False,
    copy_risky: Annotated[
        bool,
        typer.Option(
            "--copy-risky/--force",
            help="Whether to hold back a correction that is large and uncertain, rests on a poor "
            "chart, or loses part of the file.",
        ),
    ] = True,
) -> None:
    """White-balance an image, a video, or a whole data set with its annotations."""
    from torchcc.cli.running import run
    from torchcc.dataset.operations.balancing import Balance
    from torchcc.dataset.operations.correcting import Correct, CorrectByChart
    from torchcc.dataset.operations.relighting import Normalize, Restore
    from torchcc.dataset.options import FileOptions

    sources = {
        "--estimator": estimator != "auto" or weights is not None,
        "--illuminant": illuminant is not None,
        "--temperature": temperature is not None or tint is not None,
        "--as-shot": as_shot,
        "--correction": correction is not None,
        "--normalize-light": normalize_light,
        "--restore-light": restore_light,
        "--chart": chart,
    }
    given = " and ".join(name for name, is_given in sources.items() if is_given)
    if sum(sources.values()) > 1:
        raise ValueError(f"the light can come from only one place; got {given}")
    if shared_light and smoothed_light:
        raise ValueError("give --shared-light or --smoothed-light, not both")
    if (shared_light or smoothed_light) and given not in ("", "--estimator", "--as-shot"):
        raise ValueError(
            f"only an estimated or as-shot light can be shared or smoothed; got {given}"
        )
    operation: Balance | Correct | CorrectByChart | Normalize | Restore = Balance(
        estimator,
        weights,
        illuminant,
        temperature,
        tint,
        as_shot,
        cast(BalanceAdaptation | None, adaptation),
        strength,
        output_space,
        exposure,
    )
    if restore_light:
        if operation != Balance(strength=strength):
            raise ValueError(
                f"{given} takes --strength; omit --adaptation, --exposure and --output-space"
            )
        operation = Restore(strength)
    if correction or normalize_light or chart:
        if operation not in (Balance(), Balance(adaptation="diagonal")):
            raise ValueError(
                f"{given} is complete in itself; "
                "omit --adaptation, --strength, --exposure and --output-space"
            )
        fixed = CorrectByChart(space is not None) if chart else Normalize()
        operation = Correct(correction) if correction else fixed
    operation.check()
    files = FileOptions(
        space,
        raw_format,
        bits,
        quality,
        max_pixels,
        overwrite,
        dry_run,
        bayer,
        not copy_risky,
        "shared" if shared_light else "smoothed" if smoothed_light else None,
        white,
        frame_size,
    )
    run(
        operation,
        source,
        target,
        files,
        keep=[weights, correction],
        copy=copy,
        correct=correct,
        workers=workers,
        page=report,
        quiet=quiet,
    )
