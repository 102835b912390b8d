"""From a model's outputs to its sensitivity, and to the correction that helps it, if one does."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchcc.checking import trials
from torchcc.checking.labels import Classes, Objects, Truth
from torchcc.checking.light import Comparison
from torchcc.checking.models import Model
from torchcc.checking.scores import overlaps, resamples, score
from torchcc.checking.trials import NOTHING
from torchcc.transfer.statistics import ColorStatistics

_BATCH = 4
_INTERVAL = (2.5, 97.5)
_LEAST_GAIN = 1.0  # points; a smaller one is not worth a layer
_LEAST_IMAGES = 10  # resampling fewer says little about the noise
_SENSITIVE = 0.8  # of its score, which a model that is not sensitive keeps under every change
_CONFIDENT = 0.5  # of the highest score, since models differ in how sure they sound
_LEAST_PAIRS = 20


@dataclass
class Trial:
    """The model's score under a change of light, or behind a correction.

    Attributes:
        name: The change or the correction.
        score: In percent.
        gain: Over the score with neither.
        interval: The middle 95% of that gain, when the same images are resampled for both.
    """

    name: str
    score: float
    gain: float
    interval: tuple[float, float]


class Outputs:
    """What the model gives for each image: as it is, under each change and behind each layer."""

    def __init__(self, model: Model, known: ColorStatistics | None, classes: Classes) -> None:
        self.model, self.classes = model, classes
        self.changes, self.corrections = trials.changes(), trials.corrections(known)
        self.steps: dict[str, Callable[[Tensor], Tensor]] = {NOTHING: nn.Identity(), **self.changes}
        self.truths: list[Any] = []
        self.found: dict[str, list[Any]] = {}

    def add(self, image: Tensor, truth: Truth | None) -> dict[str, Truth]:
        if not self.truths and truth is not None:
            self.steps |= {name: one.make() for name, one in self.corrections.items()}
        if self.truths and (truth is None) != (self.truths[0] is None):
            raise ValueError("some images have a target and others have None; give all or none")
        self.truths.append(truth)
        names = iter(self.steps)
        while batch := list(itertools.islice(names, _BATCH)):
            for name, output in zip(
                batch, self.model([self.steps[x](image) for x in batch]), strict=True
            ):
                self.found.setdefault(name, []).append(output)
        if truth is not None:
            self._check_kind(truth, self.found[NOTHING][-1])
        return {name: outputs[-1] for name, outputs in self.found.items()}

    @property
    def least_score(self) -> float:
        """That of a confident detection."""
        found = [x for x in self.found[NOTHING] if isinstance(x, Objects)]
        return _CONFIDENT * max((x.values.max(initial=0.0) for x in found), default=0.0)

    def _check_kind(self, truth: Truth, output: Truth) -> None:
        kinds = ["boxes" if isinstance(x, Objects) else "classes" for x in (truth, output)]
        if kinds[0] != kinds[1]:
            raise TypeError(f"the targets are {kinds[0]}, but the model gives {kinds[1]}")
        if isinstance(truth, int) and not 0 <= truth < (self.model.classes or 0):
            raise ValueError(
                f"the labels have the class {truth}, but the model scores {self.model.classes} "
                "classes, numbered from 0"
            )


@dataclass
class Judgement:
    """``chosen`` names the ``best`` layer, and ``code`` attaches it."""

    outputs: Outputs
    measure: str
    sensitivity: list[Trial]
    corrections: list[Trial]
    verdicts: list[str]
    chosen: str | None = None
    best: nn.Module | None = None
    code: str | None = None


def judge(outputs: Outputs, light: Comparison) -> Judgement:
    is_labelled, own = outputs.truths[0] is not None, outputs.found[NOTHING]
    detects = isinstance(own[0], Objects)
    measure = ("AP50" if detects else "accuracy") if is_labelled else "agreement"
    truths = outputs.truths if is_labelled else own
    if detects:
        confident = [x.where(x.values >= outputs.least_score) for x in own]
        if is_labelled:
            _check_labels(truths, confident, outputs.classes)
        else:
            truths = [x._replace(values=np.zeros(len(x.values), bool)) for x in confident]
    if not is_labelled and detects and not any(len(x.labels) for x in truths):
        said = "The model detects nothing in these images, so its sensitivity needs labels."
        return Judgement(outputs, measure, [], [], [said, _without_labels(light)])

    scored = compare(truths, outputs.found)
    changed = [scored[name] for name in (NOTHING, *outputs.changes)]
    result = Judgement(outputs, measure, changed, [], [_sensitivity(changed, measure)])
    if not is_labelled:
        result.verdicts.append(_without_labels(light))
        return result
    result.corrections = [scored[name] for name in (NOTHING, *outputs.corrections)]
    if (winner := choose(result.corrections, len(truths))) is not None:
        correction, result.chosen = outputs.corrections[winner.name], winner.name
        result.best = correction.make(padding=outputs.model.padding)
        result.code = outputs.model.attaching.format(layer=correction.code())
    result.verdicts.append(_advice(result, winner, light))
    return result


def compare(truths: list[Any], found: dict[str, list[Any]]) -> dict[str, Trial]:
    """Each trial against ``NOTHING``, on the same resamples."""
    weights = resamples(len(truths))
    return paired({name: score(truths, outputs, weights) for name, outputs in found.items()})


def paired(scores: dict[str, np.ndarray]) -> dict[str, Trial]:
    """Trials from their scores on the images, and then on each resample."""
    compared = {}
    for name, values in scores.items():
        gains = values - scores[NOTHING]
        low, high = np.percentile(gains[1:], _INTERVAL).tolist()
        compared[name] = Trial(name, float(values[0]), float(gains[0]), (low, high))
    return compared


def choose(corrections: list[Trial], images: int) -> Trial | None:
    """The best of those whose gain is clear of the noise."""
    clear = [x for x in corrections if x.interval[0] > 0 and x.gain >= _LEAST_GAIN]
    return max(clear, key=lambda x: x.gain, default=None) if images >= _LEAST_IMAGES else None


def _check_labels(truths: list[Objects], confident: list[Objects], classes: Classes) -> None:
    """Refuse labels with no object, or with numbers that are not the model's."""
    if not any((~truth.values).any() for truth in truths):
        raise ValueError("the labels of these images hold no object to score")
    pairs: Counter[tuple[int, int]] = Counter()
    for truth, found in zip(truths, confident, strict=True):
        ours, theirs = np.nonzero((overlaps(found, truth) >= 0.5) & ~truth.values)
        pairs.update(zip(truth.labels[theirs].tolist(), found.labels[ours].tolist(), strict=True))
    agreeing = sum(count for (wanted, given), count in pairs.items() if wanted == given)
    if not classes.names and pairs.total() >= _LEAST_PAIRS and agreeing < 0.02 * pairs.total():
        (wanted, given), _ = pairs.most_common(1)[0]
        raise ValueError(
            f"the model finds the objects, but under other numbers: for the labels' class {wanted} "
            f"it gives {given}. Give its names in its own order, with classes= (--classes)"
        )


def _is_sensitive(changed: list[Trial]) -> list[Trial]:
    own = changed[0].score
    return [x for x in changed if x.score < _SENSITIVE * own and x.interval[1] < 0]


def _sensitivity(changed: list[Trial], measure: str) -> str:
    own, worst = changed[0].score, min(changed[1:], key=lambda x: x.score)
    if own < _LEAST_GAIN:
        return (
            f"The model's {measure} is only {own:.1f}, so there is nothing for a light to change."
        )
    fall = f"its {measure} goes from {own:.1f} to {worst.score:.1f} under {worst.name} light"
    if harmful := _is_sensitive(changed):
        return f"The model is sensitive to {', '.join(x.name for x in harmful)} light: {fall}."
    return f"No change of light clearly costs the model a fifth of its score; at worst {fall}."


def _without_labels(light: Comparison) -> str:
    said = "Labels are needed to choose a correction, since one can harm; 60 images are enough."
    return said + (" With or without one, train for these lights." if light.differs else "")


def _advice(result: Judgement, winner: Trial | None, light: Comparison) -> str:
    count, training = len(result.outputs.truths), result.outputs.model.training
    if winner is not None:
        low, high = winner.interval
        said = f"Use {winner.name}: it gains {winner.gain:.1f} points ({low:.1f} to {high:.1f})."
    elif count < _LEAST_IMAGES:
        said = f"{count} labelled images are too few to choose a correction; 60 are enough."
    else:
        said = "Add no correction: none gains clearly."
    if light.training is None:
        said += " To try colour transfer too, give the training images as the reference."
    if light.differs:
        return f"{said} Training again is the better cure, best with some of these images labelled."
    if winner is not None:
        return f"{said} Training again is the better cure, and holds in other light: {training}."
    if _is_sensitive(result.sensitivity):
        return f"{said} If the light may change, {training}."
    return said
