"""``torchcc evaluate``."""

import json
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import Progress

from torchcc.cli import options
from torchcc.cli.console import check_exists, say


def evaluate(
    tables: Annotated[
        list[Path],
        typer.Argument(
            metavar="TABLE...",
            help="A table of image, r, g, b and optionally camera, or a folder with "
            "illuminants.csv. Several end in one overview.",
        ),
    ],
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            "--estimator",
            "--estimators",
            "-e",
            metavar="NAME,...",
            help="Which to rank; by default all that can run.",
        ),
    ] = None,
    cameras: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="XYZ-to-camera matrices; by default cameras.csv beside or above the table.",
        ),
    ] = None,
    sensitivities: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The camera's spectra, for images with no matrix."),
    ] = None,
    space: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="What stored values mean: srgb, linear, display-p3, xyz or camera. By default a "
            "PNG or TIFF with no profile holds linear camera values.",
        ),
    ] = None,
    weights: options.Weights = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every answer.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw error curves and the worst cases.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Rank estimators on images whose lights are known."""
    from torchcc.dataset.parallel import kernels_for
    from torchcc.evaluation import scoring
    from torchcc.evaluation.results import FORMAT, VERSION, check_plot, overview
    from torchcc.io.atomic import check_free
    from torchcc.io.labeled import read_labeled
    from torchcc.io.spectra import read_spectra

    for path in filter(None, (*tables, cameras, sensitivities, weights)):
        check_exists(path)
    sets = {
        label: read_labeled(path, cameras=cameras, space=space)
        for label, path in zip(_labels(tables), tables, strict=True)
    }
    if plot:
        if len(sets) > 1:
            raise ValueError(f"--plot draws one table; got {len(sets)}. Run it for each")
        check_plot(plot)
        if plot.resolve() in {path.resolve() for found in sets.values() for path in found.paths}:
            raise ValueError(f"the plot {plot} is one of the images, which are never overwritten")
        check_free(plot, overwrite)
    names = estimator and [name.strip() for given in estimator for name in given.split(",")]
    spectra = read_spectra(sensitivities) if sensitivities else None

    console = Console(stderr=True)
    progress = Progress(console=console, transient=True, disable=not console.is_terminal)
    with progress, kernels_for(path for images in sets.values() for path in images.paths):
        bar = progress.add_task("Estimating", total=sum(map(len, sets.values())))
        results = {
            label: scoring.evaluate(
                images,
                names or None,
                sensitivities=spectra,
                weights=weights,
                progress=lambda count: progress.advance(bar, count),
            )
            for label, images in sets.items()
        }

    first = next(iter(results.values()))
    if as_json:
        each = {label: result.to_dict() for label, result in results.items()}
        several = {"format": FORMAT, "version": VERSION, "sets": each}
        print(json.dumps(several if len(results) > 1 else first.to_dict()))
    else:
        blocks = [
            f"{label}: {len(result.images):,} images; angles in degrees, time for each\n\n{result}"
            for label, result in results.items()
        ]
        blocks += [f"mean / median degrees\n\n{overview(results)}"] if len(results) > 1 else []
        say("\n\n".join(blocks))
    if plot:
        plot.parent.mkdir(parents=True, exist_ok=True)
        first.plot(plot)


def _labels(tables: list[Path]) -> list[str]:
    """Each set's short name, or the paths as given if two would share one."""
    paths = [path.resolve() for path in tables]
    names = [path.parent.name if path.name == "illuminants.csv" else path.stem for path in paths]
    return names if len(set(names)) == len(names) else [str(path) for path in tables]
