"""The one answer of a check: what light costs the model, and the one thing to do."""

from __future__ import annotations

from typing import NamedTuple

from torchcc.checking.judging import LEAST_IMAGES, Judgement, Trial
from torchcc.checking.light import Comparison
from torchcc.checking.models import FITTING

_SENSITIVE = 0.8  # of its score, which a model that is not sensitive keeps under every change
_ENOUGH = 0.5  # of what the site costs. A correction that wins back less is not the answer
_SMALL_LOSS = 10.0  # points. If the loss may be larger, the sample is too small to dismiss it
_NIGHT = -2.0  # stops from the training images. On darker streets, only labels helped

_RETRAIN = "Train again, with an augmentation that is fitted to these images"


class Answer(NamedTuple):
    """``lines`` of code do the ``action``. They may name the ``{site}`` and the ``{reference}``."""

    cost: str
    action: str
    lines: tuple[str, ...] = ()


def answer(light: Comparison, model: Judgement | None) -> Answer:
    if model is None:
        if light.training is None:
            action = "Give the training images as the reference, or a model."
            return Answer("There is nothing to compare these images with.", action)
        if light.differs:
            return Answer("The light differs from the training images'.", _retrain(light), FITTING)
        return Answer("The light is like the training images'.", "Nothing needs doing.")
    if model.causes:
        return _no_advice(model)
    fitting, winner, loss = (model.outputs.model.fitting,), model.winner, model.loss
    cost = _cost(light, model)
    if winner is not None and model.code is not None:
        if loss is None or not light.differs or winner.gain >= _ENOUGH * loss:
            return Answer(cost, f"Put {winner.name} in front of the model.", (model.code,))
        return Answer(cost, _retrain(light), fitting)
    if model.at_home is not None and loss is None:
        if model.at_home.interval[1] > _SMALL_LOSS:
            return Answer(cost, "Check again with more labelled images, which may show a loss.")
        return Answer(cost, "Nothing needs doing.")
    if light.differs:
        return Answer(cost, _retrain(light), fitting)
    if loss is not None:
        return Answer(cost, "Label more images from this site, and add them to the training set.")
    if light.training is None:
        return Answer(cost, "Give the training images as the reference, to compare their light.")
    if _harmful(model.sensitivity):
        action = "Nothing, unless the light may change. For that, train with this augmentation."
        return Answer(cost, action, (model.outputs.model.training,))
    return Answer(cost, "Nothing needs doing.")


def _retrain(light: Comparison) -> str:
    assert light.training is not None
    here, there = (x.medians["level"] or 0.0 for x in (light.lights[0], light.training.light))
    if here - there < _NIGHT:
        return f"{_RETRAIN}. Add some of them with labels, since no augmentation shows lit lamps."
    return f"{_RETRAIN}."


def _cost(light: Comparison, model: Judgement) -> str:
    if not model.corrections:
        compared = f"The light {'differs from' if light.differs else 'is like'} the reference's. "
        return (compared if light.training else "") + "Labels are needed to say what light costs."
    own, winner, home = model.corrections[0].score, model.winner, model.at_home
    said = f"The model's {model.measure} is {own:.1f} here"
    said += "." if home is None else f", and {home.score:.1f} on the reference."
    if model.loss is not None and light.differs:
        said += f" The light differs, and with all else at this site costs {model.loss:.1f} points."
    elif model.loss is not None and winner is None:
        said += " The light is alike, so it is not the cause."
    elif home is not None and model.loss is None:
        said += " No loss is clear of the noise."
    if winner is not None:
        low, high = winner.interval
        gain = f"{winner.gain:.1f} points ({low:.1f} to {high:.1f})"
        return f"{said} A correction {'wins back' if model.loss else 'gains'} {gain}."
    if len(model.outputs.truths) < LEAST_IMAGES:
        return f"{said} So few labelled images cannot choose a correction; 60 are enough."
    said += " No correction gains clearly."
    if light.differs and home is None:
        said += " The light differs; labels for the reference would show what that costs."
    return said


def _no_advice(model: Judgement) -> Answer:
    found = "detects nothing"
    if model.corrections:
        found = f"scores {model.corrections[0].score:.1f}, and near 0 behind any correction"
    return Answer(
        f"The model {found}, so what light costs it cannot be judged.",
        "Look at the boxes in the report, and rule these out: " + "; ".join(model.causes) + ".",
    )


def _harmful(changed: list[Trial]) -> list[Trial]:
    return [x for x in changed if x.score < _SENSITIVE * changed[0].score and x.interval[1] < 0]


def sensitivity(model: Judgement) -> str:
    """In words, what a further change of light would cost."""
    if model.causes or model.sensitivity[0].score < 1:
        return "The model finds too little for a further change of light to show."
    own, worst = model.sensitivity[0].score, min(model.sensitivity[1:], key=lambda x: x.score)
    fall = f"its {model.measure} goes from {own:.1f} to {worst.score:.1f} under {worst.name} light"
    if harmful := _harmful(model.sensitivity):
        return f"The model is sensitive to {', '.join(x.name for x in harmful)} light: {fall}."
    return f"No change of light clearly costs the model a fifth of its score; at worst {fall}."
