"""JPEG, WebP and BMP, which have 8 bits, through Pillow."""

import io
import struct
from collections.abc import Callable
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from torchcc.io import exif, formats
from torchcc.io.image import Metadata, Mode, check_size

_MODES: dict[str, Mode] = {"1": "gray", "L": "gray", "P": "palette", "CMYK": "cmyk"}
_KEPT_SEGMENTS = {"APP13": b"\xff\xed", "COM": b"\xff\xfe"}  # IPTC captions, and comments


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    from PIL import BmpImagePlugin, JpegImagePlugin, WebPImagePlugin

    # Image.open would apply Pillow's process-wide pixel limit, which is below some cameras'.
    readers: dict[str, Callable[..., Image.Image]] = {
        "jpeg": JpegImagePlugin.JpegImageFile,
        "webp": WebPImagePlugin.WebPImageFile,
        "bmp": BmpImagePlugin.BmpImageFile,
    }
    name = formats.from_signature(file.read(12)) or "jpeg"
    file.seek(0)
    image = readers[name](file)
    check_size(*image.size, max_pixels)
    plain = image.mode in ("L", "RGB", "RGBA", "CMYK")
    array = np.asarray(image if plain else image.convert("RGB"))
    segments = getattr(image, "applist", [])
    return array, Metadata(
        name,
        _MODES.get(image.mode, "rgb"),
        frames=getattr(image, "n_frames", 1),
        exif=image.info.get("exif", b"").removeprefix(exif.PREFIX) or None,
        xmp=image.info.get("xmp"),
        profile=image.info.get("icc_profile") or None,
        dpi=image.info.get("dpi") if image.info.get("jfif_unit", name == "bmp") else None,
        lossless=name == "webp" and _is_lossless(file),
        blocks=tuple((_KEPT_SEGMENTS[k], body) for k, body in segments if k in _KEPT_SEGMENTS),
    )


def encode(array: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    options: dict[str, Any] = {
        "icc_profile": metadata.profile,
        "exif": metadata.exif and exif.PREFIX + metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
        "extra": b"".join(k + struct.pack(">H", len(v) + 2) + v for k, v in metadata.blocks),
        "lossless": metadata.lossless,
    }
    buffer = io.BytesIO()
    Image.fromarray(array).save(
        buffer,
        metadata.format,
        quality=quality,
        subsampling=0,  # colour is what was corrected, so JPEG keeps it at full resolution
        exact=True,  # WebP keeps the colour under transparent pixels
        **{name: value for name, value in options.items() if value},
    )
    return buffer.getvalue()


def _is_lossless(file: BinaryIO) -> bool:
    file.seek(12)
    while len(header := file.read(8)) == 8 and not header.startswith((b"VP8 ", b"VP8L")):
        size = int.from_bytes(header[4:], "little")
        file.seek(size + size % 2, io.SEEK_CUR)
    return header.startswith(b"VP8L")
