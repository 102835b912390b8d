"""The estimator for finished photographs."""

from __future__ import annotations

from torch import Tensor

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.colorimetry.tone import check_photographic
from torchcc.core.algebra import matvec
from torchcc.core.pixels import mix
from torchcc.core.sampling import CLIP_LEVEL, Sample, sample
from torchcc.core.spaces import SPACES, ColorSpace, Space, conversion, get_space
from torchcc.core.tensors import beside, constant
from torchcc.estimators.base import Estimate
from torchcc.estimators.learned import photo_network
from torchcc.estimators.learned.trained import Trained
from torchcc.estimators.learned.weight_files import File

_SRGB = SPACES["linear"]


def photo(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    weights: File | None = None,
    clip_level: float | None = CLIP_LEVEL,
) -> Tensor:
    """The cast ``(..., 3)`` that a camera left in a finished photograph, as a network sees it.

    It is the linear colour that a middle gray has in the photograph, and exactly white for one
    that looks right. The network was trained for ``adaptation="tone"`` to remove it.

    Args:
        image: ``(..., 3, H, W)``, of any size, exposed as photographs are.
        space: ``"srgb"``, ``"display-p3"``, or ``"linear"`` for a decoded photograph.
        mask: A weight for each pixel.
        weights: A file from :func:`fit_estimator` or ``torchcc fit``. It is read at each call; the
            module from ``get_estimator`` reads it once, and can be compiled.
        clip_level: The stored value from which a pixel does not vote; None lets all.

    Example:
        >>> import torch
        >>> photo(torch.rand(1, 32, 32).expand(3, -1, -1))
        tensor([0.5774, 0.5774, 0.5774])
    """
    space = get_space(space)
    check_photographic("the estimator 'photo'", space)
    flat = Photo.shipped("photo") if weights is None else Photo.load(weights)
    return _estimate(image, space, mask, clip_level, flat).illuminant


def photo_samples(
    image: Tensor, space: ColorSpace, mask: Tensor | None, clip_level: float | None
) -> Sample:
    """Four samples in linear sRGB for each pixel of the thumbnail, in a batch of one dimension."""
    pixels, weight = sample(image, space, mask, 2 * photo_network.SIZE, clip_level, stretch=True)
    if space.to_xyz != _SRGB.to_xyz:  # measured from green, so that gray stays exactly gray
        green, matrix = pixels[..., 1:2, :, :], constant(conversion(space, _SRGB), pixels)
        pixels = (green + mix(pixels - green, matrix)).clamp(min=0.0)
    return Sample(pixels.reshape(-1, *pixels.shape[-3:]), weight.reshape(-1, *weight.shape[-3:]))


def from_srgb(light: Tensor, space: ColorSpace) -> Tensor:
    """A light in linear sRGB as a unit light in ``space``."""
    if space.to_xyz != _SRGB.to_xyz:
        green = light[..., 1:2]
        light = green + matvec(constant(conversion(_SRGB, space), light), light - green)
    return unit_light(light, space)


def _estimate(
    image: Tensor, space: ColorSpace, mask: Tensor | None, clip_level: float | None, flat: Tensor
) -> Estimate:
    samples, batch = photo_samples(image, space, mask, clip_level), image.shape[:-3]
    light, confidence = photo_network.light_from_samples(beside(flat, samples.pixels), samples)
    return Estimate(from_srgb(light, space).view(*batch, 3), confidence.view(batch))


class Photo(Trained, function=photo):
    """:func:`photo` as a module. Its confidence is the chance of an error under 3 degrees."""

    method, shapes = "photo", photo_network.SHAPES

    def __init__(
        self,
        *,
        space: Space = "srgb",
        weights: File | Tensor | None = None,
        clip_level: float | None = CLIP_LEVEL,
    ) -> None:
        check_photographic("the estimator 'photo'", get_space(space))
        super().__init__(space, clip_level, weights, "photo")

    def measure(self, image: Tensor, mask: Tensor | None) -> Estimate:
        return _estimate(image, self.space, mask, self.clip_level, self.weights)


Photo.preload("photo")
