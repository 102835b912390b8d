"""``torchcc check``."""

import contextlib
import importlib
import inspect
import json
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcc.cli import options
from torchcc.cli.console import check_exists, say


def check(
    images: Annotated[
        Path,
        typer.Argument(
            metavar="IMAGES", help="A folder or a video, from where the model will run."
        ),
    ],
    reference: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="The training images.")
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A .pt or .onnx file, a Hugging Face name or folder, or module:function for a "
            "function of no arguments that returns the model.",
        ),
    ] = None,
    labels: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="COCO, YOLO, Pascal VOC or LabelMe labels of the images."
        ),
    ] = None,
    reference_labels: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Those of the training images.")
    ] = None,
    classes: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="The model's class names, from number 0.")
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A class to leave out. Repeatable.")
    ] = None,
    limit: Annotated[int, typer.Option(min=2, help="The most images to sample.")] = 100,
    size: Annotated[int, typer.Option(min=32, help="Shrink larger images to this side.")] = 1333,
    space: options.Space = None,
    bayer: options.Bayer = None,
    white: options.White = None,
    frame_size: options.FrameSize = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    report: options.Report = None,
    pictures: Annotated[
        bool, typer.Option(help="Whether the page shows any of the images.")
    ] = True,
    overwrite: options.Overwrite = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress.")] = False,
) -> None:
    """Say whether light is a problem for these images and a model, and what to do."""
    from torchcc.checking.run import check as run
    from torchcc.kernels.dispatch import using_kernels
    from torchcc.report import check_path

    for path in filter(None, (images, reference, labels, reference_labels)):
        check_exists(path)
    if labels and not model:
        raise ValueError("--labels are for scoring a model; add --model, or leave them out")
    if reference_labels and not (labels and reference):
        raise ValueError("--reference-labels needs --reference and --labels too")
    if report:
        check_path(report, overwrite, is_redrawn=False)
    # What a model prints must not get into the JSON.
    with using_kernels(model is not None), contextlib.redirect_stdout(sys.stderr):
        result = run(
            model and _load(model),
            images,
            labels,
            reference=reference,
            reference_targets=reference_labels,
            classes=[name.strip() for name in classes.split(",")] if classes else None,
            ignore=ignore or (),
            limit=limit,
            size=size,
            progress=not quiet,
            space=space,
            bayer=bayer,
            white=white,
            frame_size=frame_size,
        )
    if report:
        result.write_html(report, pictures=pictures, overwrite=overwrite)
    if as_json:
        print(json.dumps(result.to_dict()))
    else:
        say(str(result) + (f"\nreport: {report}" if report else ""))


def _load(name: str) -> Any:
    """What ``module:function`` or ``folder/file.py:function`` names or makes; or else the path."""
    importlib.import_module("torchcc.public")  # which lets the model hold older releases' layers
    module, _, attribute = name.rpartition(":")
    if not (module and attribute.isidentifier()) or os.path.exists(name):
        return name
    is_file = module.endswith(".py")
    sys.path.insert(0, os.path.abspath(os.path.dirname(module) if is_file else ""))
    found = getattr(
        importlib.import_module(Path(module).stem if is_file else module), attribute, None
    )
    if found is None:
        raise ValueError(f"--model: {module} has no {attribute!r}")
    if inspect.isfunction(found) or inspect.isclass(found):
        try:
            inspect.signature(found).bind()
        except TypeError:
            return found
        return found()
    return found
