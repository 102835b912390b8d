"""What an evaluation found, as numbers, text and JSON."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcc.core.encoding import encode, to_linear
from torchcc.io.atomic import write_atomic
from torchcc.io.labeled import LabeledImages
from torchcc.metrics import Summary, summarize

_SUFFIXES = (".png", ".jpg", ".svg", ".pdf")
_WORST = 6
_THUMBNAIL = 200


def check_plot(path: Path) -> None:
    """Refuse now what :func:`draw` could not write after a long run."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"a plot is one of {', '.join(_SUFFIXES)}; got the name {path}")


def draw(
    path: str | os.PathLike[str],
    images: LabeledImages,
    errors: Mapping[str, Tensor],
    illuminants: Tensor,
) -> None:
    """Plot every estimator's ``errors``, and the worst cases of the first by its lights."""
    path = Path(path)
    check_plot(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8.5), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(5, 4)).flat
    axes = top.subplots()
    for i, (name, values) in enumerate(errors.items()):
        label = f"{name} ({values.mean():.2f}°)"
        axes.ecdf(values.numpy(), label=label, linestyle=("-", "--", ":")[i // 10 % 3])
    reach = float(torch.cat(list(errors.values())).quantile(0.98))
    axes.set(xlabel="angular error (degrees)", ylabel="share of images within it")
    axes.set_xlim(0, max(reach, 1.0))
    axes.grid(alpha=0.3)
    axes.legend(title="estimator (mean)", loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9)

    name, values = next(iter(errors.items()))
    worst = values.argsort(descending=True)[:_WORST].tolist()
    bottom.suptitle(f"The worst cases of {name}")
    for column, index in zip(bottom.subplots(2, len(worst), squeeze=False).T, worst, strict=True):
        image = images.read(index)
        step = max(image.pixels.shape[-2:]) // _THUMBNAIL + 1
        linear = to_linear(image.pixels[:, ::step, ::step], image.space)
        lights = {"by its estimate": illuminants[index], "by the truth": images.illuminants[index]}
        for cell, (label, light) in zip(column, lights.items(), strict=True):
            cell.imshow(_balanced(linear, light).numpy())
            cell.set(xticks=[], yticks=[], ylabel=label if index == worst[0] else "")
        title = f"{images.paths[index].stem[-26:]}\n{values[index]:.1f}°"
        column[0].set_title(title, fontsize=7, parse_math=False)

    data = io.BytesIO()
    figure.savefig(data, format=path.suffix[1:].lower(), dpi=100)
    write_atomic(path, data.getvalue())


def _balanced(linear: Tensor, light: Tensor) -> Tensor:
    balanced = linear.movedim(0, -1) / light.clamp(min=1e-3)
    return encode(balanced / balanced.quantile(0.98).clamp(min=1e-9)).clamp(0.0, 1.0)


FORMAT, VERSION = "torchcc-evaluation", 1


class Score(NamedTuple):
    """One estimator on one set of N images.

    Attributes:
        illuminants: Its answers, ``(N, 3)``.
        errors: Their angles from the truth, ``(N,)`` in degrees.
        uv_errors: Their u'v' distances from it; None unless every image has known primaries.
        confidences: ``(N,)``, or None if the estimator gives none.
        seconds: The time for each image, without reading it and without first-call costs.
    """

    illuminants: Tensor
    errors: Tensor
    uv_errors: Tensor | None
    confidences: Tensor | None
    seconds: float

    @property
    def summary(self) -> Summary:
        """The five statistics of ``errors``."""
        return summarize(self.errors)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of :func:`evaluate`. Printed, it is a table.

    Attributes:
        images: The files and their true lights.
        scores: A :class:`Score` for each estimator, lowest mean error first.
        skipped: For each estimator that could not run on these images, the reason.
    """

    images: LabeledImages = field(repr=False)
    scores: dict[str, Score] = field(repr=False)
    skipped: dict[str, str]

    def __str__(self) -> str:
        rows = [["estimator", "mean", "median", "trimean", "best 25%", "worst 25%", "u'v'", "ms"]]
        for name, score in self.scores.items():
            uv = "-" if score.uv_errors is None else f"{score.uv_errors.mean():.4f}"
            angles = (f"{value:.2f}" for value in score.summary)
            rows.append([name, *angles, uv, f"{1000 * score.seconds:.2f}"])
        notes = [f"skipped {name}: {why}" for name, why in self.skipped.items()]
        return "\n".join([markdown(rows), *notes])

    def to_dict(self) -> dict[str, Any]:
        """Everything, in plain types for ``json.dump``."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "images": [str(path) for path in self.images.paths],
            "estimators": {name: _plain(score) for name, score in self.scores.items()},
            "skipped": self.skipped,
        }

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save the error curves, and the worst cases of the best estimator. Needs matplotlib."""
        errors = {name: score.errors for name, score in self.scores.items()}
        draw(path, self.images, errors, next(iter(self.scores.values())).illuminants)


def overview(evaluations: Mapping[str, Evaluation]) -> str:
    """One table of mean / median degrees: an estimator a row, a set a column."""
    names = dict.fromkeys(name for found in evaluations.values() for name in found.scores)
    rows = [["estimator", *evaluations]]
    for name in names:
        scores = (found.scores.get(name) for found in evaluations.values())
        cells = ("{:.2f} / {:.2f}".format(*score.summary) if score else "-" for score in scores)
        rows.append([name, *cells])
    return markdown(rows)


def markdown(rows: Sequence[Sequence[str]]) -> str:
    """A header and rows as a Markdown table that also lines up in a terminal."""
    widths = [max(2, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    lines = (
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        for row in (rows[0], rule, *rows[1:])
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _plain(score: Score) -> dict[str, Any]:
    def listed(values: Tensor | None) -> list[Any] | None:
        return None if values is None else values.double().round(decimals=6).tolist()

    return {
        **score.summary._asdict(),
        "uv_error": None if score.uv_errors is None else float(score.uv_errors.mean()),
        "seconds_per_image": score.seconds,
        "illuminants": listed(score.illuminants),
        "errors": listed(score.errors),
        "confidences": listed(score.confidences),
    }
