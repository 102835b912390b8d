"""What a check found: as attributes, text, JSON and a page."""

from __future__ import annotations

import json
import os
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchcc.checking.judging import Judgement
from torchcc.checking.light import Comparison
from torchcc.checking.models import FITTING
from torchcc.checking.page import TO_TRAIN, Example, Table, light_table, page_parts, trial_table
from torchcc.dataset.report.page import write_page
from torchcc.io.atomic import write_atomic
from torchcc.io.text import printable

FORMAT, VERSION = "torchcc-check", 1


class CheckResult:
    """What :func:`check` found. Print it for the tables and their verdicts.

    Attributes:
        best: The correction that helps most, ready to attach; None unless its gain is clear.
        code: The line that attaches it, or None.
        training: The line that trains a model for these lights; without a model, one for
            Ultralytics and one for anything else. It is empty if the light is like the reference's.
        verdicts: The answers in words: on the images and, with a model, on it and on what to do.
        lights: The light of all the images, and then of each subfolder.
        measure: What the scores are: ``"AP50"``, ``"accuracy"``, or without labels ``"agreement"``.
        sensitivity: The score as the images are, and under each change of light.
        corrections: The score with no correction, and behind each. It needs labels.
        notes: What was sampled, shrunk or left out.
    """

    def __init__(
        self,
        light: Comparison,
        model: Judgement | None,
        examples: list[Example],
        notes: list[str],
        images: Any,
        reference: Any,
    ) -> None:
        lines = (model.outputs.model.fitting,) if model else FITTING
        self._fitting = lines if light.differs or light.training is None else ()
        self.training = self._lines(images, reference)
        self.best, self.code = (model.best, model.code) if model else (None, None)
        self.verdicts = [light.verdict, *(model.verdicts if model else ())]
        self.lights, self.measure = light.lights, model.measure if model else None
        self.sensitivity = model.sensitivity if model else []
        self.corrections = model.corrections if model else []
        self.notes = notes
        self._light, self._model, self._examples = light, model, examples

    def _lines(self, images: Any = None, reference: Any = None) -> list[str]:
        def name(given: Any, otherwise: str) -> str:
            return repr(os.fspath(given)) if isinstance(given, (str, os.PathLike)) else otherwise

        names = {"site": name(images, "images"), "reference": name(reference, "training_images")}
        return [line.format(**names) for line in self._fitting]

    def __repr__(self) -> str:
        measure = self.measure or ""
        tables = [
            light_table(self._light),
            trial_table("Change", measure, self.sensitivity),
            trial_table("Correction", measure, self.corrections),
        ]
        parts = [
            _aligned(table) + textwrap.fill(verdict, 100, break_on_hyphens=False)
            for table, verdict in zip(tables, self.verdicts, strict=False)
        ]
        parts += [f"    {self.code}"] if self.code else []
        parts += ["\n    ".join([TO_TRAIN, *self.training])] if self.training else []
        return printable("\n\n".join([*parts, *(["\n".join(self.notes)] if self.notes else [])]))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the pictures as plain values, with the ``"version"`` of this format."""
        training = self._light.training
        return {
            "format": FORMAT,
            "version": VERSION,
            "verdicts": self.verdicts,
            "reference": training and asdict(training.light),
            "lights": [asdict(light) for light in self.lights],
            "measure": self.measure,
            "sensitivity": [asdict(trial) for trial in self.sensitivity],
            "corrections": [asdict(trial) for trial in self.corrections],
            "best": self._model and self._model.chosen,
            "code": self.code,
            "training": self.training,
            "notes": self.notes,
        }

    def write_json(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_dict`."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomic(path, json.dumps(self.to_dict(), indent=1).encode())

    def write_html(self, path: str | os.PathLike[str]) -> None:
        """Write one page with the plots, and some images with their detections before and after."""
        parts = page_parts(self._light, self._model, self._examples, self.notes, self._lines())
        write_page(Path(path), parts)


def _aligned(table: Table) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in table
    ]
    return "\n".join(lines) + "\n" if len(table) > 1 else ""
