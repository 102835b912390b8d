"""``torchcc reflectance``."""

from pathlib import Path
from typing import Annotated

import typer

from torchcc.cli import options
from torchcc.core.choices import MAX_PIXELS


def reflectance(
    source: Annotated[Path, typer.Argument(metavar="IMAGE", help="A photograph or RAW file.")],
    region: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LEFT,TOP,RIGHT,BOTTOM",
            help="A box in pixels; by default the whole image. Repeat it for more.",
        ),
    ] = None,
    chart: Annotated[
        bool, typer.Option("--chart", help="Find a ColorChecker in the frame and correct by it.")
    ] = False,
    corners: Annotated[
        str | None,
        typer.Option(metavar="'X,Y X,Y X,Y X,Y'", help="Roughly where the chart's patches end."),
    ] = None,
    skip: options.Skip = None,
    overlay: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where the chart was read; by default beside the table."),
    ] = None,
    chart_spectra: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The measured reflectances of your chart, of any make."),
    ] = None,
    correction: Annotated[
        str, typer.Option(metavar="fit|ratio", help="How the chart is used.")
    ] = "fit",
    prior: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Reflectances like the subject's.")
    ] = None,
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The sensor's sensitivities, for RAW.")
    ] = None,
    light: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="The light, if the image is not balanced for it."),
    ] = None,
    noise: Annotated[
        float, typer.Option(min=0, help="The error of the linear values, with white at 1.")
    ] = 0.0,
    bounded: Annotated[bool, typer.Option(help="Clip the spectrum to 0..1.")] = True,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE.csv", help="By default NAME.reflectance.csv, here."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="PNG, SVG or PDF; by default a PNG beside the table."),
    ] = None,
    space: options.Space = None,
    white: options.White = None,
    max_pixels: options.MaxPixels = MAX_PIXELS,
    overwrite: options.Overwrite = False,
) -> None:
    """Estimate a region's reflectance spectrum, and print its CIELAB under D65."""
    from torchcc.cli.run_reflectance import estimate_spectra
    from torchcc.dataset.options import FileOptions

    files = FileOptions(space, max_pixels=max_pixels, overwrite=overwrite, white=white)
    estimate_spectra(
        source,
        files,
        region=region,
        chart=chart,
        corners=corners,
        skip=skip,
        overlay=overlay,
        chart_spectra=chart_spectra,
        correction=correction,
        prior=prior,
        camera=camera,
        light=light,
        noise=noise,
        bounded=bounded,
        output=output,
        plot=plot,
    )
