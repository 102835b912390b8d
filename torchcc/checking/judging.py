"""From a model's outputs to its sensitivity, and to the correction that helps it, if one does."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchcc.checking import trials
from torchcc.checking.labels import Classes, Objects, Truth
from torchcc.checking.models import Model
from torchcc.checking.scores import OVERLAP, count_objects, deciding, overlaps, resamples, score
from torchcc.checking.trials import NOTHING
from torchcc.transfer.statistics import ColorStatistics

_BATCH = 4
_INTERVAL = (2.5, 97.5)
_LEAST_GAIN = 1.0  # points; a smaller one is not worth a layer
LEAST_IMAGES = 10  # resampling fewer says little about the noise
_NEAR_ZERO = 5.0  # points
_CONFIDENT = 0.5  # of the highest score, since models differ in how sure they sound
_LEAST_PAIRS = 20

_WRONG_INPUT = "the model has no trained weights, or needs its images as BGR or in another range"
_OTHER_ORDER = "the labels and the model have their classes in different orders"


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


@dataclass
class ClassScore:
    """The AP50 of one class.

    Attributes:
        name: The class.
        objects: How many the labels have.
        score: In percent.
        reference: The same on the reference, if that has labels and such objects.
        decides: Whether it counts in the model's score. One with under ten objects does not.
    """

    name: str
    objects: int
    score: float
    reference: float | None
    decides: bool


class Outputs:
    """What the model gives for each image: as it is, under each change and behind each layer."""

    def __init__(self, model: Model, known: ColorStatistics | None, classes: Classes) -> None:
        self.model, self.classes = model, classes
        self.changes, self.corrections = trials.changes(), trials.corrections(known)
        self.steps: dict[str, Callable[[Tensor], Tensor]] = {NOTHING: nn.Identity(), **self.changes}
        self.truths: list[Any] = []
        self.found: dict[str, list[Any]] = {}
        self.at_home: list[tuple[Any, Any]] = []  # the reference's truths, with their outputs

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

    def run(self, image: Tensor, truth: Truth) -> Truth:
        """The output for an image as it is, which is not kept."""
        (output,) = self.model([image])
        self._check_kind(truth, output)
        return output

    @property
    def least_score(self) -> float:
        """That of a confident detection."""
        found = [x for x in self.found[NOTHING] if isinstance(x, Objects)]
        return _CONFIDENT * max((x.scores.max(initial=0.0) for x in found), default=0.0)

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
    """The ``winner`` is the ``best`` layer's trial, and ``code`` attaches it.

    ``at_home`` is the score on the reference. ``causes`` may be why a model scores near 0.
    """

    outputs: Outputs
    measure: str
    sensitivity: list[Trial] = field(default_factory=list)
    corrections: list[Trial] = field(default_factory=list)
    classes: list[ClassScore] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)
    at_home: Trial | None = None
    winner: Trial | None = None
    best: nn.Module | None = None
    code: str | None = None

    @property
    def loss(self) -> float | None:
        """The points that the model loses at the site, if that is known and clear of the noise."""
        return self.at_home.gain if self.at_home and choose([self.at_home], LEAST_IMAGES) else None


def judge(outputs: Outputs) -> Judgement:
    is_labelled, own = outputs.truths[0] is not None, outputs.found[NOTHING]
    detects = isinstance(own[0], Objects)
    result = Judgement(outputs, ("AP50" if detects else "accuracy") if is_labelled else "agreement")
    truths = outputs.truths if is_labelled else own
    if detects:
        confident = [x.where(x.scores >= outputs.least_score) for x in own]
        truths = truths if is_labelled else confident
        if not count_objects(truths):
            if is_labelled:
                raise ValueError("the labels of these images hold no object to score")
            result.causes = [_WRONG_INPUT, "the images hold nothing that it knows"]
            return result
    scored = compare(truths, outputs.found)
    result.sensitivity = [scored[name] for name in (NOTHING, *outputs.changes)]
    if not is_labelled:
        return result
    result.corrections = [scored[name] for name in (NOTHING, *outputs.corrections)]
    result.at_home = _at_home(outputs)
    causes = (
        _causes(truths, confident, outputs.classes) if detects else [_OTHER_ORDER, _WRONG_INPUT]
    )
    result.classes = _class_scores(outputs) if detects else []
    # A correction that lifts such a score proves the labels right, and the light at fault.
    if max(trial.score for trial in result.corrections) < _NEAR_ZERO:
        result.causes = causes
    elif (winner := choose(result.corrections, len(truths))) is not None:
        correction, result.winner = outputs.corrections[winner.name], winner
        result.best = correction.make(padding=outputs.model.padding)
        result.code = outputs.model.line_for(correction.code())
    return result


def _at_home(outputs: Outputs) -> Trial | None:
    """The score on the reference, whose gain is over the site's, on the classes that both have."""
    if not outputs.at_home:
        return None
    sets, classes = (
        [(outputs.truths, outputs.found[NOTHING]), zip(*outputs.at_home, strict=True)],
        None,
    )
    if isinstance(outputs.truths[0], Objects):
        there = count_objects([truth for truth, _ in outputs.at_home])
        if not (classes := [label for label in deciding(outputs.truths) if label in there]):
            return None
    here, home = (
        score(truths, found, resamples(len(truths), seed=seed), classes)
        for seed, (truths, found) in enumerate(sets)
    )
    return paired({NOTHING: here, "reference": home})["reference"]


def _class_scores(outputs: Outputs) -> list[ClassScore]:
    def of_class(label: int, truths: Any, found: Any) -> float:
        return float(score(truths, found, np.ones((1, len(truths))), [label])[0])

    there, decide = count_objects([truth for truth, _ in outputs.at_home]), deciding(outputs.truths)
    return [
        ClassScore(
            outputs.classes.name(label),
            count,
            of_class(label, outputs.truths, outputs.found[NOTHING]),
            of_class(label, *zip(*outputs.at_home, strict=True)) if label in there else None,
            label in decide,
        )
        for label, count in count_objects(outputs.truths).most_common()
    ]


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
    return max(clear, key=lambda x: x.gain, default=None) if images >= LEAST_IMAGES else None


def _causes(truths: list[Objects], confident: list[Objects], classes: Classes) -> list[str]:
    """Why a detector would score near 0, the likeliest first. Other class numbers are refused."""
    pairs: Counter[tuple[int, int]] = Counter()
    for truth, found in zip(truths, confident, strict=True):
        ours, theirs = np.nonzero((overlaps(found, truth) >= OVERLAP) & ~truth.crowds)
        pairs.update(zip(truth.labels[theirs].tolist(), found.labels[ours].tolist(), strict=True))
    agreeing = sum(count for (wanted, given), count in pairs.items() if wanted == given)
    if pairs.total() >= _LEAST_PAIRS and agreeing < 0.02 * pairs.total():
        (wanted, given), _ = pairs.most_common(1)[0]
        if not classes.names:
            raise ValueError(
                f"the model finds the objects, but under other numbers: for the labels' class "
                f"{wanted} it gives {given}. Give its names in its own order, with classes= "
                "(--classes)"
            )
        found_as = f"where they say {classes.name(wanted)}, it finds {classes.name(given)}"
        return [f"{_OTHER_ORDER}: {found_as}"]
    causes = [
        "the labels are for other pictures, or their boxes are in another format",
        "the model's boxes are not left, top, right and bottom, in the image's pixels",
        _OTHER_ORDER,
    ]
    finds = any(len(x.labels) for x in confident)
    return (
        [*causes, _WRONG_INPUT] if finds else [_WRONG_INPUT, "the images are too far from its own"]
    )
