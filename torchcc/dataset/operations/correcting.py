"""A chart's correction, saved or fitted on the spot, applied to an image file."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchcc.chart.colors import chart_colors
from torchcc.chart.correction import ColorCorrection
from torchcc.chart.finding import opencv_mcc
from torchcc.chart.fit import developed_space
from torchcc.chart.photographed import POOR_FIT, chart_in, fit_found
from torchcc.core.algebra import inverse, matvec
from torchcc.core.encoding import to_linear
from torchcc.core.pixels import map_linear
from torchcc.core.spaces import ColorSpace
from torchcc.dataset import manifest
from torchcc.dataset.operations.balancing import describe_light
from torchcc.dataset.operations.base import Corrected, checksum
from torchcc.io.develop import highlight_ceiling
from torchcc.io.image import ImageFile, can_clip, is_raw

_NEWTON_STEPS, _NUDGE = 8, 1e-4
_POOR_FIT = "its chart fits too poorly to trust; look at it with torchcc chart"


@dataclass(frozen=True)
class Correct:
    """``torchcc balance --correction`` as an operation."""

    path: Path

    def check(self) -> None:
        """Refuse a file that holds no correction, before any image is read."""
        ColorCorrection.load(self.path)

    def identity(self) -> object:
        return checksum(self.path)

    def __call__(self, image: ImageFile) -> Corrected:
        return _corrected(image, ColorCorrection.load(self.path).for_space(image.space))


@dataclass(frozen=True)
class CorrectByChart:
    """``torchcc balance --chart`` as an operation: each image is fitted to its own ColorChecker."""

    trust_space: bool = False

    def check(self) -> None:
        """Refuse to begin without OpenCV."""
        opencv_mcc()

    def identity(self) -> object:
        return "chart"

    def __call__(self, image: ImageFile) -> Corrected:
        try:
            found = chart_in(image)
        except ValueError:
            raise ValueError(
                "found no ColorChecker in it; correct it with --correction, or name it with --copy"
            ) from None
        wanted = chart_colors(space=developed_space(image.space))
        fitted = fit_found(found, wanted, trust_space=self.trust_space)
        result, gamma = _corrected(image, fitted.fit.correction), fitted.fit.correction.gamma
        note = f"held-out error {fitted.error:.2f} over {int(fitted.fit.used.sum())} patches"
        result.fields["note"] = note + ("" if gamma is None else f", gamma {gamma:.2f}")
        is_poor = fitted.lighting.irregular or fitted.error > POOR_FIT
        return result._replace(caution=_POOR_FIT if is_poor else "")


def _corrected(image: ImageFile, layer: ColorCorrection) -> Corrected:
    neutral, slope = _neutral(layer, image.space)
    layer.keep_white, pixels = can_clip(image), image.pixels
    if is_raw(image):
        ceiling = highlight_ceiling(pixels, neutral)
        pixels = map_linear(pixels, lambda linear, _: linear.minimum(ceiling), image.space)
    cells = describe_light(neutral / neutral.norm(), image.space)
    if layer.degree == 1 and layer.gamma is None:
        cells |= manifest.numbers(manifest.MATRIX, slope)
    return Corrected(layer(pixels), layer.output_space, cells, layer)


def _neutral(correction: ColorCorrection, space: ColorSpace) -> tuple[Tensor, Tensor]:
    """The linear colour that the correction turns white, and the correction's matrix there."""
    layer = correction.for_space(replace(space, encoded=False)).double()
    layer.clip = False
    white = torch.tensor(layer.output_space.white, dtype=torch.float64)
    color = torch.tensor(space.white, dtype=torch.float64)
    for _ in range(_NEWTON_STEPS):
        probes = torch.cat([color[:, None], color[:, None] + _NUDGE * torch.eye(3)], -1)
        seen = to_linear(layer(probes[:, None]), layer.output_space)[:, 0]
        slope = (seen[:, 1:] - seen[:, :1]) / (probes[0, 1] - color[0])
        color = (color + matvec(inverse(slope), white - seen[:, 0])).clamp(min=1e-3)
    return color.float(), slope.float()
