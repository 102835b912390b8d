"""JPEG 2000 through OpenJPEG. Its boxes are handled here, to keep profiles and georeferences."""

import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torchcc.io.image import (
    QUALITY,
    Metadata,
    NotAPhotographError,
    check_size,
    from_full_range,
    to_full_range,
)

_CODESTREAM, _CODING_STYLE, _REVERSIBLE = b"\xff\x4f\xff\x51", 0xFF52, 1
# The boxes that describe the old coding, or are written anew. All others are carried over.
_REWRITTEN = (
    *(b"jP  ", b"ftyp", b"rreq", b"jp2h", b"jp2c", b"jpch", b"jplh", b"ftbl", b"mdat", b"cidx"),
    *(b"ihdr", b"bpcc", b"colr", b"pclr", b"cmap", b"cdef", b"iptr", b"fidx", b"free"),
)
_NAMED, _PROFILE = 1, 2  # the methods of a colour box
_SRGB, _GRAY, _SYCC = 16, 17, 18
_COLOR, _OPACITY, _UNSPECIFIED = 0, 1, 0xFFFF  # the types of a channel


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    import imagecodecs

    data = file.read()
    is_bare = data.startswith(_CODESTREAM)
    boxes = [(b"jp2c", data)] if is_bare else list(_boxes(data))
    boxes += _boxes(dict(boxes).get(b"jp2h", b""))
    first = dict(reversed(boxes))
    stream, color = first[b"jp2c"], first.get(b"colr", bytes(7))
    right, bottom, left, top, channels, depth = struct.unpack_from(">8x4I16xHB", stream)
    check_size(right - left, bottom - top, max_pixels)
    if depth >= 16:  # its top bit means signed
        raise NotAPhotographError("its samples are signed or over 16 bits, as a measurement's are")
    if not stream.rstrip(b"\0").endswith(b"\xff\xd9"):
        raise ValueError("the JPEG 2000 file is cut short")
    named = int.from_bytes(color[3:7], "big") if color[0] == _NAMED else None
    if named not in (None, _SRGB, _GRAY, _SYCC):
        raise ValueError(f"expected an RGB or gray JPEG 2000; got colour space {named}")
    if named == _GRAY and channels > 4:
        raise NotAPhotographError(f"it has {channels} channels, and does not say which are RGB")
    # Given the whole file, the decoder applies a palette, sYCC and the channels' order.
    types = np.frombuffer(first.get(b"cdef", bytes(2))[2:], ">u2").reshape(-1, 3)
    is_plain = all(kind != _COLOR or place == number + 1 for number, kind, place in types)
    is_plain = is_plain and named != _SYCC and b"pclr" not in first
    array = np.atleast_3d(imagecodecs.jpeg2k_decode(stream if is_plain else data, planar=False))
    white = 2 ** (depth + 1) - 1 if b"pclr" not in first else int(np.iinfo(array.dtype).max)
    has_alpha = _OPACITY in types[:, 1]
    return to_full_range(array, white), Metadata(
        "j2k" if is_bare else "jp2",
        "palette" if b"pclr" in first else "rgb" if channels >= 3 else "gray",
        profile=color[3:] if is_plain and color[0] >= _PROFILE else None,
        lossless=_is_reversible(stream),
        blocks=tuple(box for box in boxes if box[0] not in _REWRITTEN),
        bands=max(0, channels - (3 if channels >= 3 else 1) - has_alpha),
        white=white,
    )


def encode(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    import imagecodecs

    array, white = from_full_range(array, metadata.white)
    exact = metadata.lossless or metadata.bands > 0
    stream = imagecodecs.jpeg2k_encode(
        array,
        0 if exact else 25 + (quality or QUALITY) // 4,  # the signal-to-noise ratio, in decibels
        codecformat="j2k",
        planar=False,
        bitspersample=white.bit_length(),
        reversible=exact,
        numthreads=1,
    )
    if metadata.format == "j2k":
        return bytes(stream)
    height, width, channels = array.shape
    size = struct.pack(">IIH4B", height, width, channels, white.bit_length() - 1, 7, 0, 0)
    color = metadata.profile or _SRGB.to_bytes(4, "big")
    header = [
        (b"ihdr", size),
        (b"colr", bytes([_PROFILE if metadata.profile else _NAMED, 0, 0]) + color),
    ]
    if channels > 3:
        types = [(_COLOR, place) for place in (1, 2, 3)]
        types += [(_OPACITY, 0)] * (channels - 3 - metadata.bands)
        types += [(_UNSPECIFIED, _UNSPECIFIED)] * metadata.bands
        rows = (struct.pack(">3H", number, *kind) for number, kind in enumerate(types))
        header.append((b"cdef", struct.pack(">H", channels) + b"".join(rows)))
    header += [box for box in metadata.blocks if box[0] == b"res "]
    return _pack(
        (b"jP  ", b"\r\n\x87\n"),
        (b"ftyp", b"jp2 \0\0\0\0jp2 "),
        (b"jp2h", _pack(*header)),
        *(box for box in metadata.blocks if box[0] != b"res "),
        (b"jp2c", bytes(stream)),
    )


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 0
    while start + 8 <= len(data):
        (size, code), skip = struct.unpack_from(">I4s", data, start), 8
        if size == 1:
            (size,), skip = struct.unpack_from(">Q", data, start + 8), 16
        end = start + max(size, skip) if size else len(data)
        yield code, data[start + skip : end]
        start = end


def _pack(*boxes: tuple[bytes, bytes]) -> bytes:
    return b"".join(struct.pack(">I4s", len(body) + 8, code) + body for code, body in boxes)


def _is_reversible(stream: bytes) -> bool:
    """Whether the wavelet is the integer one, which lossless files use."""
    start = 2
    while True:
        marker, size = struct.unpack_from(">HH", stream, start)
        if marker == _CODING_STYLE:
            return stream[start + 13] == _REVERSIBLE
        start += 2 + size
