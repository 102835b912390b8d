"""What an evaluation found, as numbers, text and JSON."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchcc.evaluation.plot import draw
from torchcc.io.labeled import LabeledImages
from torchcc.metrics import Summary, summarize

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
