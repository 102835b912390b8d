"""PNG through libpng, since Pillow cuts 16-bit colour to 8."""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torchcc.io import exif, icc
from torchcc.io.image import Metadata, Mode, check_size

COLOR_CHUNKS = (b"cICP", b"sRGB", b"gAMA", b"cHRM")

# The chunks that describe the old coding, or are written anew. All others are carried over.
_REWRITTEN = {
    *(b"IHDR", b"PLTE", b"tRNS", b"bKGD", b"hIST", b"sBIT", b"acTL", b"fcTL", b"iDOT", b"CgBI"),
    *(b"iCCP", b"eXIf", b"IEND"),
}
_MODES: dict[int, Mode] = {0: "gray", 4: "gray", 3: "palette"}
_XMP, _HEX_EXIF = b"XML:com.adobe.xmp\0", b"Raw profile type exif\0"
_HEADER_END = 33
_MAX_INFLATED_BYTES = 16 * 2**20
_INCH = 0.0254


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    import imagecodecs

    width, height, _, color_type = struct.unpack(">16xIIBB", file.read(26))
    check_size(width, height, max_pixels)
    file.seek(0)
    data = file.read()
    chunks = list(_chunks(data))
    first = dict(reversed(chunks))
    density = struct.unpack(">IIB", first.get(b"pHYs", bytes(9)))
    profile = _profile(first)
    dropped = _REWRITTEN | ({b"sRGB"} if profile else set())  # the two exclude each other
    dropped |= {b"pHYs"} if density[2] else set()
    return imagecodecs.png_decode(data), Metadata(
        "png",
        _MODES.get(color_type, "rgb"),
        frames=int.from_bytes(first.get(b"acTL", b"\1")[:4], "big"),
        exif=(first.get(b"eXIf") or _hex_exif(chunks)).removeprefix(exif.PREFIX) or None,
        xmp=_text(chunks, _XMP) or None,
        profile=profile,
        dpi=(density[0] * _INCH, density[1] * _INCH) if density[2] else None,
        blocks=tuple(c for c in chunks if c[0] not in dropped and not c[1].startswith(_XMP)),
        trailer=first[b"IEND"],
    )


def encode(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    import imagecodecs

    chunks = list(metadata.blocks)
    if metadata.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.profile)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP + bytes(4) + metadata.xmp))
    if metadata.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(d / _INCH) for d in metadata.dpi), 1)))
    packed = (
        struct.pack(">I", len(body)) + code + body + struct.pack(">I", zlib.crc32(code + body))
        for code, body in chunks
    )
    data = imagecodecs.png_encode(array, level=3)
    return b"".join([data[:_HEADER_END], *packed, data[_HEADER_END:], metadata.trailer])


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Every chunk but the pixels. The last, IEND, is given with whatever follows it."""
    start = 8
    while start + 12 <= len(data):
        size, code = struct.unpack_from(">I4s", data, start)
        if code == b"IEND":
            yield code, data[start + 12 :]
            return
        if code not in (b"IDAT", b"fdAT"):
            yield code, data[start + 8 : start + 8 + size]
        start += size + 12
    raise ValueError("the PNG file is cut short")


def _inflate(data: bytes) -> bytes:
    return zlib.decompressobj().decompress(data, _MAX_INFLATED_BYTES)


def _text(chunks: list[tuple[bytes, bytes]], keyword: bytes) -> bytes:
    """The text under a keyword, in any of the three kinds of chunk; empty if there is none."""
    for code, body in chunks:
        if code in (b"tEXt", b"zTXt", b"iTXt") and body.startswith(keyword):
            text = body.removeprefix(keyword)
            with contextlib.suppress(zlib.error):
                if code == b"iTXt":
                    value = text[2:].split(b"\0", 2)[-1]
                    return _inflate(value) if text.startswith(b"\1") else value
                return _inflate(text[1:]) if code == b"zTXt" else text
    return b""


def _hex_exif(chunks: list[tuple[bytes, bytes]]) -> bytes:
    """EXIF as ImageMagick stores it: three lines of heading, then hexadecimal."""
    with contextlib.suppress(ValueError):
        return bytes.fromhex(_text(chunks, _HEX_EXIF).split(b"\n", 3)[-1].decode())
    return b""


def _profile(chunks: dict[bytes, bytes]) -> bytes | None:
    """The colour chunks as one ICC profile, in the standard's order of precedence."""
    primaries, transfer = chunks.get(b"cICP", bytes(2))[:2]
    if transfer in (8, 13) and (coded := icc.for_codes(primaries, transfer)):
        return coded
    if b"iCCP" in chunks:
        return _inflate(chunks[b"iCCP"].partition(b"\0")[2][1:])
    icc.refuse_hdr(transfer)
    if b"sRGB" in chunks:
        return None
    # Writers put down 1/2.2 when they mean sRGB, and browsers take it so.
    exponent = int.from_bytes(chunks.get(b"gAMA", b""), "big") / 1e5
    gamma = 1 / exponent if exponent and abs(exponent - 1 / 2.2) > 0.005 else None
    points = np.frombuffer(chunks.get(b"cHRM", b""), ">u4") / 1e5
    if len(points) == 8 and points[1] and not np.allclose(points, icc.REC709, atol=1e-3):
        return icc.for_primaries(points.tolist(), gamma)
    return icc.for_primaries(icc.REC709, gamma) if gamma else None
