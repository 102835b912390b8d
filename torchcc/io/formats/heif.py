"""AVIF through Pillow, and HEIC through the ``heic`` extra. The two share one container."""

import io
import struct
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from torchcc.io import exif, formats, icc
from torchcc.io.formats import heif_items, pillow
from torchcc.io.image import Metadata, UnreadFormatError, check_size, to_full_range

_QUALITY = {"avif": 90, "heic": 70}  # each codec has a scale of its own
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20  # flags of AV1's configuration


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    is_avif = formats.from_signature(file) == "avif"
    file.seek(0)
    data = file.read()
    array, metadata = (_decode_avif if is_avif else _decode_heic)(data, max_pixels)
    return array, replace(metadata, container=data if heif_items.holds_more(data) else b"")


def encode(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    data = _compressed(array, metadata, quality or _QUALITY[metadata.format])
    return heif_items.graft(data, metadata.container) if metadata.container else data


def _compressed(array: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    if metadata.format == "avif":  # on one thread, as the bytes depend on their number
        return pillow.save(array, metadata, quality=quality, subsampling="4:4:4", max_threads=1)
    height, width, channels = array.shape
    buffer = io.BytesIO()
    _pillow_heif().encode(
        "RGBA"[:channels] + (";16" if array.dtype == np.uint16 else ""),
        (width, height),
        array.tobytes(),
        buffer,
        quality=quality,
        exif=metadata.exif and exif.PREFIX + metadata.exif,
        xmp=metadata.xmp,
        icc_profile=metadata.profile,
    )
    return buffer.getvalue()


def _decode_avif(data: bytes, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    from PIL import AvifImagePlugin

    image = AvifImagePlugin.AvifImageFile(io.BytesIO(data))
    check_size(*image.size, max_pixels)
    profile = image.info.get("icc_profile") or _coded_profile(data)
    flags = _property(data, b"av1C")[2]
    if not flags & _HIGH_DEPTH:
        return np.asarray(image), pillow.describe(image, "avif", profile=profile)
    import imagecodecs  # Pillow cuts 10 and 12 bits to 8

    white = 4095 if flags & _TWELVE_BITS else 1023
    array = to_full_range(imagecodecs.avif_decode(data, 0, numthreads=1), white)
    return array, pillow.describe(image, "avif", profile=profile, white=white)


def _decode_heic(data: bytes, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    library = _pillow_heif()
    try:
        images = library.open_heif(io.BytesIO(data), convert_hdr_to_8bit=False)
    except (ValueError, EOFError, SyntaxError, RuntimeError) as error:
        raise ValueError(f"the HEIC file cannot be read ({str(error).strip()})") from None
    width, height = images.size
    check_size(width, height, max_pixels)
    info = dict(images.info)
    library.set_orientation(info)  # libheif turns the pixels, so the tags must not turn them again
    array = np.array(images[images.primary_index])  # a view would outlive the decoder's memory
    return array, Metadata(
        "heic",
        "rgb" if images.mode.startswith("RGB") else "gray",
        frames=len(images),
        exif=(info.get("exif") or b"").removeprefix(exif.PREFIX) or None,
        xmp=info.get("xmp"),
        profile=info.get("icc_profile") or _coded_profile(data),
    )


def _pillow_heif() -> Any:
    try:
        import pillow_heif
    except ImportError:
        raise UnreadFormatError(
            "HEIC images cannot be read or written without an extra; pip install 'torchcc[heic]'"
        ) from None
    return pillow_heif


def _coded_profile(data: bytes) -> bytes | None:
    primaries, transfer = struct.unpack_from(">HH", _property(data, b"colrnclx"))
    icc.refuse_hdr(transfer)
    return None if primaries == 1 and transfer != 8 else icc.for_codes(primaries, transfer)


def _property(data: bytes, name: bytes) -> bytes:
    """How the first image property of a kind begins; zeros if the file has none."""
    start = data.find(b"ipco")
    end = start - 4 + int.from_bytes(data[start - 4 : start], "big")
    return data[start:end].partition(name)[2][:4].ljust(4, b"\0")
