"""The tables of a check, and its HTML page."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchcc.augment.measures import MEASURES
from torchcc.augment.random_light import RandomLight
from torchcc.checking.answer import Answer, sensitivity
from torchcc.checking.judging import ClassScore, Judgement, Outputs, Trial
from torchcc.checking.labels import Objects, Truth
from torchcc.checking.light import Comparison
from torchcc.checking.scores import HANDFUL
from torchcc.checking.trials import NOTHING
from torchcc.report import picture, plot

PICTURE = 480  # pixels on an example's longer side
_DRAWS, _MOST_BOXES, _MOST_CLASSES = 3, 30, 12
_NAMED = 24  # pixels. The names of narrower boxes would hide them

Table: TypeAlias = "list[list[str]]"  # the first row is its head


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


def class_table(classes: list[ClassScore]) -> Table:
    """The largest classes."""
    has_reference = any(one.reference is not None for one in classes)
    rows = [["Class", "objects", "AP50", *["on the reference"] * has_reference, ""]]
    for one in classes[:_MOST_CLASSES]:
        there = ["-" if one.reference is None else f"{one.reference:.1f}"] * has_reference
        note = "" if one.decides else f"under {HANDFUL}: not counted"
        rows.append([one.name, str(one.objects), f"{one.score:.1f}", *there, note])
    if rest := classes[_MOST_CLASSES:]:
        rows.append([f"{len(rest)} more", str(sum(x.objects for x in rest))])
        rows[-1] += [""] * (len(rows[0]) - 2)
    return rows if any(row[-1] for row in rows) else [row[:-1] for row in rows]


def page_parts(
    answer: Answer,
    light: Comparison,
    model: Judgement | None,
    examples: list[Example],
    notes: list[str],
) -> Iterator[str]:
    code = f"<pre>{escape(chr(10).join(answer.lines))}</pre>" if answer.lines else ""
    action = f"<p><strong>What to do: {escape(answer.action)}</strong></p>"
    yield f'<div class="answer"><p>{escape(answer.cost)}</p>{action}{code}</div>'
    yield from (f"<p>{escape(note)}</p>" for note in notes)
    if model is not None and model.classes:
        yield _section("Each class", "", class_table(model.classes))
    if model is not None and model.causes:
        yield _cards([_example(one, [NOTHING], model.outputs) for one in examples])
        return
    if model is not None and model.corrections:
        yield _section(
            "Corrections", "", trial_table("Correction", model.measure, model.corrections)
        )
        nearest = model.winner or max(model.corrections[1:], key=lambda trial: trial.score)
        yield _trials(model.corrections, model, nearest, examples)
    yield _section("The light", light.verdict, light_table(light))
    legend = (
        "Orange dots are these images, and gray ones the training images. The solid box is their "
        "usual range, and the dashed one what RandomLight() makes of them."
        if light.training
        else "A dot for each image."
    )
    yield _cards([_card(plot(partial(_plot_lights, light, x)), legend) for x in _PAIRS])
    yield _cards([_card(_draws(one), _name(one), wide=True) for one in examples[:2]])
    if model is not None:
        table = trial_table("Change", model.measure, model.sensitivity)
        yield _section("A further change of light", sensitivity(model), table)
        worst = min(model.sensitivity[1:], key=lambda trial: trial.score)
        yield _trials(model.sensitivity, model, worst, examples[:2])


def _section(title: str, words: str, table: Table) -> str:
    head, *rows = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for tag, row in zip(["th"] + ["td"] * len(table), table, strict=False)
    )
    return f"<h2>{title}</h2>\n<p>{escape(words)}</p>\n<table>{head}{''.join(rows)}</table>"


def _trials(trials: list[Trial], model: Judgement, shown: Trial, examples: list[Example]) -> str:
    """The plot of the gains, and the examples without and with the trial that is ``shown``."""
    drawn = plot(partial(_plot_gains, trials[1:], model.measure))
    gains = _card(drawn, "Each gain, with its 95% interval.")
    return _cards([gains, *(_example(x, [NOTHING, shown.name], model.outputs) for x in examples)])


def _example(one: Example, trials: list[str], outputs: Outputs) -> str:
    legend = "Green boxes are the model's confident detections, and dashed ones the labels."
    views = "".join(_view(one, name, outputs.steps[name], outputs) for name in trials)
    caption = f"{_name(one)} {legend * isinstance(one.found[NOTHING], Objects)}"
    return _card(f'<div class="strip">{views}</div>', caption, wide=len(trials) > 1)


def _view(example: Example, trial: str, step: Callable[[Tensor], Tensor], outputs: Outputs) -> str:
    found, label, marks = example.found[trial], escape(trial), ""
    if isinstance(found, Objects):
        height = PICTURE * example.image.shape[1] / example.image.shape[2]
        confident = found.where((found.scores >= outputs.least_score).nonzero()[0][:_MOST_BOXES])
        if isinstance(example.truth, Objects):
            marks += _boxes(example.truth, height, outputs.classes.name, are_true=True)
        marks += _boxes(confident, height, outputs.classes.name)
        marks = f'<svg viewBox="0 0 {PICTURE} {height:.0f}">{marks}</svg>'
    else:
        label += f": {escape(outputs.classes.name(found))}"
    image = picture(step(example.image), escape(trial), PICTURE)
    return f'<div class="view">{image}{marks}{label}</div>'


def _boxes(
    objects: Objects, height: float, name: Callable[[int], str], are_true: bool = False
) -> str:
    """A label's name stands below its box, and a detection's above."""
    marks, kind = [], ' class="truth"' * are_true
    corners = objects.boxes.clip(0, 1) * (2 * [PICTURE, height])
    for (left, top, right, bottom), label in zip(corners, objects.labels.tolist(), strict=True):
        size = f'width="{right - left:.1f}" height="{bottom - top:.1f}"'
        marks.append(f'<rect{kind} x="{left:.1f}" y="{top:.1f}" {size}/>')
        if right - left > _NAMED:
            y = min(bottom + 11, height - 2) if are_true else max(top - 3, 10)
            marks.append(f'<text x="{left:.1f}" y="{y:.1f}">{escape(name(label))}</text>')
    return "".join(marks)


def _draws(example: Example) -> str:
    """The image, and some draws of the augmentation."""
    augment = RandomLight(generator=torch.Generator().manual_seed(int(example.image.sum())))
    images = [example.image, *augment(example.image.expand(_DRAWS, -1, -1, -1))]
    pairs = zip(images, ["as it is", *_DRAWS * ["RandomLight()"]], strict=True)
    strip = "".join(f"<div>{picture(x, label, PICTURE // 2)}{label}</div>" for x, label in pairs)
    return f'<div class="strip">{strip}</div>'


def _name(example: Example) -> str:
    return f"<code>{escape(example.name)}</code>"


def _card(body: str, caption: str, wide: bool = False) -> str:
    kind = ' class="wide"' * wide
    return f"<figure{kind}>{body}<figcaption>{caption}</figcaption></figure>\n"


def _cards(cards: list[str]) -> str:
    return f'<div class="cards" style="margin-top: 1rem">{"".join(cards)}</div>'


_NEW, _OLD = "#f28e2b", "#bbb"
_PAIRS = (("warmth", "tint"), ("level", "contrast"), ("level", "unevenness"))


def _plot_lights(light: Comparison, names: tuple[str, str], axes: Any) -> None:
    """Two measures of each image, beside those of the training images."""
    training, columns = light.training, [list(MEASURES).index(name) for name in names]
    if training is not None and np.isfinite(training.usual[:, columns]).all():
        for ends, style in ((training.usual, "k-"), (training.drawn, "k--")):
            across, up = ends[:, columns].T
            axes.plot(across[[0, 1, 1, 0, 0]], up[[0, 0, 1, 1, 0]], style, linewidth=1)
        if training.light.images:
            axes.scatter(*training.measures[:, columns].T, 25, _OLD, edgecolors="#444", lw=0.5)
    axes.scatter(*light.measures[:, columns].T, 25, _NEW, edgecolors="#444", lw=0.5)
    axes.update_datalim(axes.dataLim.padded(0.3).get_points())
    axes.set(xlabel=f"{names[0].title()}, in stops", ylabel=f"{names[1].title()}, in stops")


def _plot_gains(trials: list[Trial], measure: str, axes: Any) -> None:
    """A row for each trial: its gain and its interval."""
    axes.axvline(0, color="k", linewidth=1)
    for row, trial in enumerate(trials):
        axes.plot(trial.interval, (-row, -row), "k", linewidth=1)
        axes.plot(trial.gain, -row, "o", color=_NEW, markeredgecolor="#444")
    axes.set_yticks([-row for row in range(len(trials))], [x.name for x in trials], fontsize=8)
    axes.set_xlabel(f"Gain in {measure}")
