"""What is known about an image file once it has been read."""

from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor

from torchcc.core.spaces import ColorSpace

# The largest camera files, from pixel-shift modes, have a little over 400 million.
MAX_PIXELS = 500_000_000

Mode = Literal["rgb", "gray", "palette", "cmyk"]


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
    lossless: bool = False  # for WebP, which can be either
    blocks: tuple[tuple[bytes, bytes], ...] = ()  # PNG chunks or JPEG segments, by their codes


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
    """

    pixels: Tensor = field(repr=False)
    space: ColorSpace
    alpha: Tensor | None = field(default=None, repr=False)
    as_shot: Tensor | None = None
    metadata: Metadata = field(default=Metadata(""), repr=False)


def check_size(width: int, height: int, max_pixels: int) -> None:
    """Refuse, from its header, an image too large to decode."""
    if width * height > max_pixels:
        raise ValueError(
            f"{width} x {height} pixels is over the limit of {max_pixels:,}; "
            "if the file is sound, raise max_pixels (--max-pixels)"
        )
