"""White balance of an image file, with what the manifest records about it."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchcc.balance.adaptations import TONE
from torchcc.balance.white_balance import LINEAR_MODEL, WhiteBalance
from torchcc.colorimetry.chromaticity import to_xyz, xyz_to_xy
from torchcc.colorimetry.temperature import reported_temperature
from torchcc.core.checks import check_choice, check_number
from torchcc.core.choices import BalanceAdaptation
from torchcc.core.encoding import from_float, to_float
from torchcc.core.pixels import apply_matrix
from torchcc.core.spaces import ColorSpace, get_space
from torchcc.core.tensors import Values
from torchcc.dataset import manifest
from torchcc.dataset.operations.base import Corrected, checksum
from torchcc.estimators.base import Estimator
from torchcc.estimators.learned.photo import Photo
from torchcc.estimators.registry import get_estimator
from torchcc.io.develop import develop
from torchcc.io.image import SRGB, ImageFile, can_clip, is_raw, shown_space, thin, weights_of
from torchcc.metrics import angular_error

_WITNESSES = ("gray-world", "white-patch", "gray-edge")
_HALF_AGREEMENT = 5.0  # degrees
_LEAST_CHANNEL = 0.02  # of the greatest; a sensor's filters overlap more than this

Measured = tuple[float, ...]  # red, green, blue and the confidence


@dataclass(frozen=True)
class Balance:
    """The options of ``torchcc balance`` as an operation."""

    estimator: str = "auto"
    weights: Path | None = None
    illuminant: tuple[float, float, float] | None = None
    temperature: float | None = None
    tint: float | None = None
    as_shot: bool = False
    adaptation: BalanceAdaptation | None = None  # as in WhiteBalance, it follows the estimator
    strength: float = 1.0
    output_space: str | None = None
    exposure: float | None = None
    # In place of the image's own light and confidence. It is no option, so not in the identity.
    pooled: Measured | None = field(default=None, repr=False)

    def check(self) -> None:
        """Refuse options that no image could use, before any is read."""
        if self.illuminant and not all(0 < value < float("inf") for value in self.illuminant):
            raise ValueError(f"--illuminant must be three positive numbers; got {self.illuminant}")
        if self.output_space is not None:
            check_choice(
                "--output-space", self.output_space, ("srgb", "linear", "display-p3", "xyz")
            )
        check_number("--exposure, in stops,", self.exposure or 0, -10, 10)
        self._layer(SRGB, SRGB, self.illuminant or (1.0, 1.0, 1.0), self.adaptation)
        try:
            _estimator(self.estimator, self.weights, SRGB)
        except ValueError:  # it may be one for sensors only
            _estimator(self.estimator, self.weights, replace(SRGB, encoded=False, is_camera=True))

    def identity(self) -> object:
        # Weights for a camera's own values may refuse sRGB; none of them are photo's.
        with contextlib.suppress(ValueError):
            if photo := self._photo(SRGB):
                weights = photo.weights.detach().numpy().tobytes()
                return replace(self, weights=None), checksum(weights)
        return identity_without_photo(self, self.estimator)

    def __call__(self, image: ImageFile) -> Corrected:
        raw, space = is_raw(image), image.space
        output = get_space(self.output_space or (SRGB if raw else space))
        light, cells = self.measure(image)
        adaptation: BalanceAdaptation | None = self.adaptation or (
            "tone" if self._photo(space) else None
        )
        if raw and adaptation in (LINEAR_MODEL, TONE):
            raise ValueError(
                f"{adaptation} needs a developed picture; choose another --adaptation for RAW"
            )
        working = shown_space(space) if raw and light is not None else space
        layer = self._layer(working, output, light, adaptation, keep_white=can_clip(image))
        gains = self._layer(working, output, light, "diagonal") if adaptation == TONE else layer
        light, (matrix, offset) = layer.estimate(image.pixels), gains.affine()
        cells |= describe_light(light, space)
        if adaptation == LINEAR_MODEL:
            cells |= manifest.numbers(manifest.OFFSET, offset)
        elif adaptation == TONE:  # no matrix equals it, so the row has the channel gains
            cells["note"] = "tone adaptation"

        gain = 2 ** (self.exposure or 0.0) * torch.eye(3)

        def apply(pixels: Tensor) -> Tensor:
            # Eight bits are too few to pass from one curve to another.
            pixels = pixels if output.encoded == space.encoded else to_float(pixels)
            if not self.exposure:
                return layer(pixels)
            return from_float(
                apply_matrix(layer(to_float(pixels)), gain, space=output), pixels.dtype
            )

        if raw:
            pixels, matrix = develop(image.pixels, matrix, output, self.exposure)
        else:
            pixels, matrix = apply(image.pixels), gain @ matrix
        cells |= manifest.numbers(manifest.MATRIX, matrix)
        return Corrected(pixels, output, cells, apply)

    def layer_for(self, space: ColorSpace) -> WhiteBalance:
        """These options as a layer that finds each image's light itself."""
        if self._is_light_known:
            return self._layer(space, space, self.illuminant, self.adaptation, keep_white=True)
        estimator = _estimator(self.estimator, self.weights, space)
        options: Any = {"adaptation": self.adaptation, "strength": self.strength}
        return WhiteBalance(estimator, space=space, keep_white=True, **options)

    @property
    def _is_light_known(self) -> bool:
        return self.as_shot or (self.illuminant, self.temperature, self.tint) != (None, None, None)

    def _photo(self, space: ColorSpace) -> Photo | None:
        """The estimator that images in ``space`` get, if it is the one for photographs."""
        found = None if self._is_light_known else _estimator(self.estimator, self.weights, space)
        return found if isinstance(found, Photo) else None

    def _layer(
        self,
        space: ColorSpace,
        output: ColorSpace,
        light: Values | None,
        adaptation: BalanceAdaptation | None,
        keep_white: bool = False,
    ) -> WhiteBalance:
        by_temperature = self.temperature is not None or self.tint is not None
        return WhiteBalance(
            space=space,
            output_space=output,
            adaptation=adaptation,
            strength=self.strength,
            illuminant=None if by_temperature else light,
            temperature=self.temperature,
            tint=self.tint,
            keep_white=keep_white,
        )

    def measure(self, image: ImageFile) -> tuple[Values | None, manifest.Row]:
        """The light, unless a temperature gives it, and the cells about confidence."""
        if self.pooled is not None:
            cells = {"confidence": f"{self.pooled[3]:.3f}", "confidence_from": "folder"}
            return self.pooled[:3], cells
        if self.as_shot:
            if image.as_shot is None:
                raise ValueError("it records no as-shot light, as only RAW can; omit --as-shot")
            return image.as_shot, {}
        if self._is_light_known:
            return self.illuminant, {}
        estimator = _estimator(self.estimator, self.weights, image.space)
        light, confidence = estimator.estimate(image.pixels, weights_of(image))
        if image.as_shot is not None and light.min() < _LEAST_CHANNEL * light.max():
            note = "no real light has the estimated colour, so the as-shot light was used"
            return image.as_shot, {"confidence": "0.000", "note": note}
        source = "agreement" if confidence is None else "estimator"
        confidence = agreement(image, light) if confidence is None else confidence
        return light, {"confidence": f"{confidence:.3f}", "confidence_from": source}


def identity_without_photo(balance: Balance, estimator: str) -> object:
    """The identity of these options with ``estimator``, where that is not ``photo``."""
    options = replace(balance, estimator=estimator, adaptation=balance.adaptation or "diagonal")
    return replace(options, weights=None), balance.weights and checksum(balance.weights)


def agreement(image: ImageFile, light: Tensor) -> Tensor:
    """A confidence for estimators that have none: how near three simple methods come to it."""
    pixels, mask = thin(image.pixels, 256), weights_of(image)
    mask = None if mask is None else thin(mask, 256)
    others = torch.stack([_estimator(name, None, image.space)(pixels, mask) for name in _WITNESSES])
    return _HALF_AGREEMENT / (_HALF_AGREEMENT + angular_error(others, light).mean())


@functools.lru_cache(maxsize=32)
def _estimator(name: str, weights: Path | None, space: ColorSpace) -> Estimator:
    if weights is None:
        return get_estimator(name, space=space).eval()
    try:
        return get_estimator(name, space=space, weights=weights).eval()
    except TypeError as error:
        if "weights" not in str(error):
            raise
        raise ValueError(f"the estimator {name!r} takes no --weights; name a trained one") from None


def describe_light(light: Tensor, space: ColorSpace) -> manifest.Row:
    """A light's cells of the manifest."""
    cells = manifest.numbers(manifest.LIGHT, light)
    if space.to_xyz:
        xy = xyz_to_xy(to_xyz(light, space))
        temperature, tint = reported_temperature(xy)
        cells |= {"x": f"{xy[0]:.5f}", "y": f"{xy[1]:.5f}"}
        if temperature is not None:
            cells |= {"temperature": f"{temperature:.0f}", "tint": f"{tint:.4f}"}
    return cells
