"""From a RAW file's sensor values to a picture."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchcc.colorimetry.adaptation import adapt, unit_whites
from torchcc.core.algebra import inverse, matmul, matvec
from torchcc.core.demosaic import Demosaic
from torchcc.core.encoding import from_float, to_float
from torchcc.core.pixels import map_linear, mix
from torchcc.core.sampling import sample
from torchcc.core.sampling.grid import power_mean
from torchcc.core.spaces import SPACES, ColorSpace, conversion
from torchcc.core.tensors import constant
from torchcc.io import exif
from torchcc.io.image import SRGB, ImageFile, shown_space, thin

# Automatic exposure puts this share of the pixels below this level, by at most four stops.
_QUANTILE, _LEVEL, _MAX_GAIN = 0.995, 0.9, 16.0
# LibRaw's clipping level is too high for some cameras; a maximum above this is taken for it.
_NEARLY_CLIPPED = 0.75
_SAMPLE = 512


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
        few = to_float(thin(pixels, _SAMPLE)).minimum(ceiling)
        bright = float(mix(few, matrix).amax(0).quantile(_QUANTILE))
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
        light = power_mean(*sample(image.pixels, space), 6.0)  # shades of gray
    gains = adapt(*unit_whites(light, None, space), space, "diagonal")
    matrix = matmul(constant(conversion(space, output_space), gains), gains)
    return ImageFile(develop(image.pixels, matrix, output_space)[0], output_space)


def demosaic(image: ImageFile, layer: Demosaic) -> ImageFile:
    """A file's Bayer frame, whose pattern is that of the stored grid, as RAW values."""
    orientation = image.metadata.orientation
    stored = torch.from_numpy(exif.turn(image.pixels[0].numpy(), orientation, back=True).copy())
    rgb = from_float(layer(stored[None]), torch.uint16).movedim(0, -1).numpy()
    pixels = torch.from_numpy(exif.turn(rgb, orientation).transpose(2, 0, 1).copy())
    metadata = replace(image.metadata, mode="rgb", profile=None, mosaic=True)
    return replace(image, pixels=pixels, space=SPACES["camera"], metadata=metadata)
