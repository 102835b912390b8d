"""``NormalizeLight``, applied to an image file."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchcc.balance.normalize_light import normalize_light
from torchcc.core.encoding import to_float
from torchcc.core.pixels import convert
from torchcc.dataset.operations.base import Corrected
from torchcc.io.develop import SRGB, as_shot, is_raw, shown_space, weights_of
from torchcc.io.image import ImageFile


@dataclass(frozen=True)
class Normalize:
    """``torchcc balance --normalize-light`` as an operation.

    Every result is sRGB: it is for a model, whose loader would ignore a profile.
    """

    def check(self) -> None:
        """It has no options to refuse."""

    def identity(self) -> object:
        return "normalize-light"

    def __call__(self, image: ImageFile) -> Corrected:
        shown = as_shot(image) if is_raw(image) else image

        def apply(pixels: Tensor, mask: Tensor | None = None) -> Tensor:
            if shown.space != SRGB:  # eight bits are too few to pass from one curve to another
                pixels = pixels if shown.space.encoded else to_float(pixels)
                pixels = convert(pixels, shown_space(shown.space), SRGB)
            return normalize_light(pixels, mask=mask)

        pixels = apply(shown.pixels, weights_of(image))
        return Corrected(pixels, SRGB, {"note": "normalized light"}, apply)
