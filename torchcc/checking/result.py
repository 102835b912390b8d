"""What a check found: as attributes, text, JSON and a page."""

from __future__ import annotations

import json
import os
import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import Any

from torchcc.checking.answer import answer, sensitivity
from torchcc.checking.judging import Judgement
from torchcc.checking.light import Comparison
from torchcc.checking.models import FITTING
from torchcc.checking.page import Example, Table, class_table, light_table, page_parts, trial_table
from torchcc.io.atomic import write_atomic
from torchcc.io.text import printable
from torchcc.report import page_bytes

FORMAT, VERSION = "torchcc-check", 1


class CheckResult:
    """What :func:`check` found. Print it for the answer, and the tables behind it.

    Attributes:
        answer: What light costs the model, and the one thing to do.
        lines: The code that does it, if any. Without a model there is a line for Ultralytics, and
            one for anything else.
        best: The correction that helps most, ready to attach; None unless its gain is clear.
        code: The line that attaches it, or None.
        training: The lines that train for these lights; empty if they are like the reference's.
        verdicts: In words: on the images and, with a model, on its sensitivity and on what to do.
        lights: The light of all the images, and then of each subfolder.
        measure: What the scores are: ``"AP50"``, ``"accuracy"``, or without labels ``"agreement"``.
        sensitivity: The score as the images are, and under each change of light.
        corrections: The score with no correction, and behind each. It needs labels.
        classes: Each class's AP50 and number of objects.
        reference_score: The model's score on the reference, if that has labels.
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
        self._answer = said = answer(light, model)
        self.answer, self.lines = f"{said.cost} {said.action}", _fill(said.lines, images, reference)
        fitting = (model.outputs.model.fitting,) if model else FITTING
        is_advised = (light.differs or light.training is None) and not (model and model.causes)
        self.training = _fill(fitting if is_advised else (), images, reference)
        self.best, self.code = (model.best, model.code) if model else (None, None)
        self.verdicts = [light.verdict, *([sensitivity(model), self.answer] if model else ())]
        self.lights, self.measure = light.lights, model.measure if model else None
        self.sensitivity = model.sensitivity if model else []
        self.corrections = model.corrections if model else []
        self.classes = model.classes if model else []
        self.reference_score = model.at_home.score if model and model.at_home else None
        self.notes = notes
        self._light, self._model, self._examples = light, model, examples

    def __repr__(self) -> str:
        measure, said = self.measure or "", self._answer
        first = [_wrapped(said.cost), _wrapped(f"What to do: {said.action}")]
        parts = ["\n".join(first + [f"    {line}" for line in self.lines])]
        parts.append(_aligned(class_table(self.classes)))
        if not (self._model and self._model.causes):
            parts.append(_aligned(trial_table("Correction", measure, self.corrections)))
            parts.append(_aligned(light_table(self._light)) + _wrapped(self.verdicts[0]))
            if self.sensitivity:
                changes = trial_table("Further change", measure, self.sensitivity)
                parts.append(_aligned(changes) + _wrapped(self.verdicts[1]))
        parts.append("\n".join(self.notes))
        return printable("\n\n".join(part.rstrip() for part in parts if part))

    def to_dict(self) -> dict[str, Any]:
        """Everything but the pictures as plain values, with the ``"version"`` of this format."""
        training = self._light.training
        return {
            "format": FORMAT,
            "version": VERSION,
            "answer": self.answer,
            "lines": self.lines,
            "verdicts": self.verdicts,
            "reference": training and asdict(training.light),
            "lights": [asdict(light) for light in self.lights],
            "measure": self.measure,
            "sensitivity": [asdict(trial) for trial in self.sensitivity],
            "corrections": [asdict(trial) for trial in self.corrections],
            "classes": [asdict(one) for one in self.classes],
            "reference_score": self.reference_score,
            "best": self._model and self._model.winner and self._model.winner.name,
            "code": self.code,
            "training": self.training,
            "notes": self.notes,
        }

    def write_json(self, path: str | os.PathLike[str]) -> None:
        """Write :meth:`to_dict`."""
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomic(path, json.dumps(self.to_dict(), indent=1).encode())

    def write_html(
        self, path: str | os.PathLike[str], *, pictures: bool = True, overwrite: bool = False
    ) -> None:
        """Write one page with the answer, the plots, and some images with their detections.

        Args:
            path: The page. It names no folder of this machine.
            pictures: Whether it holds any of the images.
            overwrite: Whether to replace another file there.
        """
        said, examples = (
            self._answer._replace(lines=tuple(_fill(self._answer.lines))),
            self._examples,
        )
        parts = page_parts(said, self._light, self._model, examples if pictures else [], self.notes)
        path, data = Path(path), page_bytes(parts, "check")
        if path.exists() and not overwrite and path.read_bytes() != data:
            raise FileExistsError(f"{path} exists already; pass overwrite=True to replace it")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomic(path, data)


def _fill(lines: tuple[str, ...], images: Any = None, reference: Any = None) -> list[str]:
    """The lines, with the user's own paths if there are any."""

    def name(given: Any, otherwise: str) -> str:
        return repr(os.fspath(given)) if isinstance(given, (str, os.PathLike)) else otherwise

    names = {"site": name(images, "images"), "reference": name(reference, "training_images")}
    return [line.format(**names) for line in lines]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def _aligned(table: Table) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = [
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in table
    ]
    return "\n".join(lines) + "\n" if len(table) > 1 else ""
