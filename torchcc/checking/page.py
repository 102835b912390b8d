"""The tables of a check, and its HTML page."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from html import escape
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchcc.augment.light import RandomLight
from torchcc.augment.measures import MEASURES
from torchcc.balance.normalize_light import normalize_light
from torchcc.checking import plots
from torchcc.checking.judging import Judgement, Outputs, Trial
from torchcc.checking.labels import Objects, Truth
from torchcc.checking.light import Comparison
from torchcc.checking.trials import NOTHING
from torchcc.dataset.report.page import picture
from torchcc.dataset.report.svg import text

PICTURE = 480  # pixels on an example's longer side
_DRAWS, _MOST_BOXES = 3, 30

Table: TypeAlias = "list[list[str]]"  # the first row is its head

TO_TRAIN = "To train for the lights of these images:"


class Example(NamedTuple):
    """A small uint8 image, and what the model ``found`` in each trial."""

    name: str
    image: Tensor
    truth: Truth | None
    found: dict[str, Truth]


def light_table(light: Comparison) -> Table:
    """Medians: less those of the training images, if there are any."""
    base = dict.fromkeys(MEASURES, 0.0) if light.training is None else light.training.light.medians
    title = "Light, in stops" if light.training is None else "Stops from training"
    rows = [[title, "images", *MEASURES, *(["outside", "covered"] if light.training else [])]]
    for one in light.lights:
        pairs = [(one.medians[name], base[name]) for name in MEASURES]
        gaps = [
            "-" if a is None or b is None else f"{round(a - b, 1) + 0.0:+.1f}" for a, b in pairs
        ]
        shares = [f"{x:.0%}" for x in (one.outside, one.covered) if x is not None]
        rows.append([one.name, str(one.images), *gaps, *shares])
    return rows


def trial_table(kind: str, measure: str, trials: list[Trial]) -> Table:
    rows = [[kind, measure, "gain", "95% interval"]]
    for one in trials:
        gain = [f"{one.gain:+.1f}", "{:+.1f} to {:+.1f}".format(*one.interval)]
        rows.append([one.name, f"{one.score:.1f}", *(["", ""] if one.name == NOTHING else gain)])
    return rows


def page_parts(
    light: Comparison,
    model: Judgement | None,
    examples: list[Example],
    notes: list[str],
    training: list[str],
) -> Iterator[str]:
    yield from (f"<p>{escape(note)}</p>" for note in notes)
    yield _answer("Does my data have a problem?", light.verdict, light_table(light))
    if training:
        yield f"<p>{TO_TRAIN}</p><pre>{escape(chr(10).join(training))}</pre>"
    legend = (
        "Orange dots are these images, and gray ones the training images. The solid box is their "
        "usual range, and the dashed one what RandomLight() makes of them."
        if light.training
        else "A dot for each image."
    )
    yield _cards([_card(svg, legend) for svg in plots.lights(light)])
    yield _cards([_card(_layers(one), _name(one), wide=True) for one in examples])
    if model is None:
        return
    outputs = model.outputs
    table = trial_table("Change", model.measure, model.sensitivity)
    yield _answer("Is my model sensitive?", model.verdicts[0], table)
    if model.sensitivity:
        worst = min(model.sensitivity[1:], key=lambda trial: trial.score).name
        yield _trials(model.sensitivity, model.measure, worst, examples[:2], outputs)
    table = trial_table("Correction", model.measure, model.corrections)
    yield _answer("What should I do?", model.verdicts[1], table, model.code)
    if model.corrections:
        nearest = model.chosen or max(model.corrections[1:], key=lambda trial: trial.score).name
        yield _trials(model.corrections, model.measure, nearest, examples, outputs)


def _answer(question: str, verdict: str, table: Table, code: str | None = None) -> str:
    head, *rows = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
    )
    parts = [f"<h2>{question}</h2>", f"<p><strong>{escape(verdict)}</strong></p>"]
    parts += [f"<pre>{escape(code)}</pre>"] if code else []
    return "\n".join([*parts, f"<table>{head}{''.join(rows)}</table>" if rows else ""])


def _trials(
    trials: list[Trial], measure: str, shown: str, examples: list[Example], outputs: Outputs
) -> str:
    """The plot of the gains, and the examples without and with the trial that is ``shown``."""
    cards = [_card(plots.gains(trials[1:], measure), "Each gain, with its 95% interval.")]
    legend = "Green boxes are the model's confident detections, and dashed ones the labels."
    for one in examples:
        views = "".join(_view(one, name, outputs.steps[name], outputs) for name in (NOTHING, shown))
        caption = f"{_name(one)} {legend * isinstance(one.found[NOTHING], Objects)}"
        cards.append(_card(f'<div class="strip">{views}</div>', caption, wide=True))
    return _cards(cards)


def _view(example: Example, trial: str, step: Callable[[Tensor], Tensor], outputs: Outputs) -> str:
    found, label, marks = example.found[trial], escape(trial), ""
    if isinstance(found, Objects):
        height = PICTURE * example.image.shape[1] / example.image.shape[2]
        confident = found.where((found.values >= outputs.least_score).nonzero()[0][:_MOST_BOXES])
        if isinstance(example.truth, Objects):
            marks += _boxes(example.truth, height, None)
        marks += _boxes(confident, height, outputs.classes.name)
        marks = f'<svg viewBox="0 0 {PICTURE} {height:.0f}">{marks}</svg>'
    else:
        label += f": {escape(outputs.classes.name(found))}"
    image = picture(step(example.image), escape(trial), PICTURE)
    return f'<div class="view">{image}{marks}{label}</div>'


def _boxes(objects: Objects, height: float, name: Callable[[int], str] | None) -> str:
    marks = []
    corners = objects.boxes.clip(0, 1) * (2 * [PICTURE, height])
    for (left, top, right, bottom), label in zip(corners, objects.labels.tolist(), strict=True):
        place = (
            f'x="{left:.1f}" y="{top:.1f}" width="{right - left:.1f}" height="{bottom - top:.1f}"'
        )
        if name is None:
            marks.append(f'<rect class="truth" {place}/>')
        else:
            marks.append(
                f"<rect {place}/>" + text(left, max(top - 3, 10), escape(name(label)), "start")
            )
    return "".join(marks)


def _layers(example: Example) -> str:
    """The image under the augmentation, and each of those under the normalization."""
    seed = int(example.image.sum())
    augment = RandomLight(generator=torch.Generator().manual_seed(seed))
    images = [example.image, *augment(example.image.expand(_DRAWS, -1, -1, -1))]
    rows = [
        (images, ["as it is", *_DRAWS * ["RandomLight()"]]),
        (
            list(map(normalize_light, images)),
            len(images) * ["then NormalizeLight(), from scratch only"],
        ),
    ]
    strips = [
        "".join(
            f"<div>{picture(x, label, PICTURE // 2)}{label}</div>"
            for x, label in zip(*row, strict=True)
        )
        for row in rows
    ]
    return "".join(f'<div class="strip">{strip}</div>' for strip in strips)


def _name(example: Example) -> str:
    return f"<code>{escape(example.name)}</code>"


def _card(body: str, caption: str, wide: bool = False) -> str:
    kind = ' class="wide"' * wide
    return f"<figure{kind}>{body}<figcaption>{caption}</figcaption></figure>\n"


def _cards(cards: list[str]) -> str:
    return f'<div class="cards" style="margin-top: 1rem">{"".join(cards)}</div>'
