"""One pass over the images, which answers all three questions."""

from __future__ import annotations

import itertools
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, TypeVar

import numpy as np
import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torchcc.augment.measures import few_pixels, measure
from torchcc.checking import light
from torchcc.checking.judging import Outputs, judge
from torchcc.checking.labels import Classes, as_truth
from torchcc.checking.models import as_model
from torchcc.checking.page import PICTURE, Example
from torchcc.checking.result import CheckResult
from torchcc.core.checks import check_number
from torchcc.core.encoding import from_float, to_float
from torchcc.io.develop import thin
from torchcc.io.sources import Source, open_sample, open_source, shrink
from torchcc.transfer.statistics import ColorStatistics

T = TypeVar("T")

_EXAMPLES, _STATISTICS_SIDE = 4, 96
_LOG_EVERY = 30.0  # seconds, where there is no terminal


def check(
    model: Any,
    images: Any,
    targets: Any = None,
    *,
    reference: Any = None,
    classes: Sequence[str] | Mapping[int, str] | None = None,
    ignore: Collection[str | int] = (),
    limit: int = 100,
    size: int | None = 1333,
    progress: bool = True,
) -> CheckResult:
    """Find out whether light is a problem for these images and this model, and what to do.

    It compares their light with the training images', scores the model under five changes of light,
    and tries corrections in front of it. The model's mode and weights stay as they are.

    Args:
        model: A function or module from a list of float images to torchvision's detections or to
            class scores. Or a ``YOLO``, a Hugging Face pipeline or ``(processor, model)``, or an
            ONNX session. With None, only the images are compared.
        images: From where the model will run: a folder, a list of images, or a data set.
        targets: For a folder, a COCO JSON file or a folder of YOLO labels. Otherwise a dictionary
            of ``"boxes"`` and ``"labels"`` or a class number for each image; a data set's own by
            default. Without them no correction is recommended.
        reference: The training images, in any form that ``images`` takes, or their
            :class:`ColorStatistics`.
        classes: The model's class names by number, to match those of label files. A YOLO and a
            Hugging Face model know their own. Without any, the files' numbers are used.
        ignore: Classes of the labels to leave out.
        limit: The most images to sample from each set.
        size: A larger image is shrunk to this many pixels on its longer side. None shrinks none.
        progress: Whether to show it, on standard error.

    Example:
        >>> training = 0.3 + 0.5 * torch.rand(20, 3, 32, 32)
        >>> print(check(None, training / 4, reference=training, progress=False).verdicts[0])
        100% of the images lie outside the light of the training images: 100% are darker, by 3.9 ...
    """
    check_number("limit", limit, 2)
    check_number("size", size or 32, 32)
    runner = None if model is None else as_model(model)
    known = Classes(runner.names if classes is None and runner else classes, ignore)
    source = open_source("images", images, limit, targets)
    in_files = {x.name: known.of_photo(x.photo) for x in source.entries if x.photo and runner}
    training, statistics, skipped = _read_reference(reference, limit, progress)
    outputs = None if runner is None else Outputs(runner, statistics, known)

    measures, entries, examples, was_shrunk = [], [], [], False
    drawn = [entry.name for entry in source.entries if entry.drawn]
    shown = drawn[len(drawn) // (2 * _EXAMPLES) :: max(1, len(drawn) // _EXAMPLES)][:_EXAMPLES]
    with torch.no_grad(), nullcontext() if runner is None else runner.evaluating():
        for entry, whole, target in _followed(source.read(), source, progress):
            truth = in_files.get(entry.name) or (as_truth(target, whole, known) if runner else None)
            image = shrink(whole, size)
            was_shrunk |= image is not whole
            measures.append(measure(few_pixels(image)[None])[0].numpy())
            entries.append(entry)
            found = outputs.add(image, truth) if outputs and entry.drawn else {}
            if entry.name in shown:
                small = from_float(to_float(shrink(image, PICTURE)), torch.uint8)
                examples.append(Example(entry.name, small, truth, found))

    table = np.stack(measures)
    sets = {"all": table[[entry.drawn for entry in entries]]}
    sets |= {f"{name}/": table[[x.group == name for x in entries]] for name in source.groups}
    sets = {name: rows for name, rows in sets.items() if len(rows)}
    comparison = light.Comparison(sets, training)
    notes = list(_notes(source, len(sets["all"]), size if was_shrunk else None, skipped))
    judgement = judge(outputs, comparison) if outputs else None
    return CheckResult(comparison, judgement, examples, notes, images, reference)


def _read_reference(
    reference: Any, limit: int, progress: bool
) -> tuple[Tensor | ColorStatistics | None, ColorStatistics | None, list[str]]:
    """What the light is measured on, the pooled statistics, and why files were left out."""
    if reference is None:
        return None, None, []
    pooled = ColorStatistics()
    if isinstance(reference, ColorStatistics):
        if not reference.weight.sum() > 0:
            raise ValueError("the reference is empty; update() it with the training images")
        pooled.load_state_dict(reference.state_dict())
        return reference, pooled.update([]), []
    source = open_sample("training images", reference, limit)
    samples = []
    for _, image, _ in _followed(source.read(), source, progress):
        samples.append(few_pixels(image))
        pooled.update(thin(image, _STATISTICS_SIDE))
    return torch.stack(samples), pooled, source.skipped


def _followed(steps: Iterator[T], source: Source, progress: bool) -> Iterator[T]:
    """The steps, with a bar in a terminal or a notebook, and a line now and then in a log."""
    console, total = Console(stderr=True), len(source.entries)
    if progress and (console.is_terminal or console.is_jupyter):
        yield from track(steps, f"Checking {source.role}", total, console=console, transient=True)
        return
    shown = -np.inf
    for done, step in enumerate(steps):
        if progress and time.monotonic() - shown > _LOG_EVERY:
            shown = time.monotonic()
            console.print(f"Checking {source.role}: {done} of {total}", highlight=False)
        yield step


def _notes(source: Source, used: int, size: int | None, skipped: list[str]) -> Iterator[str]:
    if source.total is not None and used < source.total:
        yield f"{used} of the {source.total:,} images were used."
    if size is not None:
        yield f"Larger images were shrunk to {size} pixels; see size= (--size)."
    if causes := list(itertools.chain(source.skipped, skipped)):
        yield f"Files left out: {len(causes)}. The first is {causes[0]}"
