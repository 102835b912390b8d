"""A saved chart correction, applied to an image file."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from torchcc.chart.correction import ColorCorrection
from torchcc.core.algebra import inverse, matvec
from torchcc.core.encoding import to_linear
from torchcc.core.pixels import map_linear
from torchcc.core.spaces import ColorSpace
from torchcc.dataset import manifest
from torchcc.dataset.operations.balancing import describe_light
from torchcc.dataset.operations.base import Corrected, checksum
from torchcc.io.develop import can_clip, highlight_ceiling, is_raw
from torchcc.io.image import ImageFile

_NEWTON_STEPS, _NUDGE = 8, 1e-4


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
        layer = ColorCorrection.load(self.path, keep_white=can_clip(image)).for_space(image.space)
        neutral, slope = _neutral(self.path, self.identity(), image.space)
        pixels = image.pixels
        if is_raw(image):
            ceiling = highlight_ceiling(pixels, neutral)
            pixels = map_linear(pixels, lambda linear, _: linear.minimum(ceiling), image.space)
        cells = describe_light(neutral / neutral.norm(), image.space)
        if layer.degree == 1:
            cells |= manifest.numbers(manifest.MATRIX, slope)
        return Corrected(layer(pixels), layer.output_space, cells, layer)


@functools.lru_cache(maxsize=8)
def _neutral(path: Path, version: object, space: ColorSpace) -> tuple[Tensor, Tensor]:
    """The linear colour that the correction turns white, and the correction's matrix there."""
    layer = ColorCorrection.load(path, clip=False).for_space(replace(space, encoded=False)).double()
    white = torch.tensor(layer.output_space.white, dtype=torch.float64)
    color = torch.tensor(space.white, dtype=torch.float64)
    for _ in range(_NEWTON_STEPS):
        probes = torch.cat([color[:, None], color[:, None] + _NUDGE * torch.eye(3)], -1)
        seen = to_linear(layer(probes[:, None]), layer.output_space)[:, 0]
        slope = (seen[:, 1:] - seen[:, :1]) / (probes[0, 1] - color[0])
        # Roots of products scale as the values do, so the slope alone gives the next guess.
        color = matvec(inverse(slope), white).clamp(min=1e-3)
    return color.float(), slope.float()
