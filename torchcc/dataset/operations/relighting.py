"""``NormalizeLight`` or ``RestoreLight``, applied to an image file."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from torch import Tensor

from torchcc.balance.normalize_light import normalize_light
from torchcc.balance.restore_light import RestoreLight
from torchcc.core.encoding import to_float
from torchcc.core.pixels import convert
from torchcc.dataset import manifest
from torchcc.dataset.operations.base import Corrected
from torchcc.io.develop import as_shot
from torchcc.io.image import SRGB, ImageFile, is_raw, shown_space, weights_of
from torchcc.io.scan import real

_NOTE = "normalized light"


class Relight:
    """An operation that changes the level of the light too, and so also serves gray pictures."""

    def check(self) -> None:
        """Refuse options that no image could use."""


@dataclass(frozen=True)
class Normalize(Relight):
    """``torchcc balance --normalize-light`` as an operation.

    Every result is sRGB: it is for a model, whose loader would ignore a profile.
    """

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
        return Corrected(pixels, SRGB, {"note": _NOTE}, apply)


@dataclass(frozen=True)
class Restore(Relight):
    """``torchcc balance --restore-light`` as an operation."""

    strength: float = 1.0

    def check(self) -> None:
        RestoreLight(self.strength)

    def identity(self) -> object:
        return "restore-light", self.strength

    def __call__(self, image: ImageFile) -> Corrected:
        shown = as_shot(image) if is_raw(image) else image
        layer = RestoreLight(self.strength, space=shown.space)
        pixels = layer(shown.pixels, mask=weights_of(image))
        return Corrected(pixels, shown.space, {"note": "restored light"}, layer)


def refuse_normalized(images: Iterable[Path]) -> None:
    """Refuse any that a manifest in a folder above lists as normalized already."""

    @functools.lru_cache(maxsize=256)
    def listed(folder: Path) -> set[Path]:
        with contextlib.suppress(OSError, ValueError):  # it is unreadable, or not ours
            rows = manifest.read_rows(folder)
            return {
                manifest.output_of(row, folder) for row in rows if row["note"].startswith(_NOTE)
            }
        return set()

    for image in images:
        path = Path(real(image))
        if any(path in listed(folder) for folder in path.parents):
            raise ValueError(
                f"{image} is normalized already, and a model would never get pictures that were "
                "normalized twice; start from the originals"
            )
