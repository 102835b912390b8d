"""Comparing the light of two sets of images, with no model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchcc.augment import measures as of_light
from torchcc.augment.base import Params
from torchcc.augment.measures import MEASURES, SIDE
from torchcc.augment.random_light import RandomLight
from torchcc.core.encoding import from_float, to_float
from torchcc.transfer.statistics import ColorStatistics

_UNEVENNESS = list(MEASURES).index("unevenness")

_DRAWS = 1024
_USUAL, _DRAWN = (2.5, 97.5), (0.5, 99.5)  # percentiles of the training images, and of their draws
_MARGIN = 0.25  # stops around either range, since a smaller difference is harmless
_GRAY = 0.01  # of its level: the most that the channels of a gray picture differ
_MOST_OUTSIDE = 0.5
_FEW_OUTSIDE = 0.25  # with five measures, up to this share lies outside by chance


def measure(samples: Tensor) -> np.ndarray:
    """The ``MEASURES`` of each sample, and last whether it is gray, as from an infrared camera."""
    is_gray = (samples.amax(1) - samples.amin(1)).mean((1, 2)) < _GRAY * samples.mean((1, 2, 3))
    return np.column_stack([of_light.measure(samples).numpy(), is_gray.numpy()])


@dataclass
class Light:
    """The light of a set of images.

    Attributes:
        name: The subfolder, or ``"all"``.
        images: How many were measured.
        medians: Of each measure, in stops; None where statistics cannot tell it.
        outside: The share of images beyond the training images' usual range in any measure.
        covered: The share within the range that ``RandomLight()`` gives the training images.
    """

    name: str
    images: int | None
    medians: dict[str, float | None]
    outside: float | None = None
    covered: float | None = None


def _describe(name: str, measures: np.ndarray, count: int | None = None) -> Light:
    medians = [None if np.isnan(x) else round(float(x), 3) for x in np.median(measures, 0)]
    return Light(name, count, dict(zip(MEASURES, medians[:-1], strict=True)))


class _Training:
    """The range of light in the training images, as they are and under ``RandomLight()``.

    Statistics hold no unevenness. If they are pooled, the ``new`` images lend them their spread.
    """

    def __init__(self, given: Tensor | ColorStatistics, new: np.ndarray) -> None:
        generator = torch.Generator().manual_seed(0)
        samples = given if isinstance(given, Tensor) else _imitation(given, generator)
        repeated = from_float(samples[torch.arange(_DRAWS) % len(samples)], torch.uint8)
        self.measures, layer = measure(samples), RandomLight(generator=generator)
        # A sample's pixels were no neighbours, so nothing may mix them.
        draw = cast(Params, layer.draw(repeated))
        draw = {name: value for name, value in draw.items() if name not in ("blur", "compression")}
        drawn = measure(to_float(layer(repeated, params=draw)))
        if not isinstance(given, Tensor):
            self.measures[:, _UNEVENNESS] = drawn[:, _UNEVENNESS] = np.nan
            if len(samples) == 1:
                spread = new - np.median(new, 0)
                spread[:, -1] = 0
                self.measures = self.measures + spread
                drawn = drawn + spread[np.arange(_DRAWS) % len(spread)]
        margins = np.array([[-_MARGIN], [_MARGIN]])
        self.usual = np.percentile(self.measures, _USUAL, 0) + margins
        drawn = np.percentile(drawn, _DRAWN, 0) + margins
        self.drawn = np.stack([np.minimum(drawn, self.usual)[0], np.maximum(drawn, self.usual)[1]])
        count = len(samples) if isinstance(given, Tensor) else None
        self.light = _describe("training images", self.measures, count)

    def compare(self, name: str, measures: np.ndarray) -> Light:
        light = _describe(name, measures, len(measures))
        light.outside = float(_beyond(measures, self.usual).any(1).mean())
        light.covered = float(1 - _beyond(measures, self.drawn).any(1).mean())
        return light

    def verdict(self, measures: np.ndarray) -> str:
        """How far these images lie outside, in a sentence or two."""
        light, beyond = self.compare("", measures), _beyond(measures, self.usual)
        if beyond.any(1).mean() <= _FEW_OUTSIDE:
            return (
                f"The light is like that of the training images: {light.outside:.0%} lie outside."
            )
        ways = []
        for index, words in enumerate(MEASURES.values()):
            gaps = measures[beyond[:, index], index] - np.median(self.measures[:, index])
            for side, word in zip((gaps[gaps < 0], gaps[gaps > 0]), words, strict=True):
                if len(side):
                    way = f"{len(side) / len(measures):.0%} are {word}"
                    ways.append((len(side), f"{way}, by {abs(np.median(side)):.1f} stops"))
        if count := beyond[:, -1].sum():
            kind = "gray" if measures[beyond[:, -1], -1].any() else "in colour"
            ways.insert(0, (count, f"{count / len(measures):.0%} are {kind}"))
        ways.sort(key=lambda way: -way[0])
        told = "; ".join(way for count, way in ways[:3] if 3 * count >= ways[0][0])
        return (
            f"{light.outside:.0%} of the images lie outside the light of the training images: "
            f"{told}. RandomLight() covers {light.covered:.0%} of the images."
        )


class Comparison:
    """The light of each of some ``sets`` of measures, the first being of all the new images."""

    def __init__(self, sets: dict[str, np.ndarray], given: Tensor | ColorStatistics | None) -> None:
        self.measures = new = next(iter(sets.values()))
        self.training = None if given is None else _Training(given, new)
        if self.training is None:
            self.lights = [_describe(name, rows, len(rows)) for name, rows in sets.items()]
            self.verdict = "To compare the light, give the training images as the reference."
        else:
            self.lights = [self.training.compare(name, rows) for name, rows in sets.items()]
            self.verdict = self.training.verdict(new)
        apart = [x.name for x in self.lights[1:] if (x.outside or 0) > _MOST_OUTSIDE]
        if apart and len(apart) < len(self.lights) - 1:
            self.verdict += f" Most images lie outside in {', '.join(apart)}."

    @property
    def differs(self) -> bool:
        """Whether more images lie outside the training images' light than chance explains."""
        return (self.lights[0].outside or 0) > _FEW_OUTSIDE


def _beyond(measures: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return (measures < ends[0]) | (measures > ends[1])


def _imitation(statistics: ColorStatistics, generator: torch.Generator) -> Tensor:
    """For each set of pixels that was measured, a sample with its mean and covariance."""
    found = statistics.measures().flatten().each(lambda x: x[:_DRAWS].float().cpu())
    variances, axes = torch.linalg.eigh(found.covariance)
    noise = torch.randn(3, SIDE * SIDE // 2, generator=generator)
    pixels = axes * variances.clamp(min=0.0).sqrt()[:, None] @ torch.cat([noise, -noise], 1)
    return (found.mean[..., None] + pixels).unflatten(-1, (SIDE, SIDE))
