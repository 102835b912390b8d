"""What is known about an image file once it has been read."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcc.core.encoding import to_float
from torchcc.core.images import missing_bits
from torchcc.core.spaces import SPACES, ColorSpace
from torchcc.kernels.notices import TorchccWarning

QUALITY = 95  # of JPEG and WebP, where neither the caller nor the source gives one

Mode = Literal["rgb", "gray", "palette", "cmyk"]


class NotAPhotographError(ValueError):
    """The file is sound, but holds labels or measurements that have no colours to correct."""


class UnreadFormatError(ValueError):
    """The file may be sound, but nothing that is installed reads its format."""


class FileWarning(TorchccWarning):
    """The file was read, but something in it was not used."""


class TiffLayout(NamedTuple):
    """What a map's TIFF has beside plain strips of pixels."""

    tile: tuple[int, int] | None = None
    overviews: tuple[tuple[float, float], ...] = ()  # heights and widths, over the image's
    has_mask: bool = False  # its alpha came from a page of one bit a pixel


class JpegCoding(NamedTuple):
    """How a JPEG was compressed."""

    tables: tuple[tuple[int, ...], ...]  # of quantisation, luma's first
    subsampling: int  # Pillow's code
    progressive: bool
    size: int  # in bytes


@dataclass(frozen=True)
class Metadata:
    """How a file stored its pixels, and everything beside them that a rewritten file keeps."""

    format: str
    mode: Mode = "rgb"
    dtype: torch.dtype = torch.uint8
    frames: int = 1
    orientation: int = 1
    exif: bytes | None = None  # a TIFF structure, without JPEG's "Exif" prefix
    xmp: bytes | None = None
    profile: bytes | None = None  # ICC: embedded, or built from the file's other colour tags
    dpi: tuple[float, float] | None = None
    lossless: bool = False  # for WebP and JPEG 2000, which can be either
    blocks: tuple[tuple[bytes, bytes], ...] = ()  # chunks, segments or boxes, by their codes
    jpeg: JpegCoding | None = None
    cut_short: bool = False  # a JPEG that lacks its last bytes
    white: int | None = None  # the stored code of white, where a format lets it vary
    bands: int = 0  # how many channels are neither colour nor alpha
    bands_before_alpha: int = 0
    mosaic: bool = False  # a gray file that was read as a Bayer frame
    planar: bool = False  # a TIFF that stores one channel after another
    layout: TiffLayout = TiffLayout()  # noqa: RUF009
    nodata: float | None = None  # the stored value that marks a hole in a map
    trailer: bytes = b""  # whatever follows the image's end, such as a video
    container: bytes = b""  # a whole HEIC or AVIF file, if it holds more than its image
    thermal: bool = False  # its colours stand for temperatures, which it also holds
    remarks: tuple[str, ...] = ()  # on what the reader left unused

    @property
    def lossy(self) -> bool:
        """Whether writing the same pixels again would change them."""
        either = self.format in ("webp", "jp2", "j2k")
        return self.format in ("jpeg", "avif", "heic") or (either and not self.lossless)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image as :func:`read_image` gives it.

    Attributes:
        pixels: ``(3, H, W)``, upright: uint8, uint16 or float.
        space: What the values mean. Pass it as ``space=`` to any function or layer.
        alpha: ``(H, W)``, not premultiplied, or None.
        as_shot: For RAW, the light that the camera's own white balance assumed: ``(3,)``, of unit
            length, in the values of ``pixels``. None if the file does not record it.
        metadata: What :func:`write_image` carries over when it gets this object as ``like``.
        bands: ``(N, H, W)``: further channels of a TIFF or JPEG 2000, such as infrared, or None.
        holes: ``(3, H, W)``, True where a GeoTIFF has its nodata value; None if it names none.
    """

    pixels: Tensor = field(repr=False)
    space: ColorSpace
    alpha: Tensor | None = field(default=None, repr=False)
    as_shot: Tensor | None = None
    metadata: Metadata = field(default=Metadata(""), repr=False)
    bands: Tensor | None = field(default=None, repr=False)
    holes: Tensor | None = field(default=None, repr=False)


def to_full_range(array: np.ndarray, white: int) -> np.ndarray:
    """Integer samples with the code ``white`` moved to the top of their dtype."""
    top = np.iinfo(array.dtype).max
    return array if white == top else _scaled(np.minimum(array, white), top / white)


def from_full_range(array: np.ndarray, white: int | None) -> tuple[np.ndarray, int]:
    """Samples to store and their code of white: ``white`` if it needs their 16 bits, or the top."""
    top = int(np.iinfo(array.dtype).max)
    return (_scaled(array, white / top), white) if white and 255 < white < top else (array, top)


def _scaled(array: np.ndarray, factor: float) -> np.ndarray:
    return (array * np.float32(factor)).round().astype(array.dtype)


def check_size(width: int, height: int, max_pixels: int) -> None:
    """Refuse, from its header, an image too large to decode."""
    if width * height > max_pixels:
        raise ValueError(
            f"{width} x {height} pixels is over the limit of {max_pixels:,}; "
            "if the file is sound, raise max_pixels (--max-pixels)"
        )


SRGB = SPACES["srgb"]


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
