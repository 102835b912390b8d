"""What is known about an image file once it has been read."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcc.core.spaces import ColorSpace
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
