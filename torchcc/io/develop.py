"""From a RAW file's sensor values to a picture, and from any image to 8-bit sRGB."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcc.colorimetry.adaptation import adapt, unit_whites
from torchcc.core.algebra import inverse, matmul, matvec
from torchcc.core.choices import MAX_PIXELS
from torchcc.core.demosaic import Demosaic
from torchcc.core.encoding import from_float, to_float
from torchcc.core.images import missing_bits
from torchcc.core.pixels import convert, map_linear, mix
from torchcc.core.sampling import sample
from torchcc.core.sampling.means import power_mean
from torchcc.core.spaces import SPACES, ColorSpace, conversion
from torchcc.core.tensors import constant
from torchcc.io import exif
from torchcc.io.image import ImageFile
from torchcc.io.reading import Source, read_image

SRGB = SPACES["srgb"]

# Automatic exposure puts this share of the pixels below this level, by at most four stops.
_QUANTILE, _LEVEL, _MAX_GAIN = 0.995, 0.9, 16.0
# LibRaw's clipping level is too high for some cameras; a maximum above this is taken for it.
_NEARLY_CLIPPED = 0.75
_SAMPLE = 512


def is_raw(image: ImageFile) -> bool:
    """Whether an image holds a sensor's values: from a RAW file, or a Bayer frame."""
    return image.metadata.format == "raw" or image.metadata.mosaic


def can_clip(image: ImageFile) -> bool:
    """Whether a pixel at white is a blown one; linear float files have no such ceiling."""
    return image.space.encoded or not image.metadata.dtype.is_floating_point


def shown_space(space: ColorSpace) -> ColorSpace:
    """``space``, with sRGB's primaries standing in for unknown ones."""
    return space if space.to_xyz else replace(space, to_xyz=SRGB.to_xyz)


def weights_of(image: ImageFile) -> Tensor | None:
    """The mask that keeps transparent pixels and a map's holes out of a measurement."""
    alpha = None if image.alpha is None else to_float(image.alpha)
    if image.holes is None:
        return alpha
    valid = (~image.holes.any(0)).float()
    return valid if alpha is None else alpha * valid


def with_tame_holes(image: ImageFile) -> ImageFile:
    """The image with a nodata value such as -9999 or NaN as black. The writer puts it back."""
    is_wild = image.holes is not None and not 0 <= (image.metadata.nodata or 0) <= 1
    if image.holes is None or not (is_wild and image.pixels.is_floating_point()):
        return image
    return replace(image, pixels=image.pixels.masked_fill(image.holes, 0.0))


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


def check_depth(image: ImageFile) -> None:
    """Refuse a 16-bit file that plainly holds fewer bits."""
    is_deep = image.pixels.dtype == image.metadata.dtype == torch.uint16 and not is_raw(image)
    if is_deep and (found := missing_bits(image.pixels, image.space.encoded)):
        raise ValueError(
            f"this 16-bit file seems to hold {found}. Say what its white is, with --white or "
            "white= of read_image; if it is only dark, that is 65535"
        )


def bayer_hint(image: ImageFile) -> str:
    """Neighbours in a Bayer frame differ more than pixels that are two apart."""
    values = image.pixels[0, :: 2 * (len(image.pixels[0]) // 128) + 1].numpy().astype(float)
    near, far = (abs(values[:, apart:] - values[:, :-apart]).sum() for apart in (1, 2))
    is_mosaic = image.metadata.mode == "gray" and near > 1.5 * far
    return ", but looks like a Bayer frame: see --bayer" if is_mosaic else ""


def preview(image: ImageFile, size: int) -> Tensor:
    """:func:`to_rgb`, with at most ``size`` pixels on a side."""
    return to_rgb(replace(image, pixels=thin(image.pixels, size)))


def to_rgb(image: ImageFile) -> Tensor:
    """Any image as uint8 sRGB; RAW is shown as shot."""
    image = as_shot(image) if is_raw(image) else image
    if image.space == SRGB and image.pixels.dtype == torch.uint8:
        return image.pixels
    return from_float(convert(to_float(image.pixels), shown_space(image.space), SRGB), torch.uint8)


def read_rgb(path: Source, *, max_pixels: int = MAX_PIXELS) -> Tensor:
    """Read any file that :func:`read_image` does, as a model takes it: uint8 sRGB ``(3, H, W)``.

    It is upright, other colour spaces are converted, and alpha is left out. RAW is developed as by
    ``torchcc balance --as-shot``, or with an estimated light if the file records none.

    Example:
        >>> import tempfile
        >>> from torchcc.io import write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/a.tif", torch.full((3, 1, 1), 0.18), space="linear")
        ...     read_rgb(f"{folder}/a.tif").flatten()
        tensor([118, 118, 118], dtype=torch.uint8)
    """
    check_depth(image := read_image(path, max_pixels=max_pixels))
    return to_rgb(with_tame_holes(image))
