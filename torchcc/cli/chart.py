"""``torchcc chart``."""

from pathlib import Path
from typing import Annotated

import typer

from torchcc.cli import options
from torchcc.core.choices import MAX_PIXELS


def chart(
    source: Annotated[Path, typer.Argument(metavar="IMAGE", help="A photograph of the chart.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.json", help="By default NAME.correction.json, here."
        ),
    ] = None,
    overlay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="By default NAME.overlay.png, beside the correction."),
    ] = None,
    corners: Annotated[
        str | None,
        typer.Option(
            metavar="'X,Y X,Y X,Y X,Y'",
            help="Roughly where the array of patches ends, in any order; by default it is found.",
        ),
    ] = None,
    target: Annotated[
        str,
        typer.Option(
            metavar="EDITION|FILE",
            help="The colours to reach: published ones (2014, 2005 or babelcolor), the table of "
            "any chart, or another photograph of the chart.",
        ),
    ] = "2014",
    target_corners: Annotated[
        str | None, typer.Option(metavar="CORNERS", help="As --corners, for a target photograph.")
    ] = None,
    table_white: Annotated[
        str | None, typer.Option(metavar="d50|d65", help="The white of a table's Lab or XYZ.")
    ] = None,
    degree: Annotated[
        int, typer.Option(min=1, max=3, help="1 fits a matrix; 2 and 3 fit a root polynomial.")
    ] = 1,
    skip: options.Skip = None,
    keep_exposure: Annotated[
        bool, typer.Option("--keep-exposure", help="Correct the colours but not the brightness.")
    ] = False,
    space: options.Space = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    overwrite: options.Overwrite = False,
    grid: Annotated[
        str | None,
        typer.Option(
            metavar="ROWSxCOLUMNS",
            help="For another maker's chart, where --target is a photograph of it.",
        ),
    ] = None,
    force: options.Force = False,
) -> None:
    """Fit a correction to a colour chart, for `torchcc balance --correction`."""
    from torchcc.cli.run_chart import fit_to_chart
    from torchcc.dataset.options import FileOptions

    files = FileOptions(space, max_pixels=max_pixels, overwrite=overwrite, force=force)
    fit_to_chart(
        source,
        files,
        output=output,
        overlay=overlay,
        corners=corners,
        target=target,
        target_corners=target_corners,
        table_white=table_white,
        degree=degree,
        skip=skip,
        keep_exposure=keep_exposure,
        grid=grid,
    )
