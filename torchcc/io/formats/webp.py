"""WebP: read by libwebp, since Pillow's reader applies its process-wide pixel limit."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torchcc.io import exif
from torchcc.io.formats import pillow
from torchcc.io.image import QUALITY, Metadata, check_size

_REWRITTEN = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    import imagecodecs

    data = file.read()
    end = int.from_bytes(data[4:8], "little") + 8
    chunks = list(_chunks(data[:end]))
    check_size(*_size(*chunks[0]), max_pixels)
    first = dict(reversed(chunks))
    if end > len(data):
        raise ValueError("the WebP file is cut short")
    return imagecodecs.webp_decode(data), Metadata(
        "webp",
        frames=max(1, sum(code == b"ANMF" for code, _ in chunks)),
        exif=first.get(b"EXIF", b"").removeprefix(exif.PREFIX) or None,
        xmp=first.get(b"XMP "),
        profile=first.get(b"ICCP") or None,
        lossless=b"VP8L" in first,
        blocks=tuple(chunk for chunk in chunks if chunk[0] not in _REWRITTEN),
        trailer=data[end:],
    )


def encode(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    data = pillow.save(
        array,
        metadata,
        quality=quality or QUALITY,
        lossless=metadata.lossless,
        exact=True,  # keeps the colour under transparent pixels
    )
    for code, body in metadata.blocks:
        data += struct.pack("<4sI", code, len(body)) + body + bytes(len(body) % 2)
    return b"".join([data[:4], struct.pack("<I", len(data) - 8), data[8:], metadata.trailer])


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 12
    while start + 8 <= len(data):
        code, size = struct.unpack_from("<4sI", data, start)
        yield code, data[start + 8 : start + 8 + size]
        start += 8 + size + size % 2


def _size(code: bytes, body: bytes) -> tuple[int, int]:
    """Width and height, from the first chunk."""
    if code == b"VP8X":
        return int.from_bytes(body[4:7], "little") + 1, int.from_bytes(body[7:10], "little") + 1
    if code == b"VP8L":
        (bits,) = struct.unpack_from("<I", body, 1)
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    width, height = struct.unpack_from("<HH", body, 6)
    return width & 0x3FFF, height & 0x3FFF
