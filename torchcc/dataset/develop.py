"""From a RAW file's sensor values to a picture, and small sRGB views of any image."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.algebra import inverse, matvec
from torchcc.core.encoding import from_float, to_float
from torchcc.core.pixels import convert, map_linear, mix
from torchcc.core.spaces import SPACES, ColorSpace
from torchcc.io.image import ImageFile

SRGB = SPACES["srgb"]

# Automatic exposure puts this share of the pixels below this level, by at most four stops.
_QUANTILE, _LEVEL, _MAX_GAIN = 0.995, 0.9, 16.0
# LibRaw's clipping level is too high for some cameras; a maximum above this is taken for it.
_NEARLY_CLIPPED = 0.75
_SAMPLE = 512


def is_raw(image: ImageFile) -> bool:
    """Whether an image came from a camera's RAW file."""
    return image.metadata.format == "raw"


def can_clip(image: ImageFile) -> bool:
    """Whether a pixel at white is a blown one; linear float files have no such ceiling."""
    return image.space.encoded or not image.metadata.dtype.is_floating_point


def shown_space(space: ColorSpace) -> ColorSpace:
    """``space``, with sRGB's primaries standing in for unknown ones."""
    return space if space.to_xyz else replace(space, to_xyz=SRGB.to_xyz)


def weights_of(image: ImageFile) -> Tensor | None:
    """The mask that keeps transparent pixels, whose colour is arbitrary, out of a measurement."""
    return None if image.alpha is None else to_float(image.alpha)


def thin(pixels: Tensor, size: int) -> Tensor:
    """Every n-th row and column, so that neither side is over ``size``."""
    step = math.ceil(max(pixels.shape[-2:]) / size)
    return pixels[..., ::step, ::step].contiguous()


def highlight_ceiling(pixels: Tensor, neutral: Tensor) -> Tensor:
    """The brightest multiple ``(3, 1, 1)`` of ``neutral`` that a sensor can record.

    Green clips first, and white balance would leave such highlights magenta unless each channel
    is cut here beforehand.
    """
    brightest = float(to_float(thin(pixels, _SAMPLE)).max())
    level = brightest if brightest > _NEARLY_CLIPPED else 1.0
    return (level * neutral / neutral.max())[:, None, None]


def develop(
    pixels: Tensor, matrix: Tensor, output_space: ColorSpace, exposure: float | None = None
) -> tuple[Tensor, Tensor]:
    """Apply a matrix from sensor values to ``output_space``, with an exposure and clean highlights.

    Args:
        pixels: Linear sensor values ``(3, H, W)`` that clip at white.
        matrix: White balance and the conversion of primaries, at any scale.
        output_space: The space that the matrix leads to.
        exposure: Stops above the exposure at which the brightest neutral is white; None chooses.

    Returns:
        The picture, in the dtype of ``pixels``, and the matrix with the exposure in it.
    """
    linear = SPACES["linear"]
    neutral = matvec(inverse(matrix), torch.tensor(output_space.white)).clamp(min=1e-6)
    matrix = matrix * neutral.max()
    ceiling = highlight_ceiling(pixels, neutral)
    if exposure is None:
        sample = to_float(thin(pixels, _SAMPLE)).minimum(ceiling)
        bright = float(mix(sample, matrix).amax(0).quantile(_QUANTILE))
        gain = max(1 / float(ceiling.max()), _LEVEL / max(bright, _LEVEL / _MAX_GAIN))
    else:
        gain = 2.0**exposure
    matrix = matrix * gain
    picture = map_linear(pixels, lambda v, _: mix(v.minimum(ceiling), matrix), linear, output_space)
    return picture, matrix


def as_shot(image: ImageFile, output_space: ColorSpace = SRGB) -> ImageFile:
    """A RAW image developed for the camera's white balance, or else for an estimated one."""
    space = shown_space(image.space)
    light = image.as_shot
    if light is None:
        light = WhiteBalance("shades-of-gray", space=space).estimate(image.pixels)
    matrix = WhiteBalance(space=space, illuminant=light, output_space=output_space).matrix()
    return ImageFile(develop(image.pixels, matrix, output_space)[0], output_space)


def preview(image: ImageFile, size: int) -> Tensor:
    """A uint8 sRGB view of any image, at most ``size`` pixels on a side; RAW is shown as shot."""
    small = replace(image, pixels=thin(image.pixels, size))
    if is_raw(small):
        small = as_shot(small)
    return from_float(convert(to_float(small.pixels), shown_space(small.space), SRGB), torch.uint8)
