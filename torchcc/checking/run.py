"""One pass over the images, which answers all three questions."""

from __future__ import annotations

import itertools
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torchcc.augment.measures import few_pixels
from torchcc.checking import light
from torchcc.checking.judging import Outputs, judge
from torchcc.checking.labels import Classes, Truth, as_truth
from torchcc.checking.models import Model, as_model
from torchcc.checking.onnx_model import OnnxModel
from torchcc.checking.page import PICTURE, Example
from torchcc.checking.result import CheckResult
from torchcc.checking.scores import score
from torchcc.core.checks import check_number
from torchcc.core.encoding import from_float, to_float
from torchcc.dataset.options import FileOptions
from torchcc.io.image import thin
from torchcc.io.sources import Entry, Source, open_sample, open_source, shrink
from torchcc.transfer.statistics import ColorStatistics

T = TypeVar("T")

_EXAMPLES, _STATISTICS_SIDE = 4, 96
_PROBED = 32  # images, on which an ONNX model's scaling is chosen
_LOG_EVERY = 30.0  # seconds, where there is no terminal


def check(
    model: Any,
    images: Any,
    targets: Any = None,
    *,
    reference: Any = None,
    reference_targets: Any = None,
    classes: Sequence[str] | Mapping[int, str] | None = None,
    ignore: Collection[str | int] = (),
    limit: int = 100,
    size: int | None = 1333,
    progress: bool = True,
    **reading: Any,
) -> CheckResult:
    """Find out whether light is a problem for these images and this model, and what to do.

    It compares their light with the training images', scores the model under five changes of light,
    and tries corrections in front of it. Nothing that it runs is left changed.

    Args:
        model: A function or module from a list of float images to torchvision's detections or to
            class scores. Or a ``YOLO``, a Hugging Face pipeline or ``(processor, model)``, or an
            ONNX session. Or the path of a ``.pt`` or ``.onnx`` file, or a Hugging Face name or
            folder. With None, only the images are compared.
        images: From where the model will run: a folder, a video, a list of images, or a data set.
        targets: For a folder, the path of its labels: COCO, YOLO, Pascal VOC, LabelMe or the Hub's.
            Otherwise a dictionary of ``"boxes"`` and ``"labels"`` or a class number for each image;
            a data set's own by default. Without them no correction is recommended.
        reference: The training images, in any form that ``images`` takes, or their
            :class:`ColorStatistics`.
        reference_targets: Their labels, with which the model's score there is shown too.
        classes: The model's class names by number, to match those of label files. A YOLO and a
            Hugging Face model know their own. Without any, the files' numbers are used.
        ignore: Classes of the labels to leave out.
        limit: The most images to sample from each set.
        size: A larger image is shrunk to this many pixels on its longer side. None shrinks none.
        progress: Whether to show it, on standard error.
        reading: For files that do not say what they hold: ``space``, ``bayer``, ``white`` and
            ``frame_size``, with the values of the command line's options.

    Example:
        >>> training = 0.3 + 0.5 * torch.rand(20, 3, 32, 32)
        >>> print(check(None, training / 4, reference=training, progress=False).verdicts[0])
        100% of the images lie outside the light of the training images: 100% are darker, by 3.9 ...
    """
    check_number("limit", limit, 2)
    check_number("size", size or 32, 32)
    runner = None if model is None else as_model(model)
    known = Classes(runner.names if classes is None and runner else classes, ignore)
    if unknown := reading.keys() - {"space", "bayer", "white", "frame_size"}:
        raise TypeError(f"check() got an unexpected keyword argument {min(unknown)!r}")
    files = FileOptions(**reading)
    source = open_source("images", images, limit, targets, files)
    in_files = {x.name: known.of_photo(x.photo) for x in source.entries if x.photo and runner}
    home = None
    if not (reference is None or isinstance(reference, ColorStatistics)):
        home = open_sample(
            "training images", reference, limit, reference_targets, replace(files, space=None)
        )
    elif reference_targets is not None:
        raise ValueError("labels for the reference need its images; give those as the reference")
    training, statistics = _read_reference(home or reference, progress)
    outputs = None if runner is None else Outputs(runner, statistics, known)

    def truth_of(entry: Entry, image: Tensor, target: Any) -> Truth | None:
        return in_files.get(entry.name) or (as_truth(target, image, known) if runner else None)

    measures, entries, examples, notes, was_shrunk = [], [], [], [], False
    drawn = [entry.name for entry in source.entries if entry.drawn]
    shown = drawn[len(drawn) // (2 * _EXAMPLES) :: max(1, len(drawn) // _EXAMPLES)][:_EXAMPLES]
    with torch.no_grad():
        if runner and isinstance(runner.call, OnnxModel) and runner.call.scalings:
            few = itertools.islice((x for x in source.read() if x[0].drawn), _PROBED)
            probes = [(shrink(x[1], size), truth_of(*x)) for x in few]
            notes.append(_choose_scaling(runner, runner.call, probes))
        for entry, whole, target in _followed(source.read(), source, progress):
            truth, image = truth_of(entry, whole, target), shrink(whole, size)
            was_shrunk |= image is not whole
            measures.append(light.measure(few_pixels(image)[None])[0])
            entries.append(entry)
            found = outputs.add(image, truth) if outputs and entry.drawn else {}
            if entry.name in shown:
                small = from_float(to_float(shrink(image, PICTURE)), torch.uint8)
                examples.append(Example(entry.name, small, truth, found))
        if home and outputs and outputs.truths[0] is not None:
            # A data set's own labels may be for another task, and then nobody asked for them.
            with suppress(TypeError, ValueError) if reference_targets is None else nullcontext():
                _score_reference(home, outputs, size, progress)

    table = np.stack(measures)
    sets = {"all": table[[entry.drawn for entry in entries]]}
    sets |= {f"{name}/": table[[x.group == name for x in entries]] for name in source.groups}
    sets = {name: rows for name, rows in sets.items() if len(rows)}
    comparison = light.Comparison(sets, training)
    notes += _notes(source, len(sets["all"]), size if was_shrunk else None, home)
    return CheckResult(
        comparison, judge(outputs) if outputs else None, examples, notes, images, reference
    )


def _choose_scaling(runner: Model, model: OnnxModel, probes: list[tuple[Tensor, Any]]) -> str:
    """Give the model the input with which it scores best, and say which that is."""
    images, truths = zip(*probes, strict=True)
    if truths[0] is None:
        return f"The ONNX model got its images {model.scaling}. With labels, others are tried too."
    scores = {}
    for name in model.scalings:
        model.scaling = name
        found = runner(list(images))
        are_alike = type(found[0]) is type(truths[0])  # or else the next step says so
        scores[name] = score(truths, found, np.ones((1, len(found))))[0] if are_alike else 0
    model.scaling = max(scores, key=lambda name: scores[name])
    return f"The ONNX model got its images {model.scaling}, with which it scores best."


def _read_reference(
    reference: Source | ColorStatistics | None, progress: bool
) -> tuple[Tensor | ColorStatistics | None, ColorStatistics | None]:
    """What the light is measured on, and the pooled statistics."""
    if reference is None:
        return None, None
    pooled = ColorStatistics()
    if isinstance(reference, ColorStatistics):
        if not reference.weight.sum() > 0:
            raise ValueError("the reference is empty; update() it with the training images")
        pooled.load_state_dict(reference.state_dict())
        return reference, pooled.update([])
    samples = []
    for _, image, _ in _followed(reference.read(), reference, progress):
        samples.append(few_pixels(image))
        pooled.update(thin(image, _STATISTICS_SIDE))
    return torch.stack(samples), pooled


def _score_reference(home: Source, outputs: Outputs, size: int | None, progress: bool) -> None:
    scored = []
    for entry, image, target in _followed(home.read(), home, progress):
        known = outputs.classes
        truth = known.of_photo(entry.photo) if entry.photo else as_truth(target, image, known)
        if truth is None:
            return
        scored.append((truth, outputs.run(shrink(image, size), truth)))
    outputs.at_home = scored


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


def _notes(source: Source, used: int, size: int | None, home: Source | None) -> Iterator[str]:
    yield from source.notes
    if source.total is not None and used < source.total:
        yield f"{used} of the {source.total:,} images were used."
    if size is not None:
        yield f"Larger images were shrunk to {size} pixels; see size= (--size)."
    if causes := source.skipped + (home.skipped if home else []):
        yield f"Files left out: {len(causes)}. The first is {causes[0]}"
