"""JPEG through Pillow, written again with the quantisation tables that it came with."""

import io
import re
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL.ExifTags import Base

from torchcc.io import exif
from torchcc.io.formats import pillow
from torchcc.io.image import QUALITY, JpegCoding, Metadata, check_size

END_OF_IMAGE, START_OF_SCAN, _RESTART_INTERVAL = 0xD9, 0xDA, 0xDD

_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")  # restart markers belong to a scan's data
_APP0, _APP1, _APP2, _APP3, _APP14, _APP15, _COMMENT = 0xE0, 0xE1, 0xE2, 0xE3, 0xEE, 0xEF, 0xFE
FRAME_LIST = b"MPF\0"
_PROFILE = b"ICC_PROFILE\0"
# The segments that describe the old coding, or are written anew. All others are carried over.
_REWRITTEN = {
    _APP0: (b"JFIF",),
    _APP1: (b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0"),
    _APP2: (_PROFILE, FRAME_LIST),
    _APP14: (b"Adobe",),
}
# The segments in which FLIR and InfiRay keep a thermal camera's measurements.
_THERMAL = ((_APP1, b"FLIR\0"), (_APP2, b"IJPEG"))
_THERMAL_XMP = re.compile(rb"ImageSource\W+InfraredCamera|BandName.{0,80}LWIR", re.DOTALL)
# Pillow's codes, by the luma samples across and down for one of chroma. The rest get 4:4:4.
_SUBSAMPLING = {(2, 1): 1, (2, 2): 2, (4, 1): 1, (4, 2): 2}
# A file with no end marker may have lost one row of blocks, if that is at most this share of it.
_BLOCK_ROW, _MAX_LOST = 16, 0.05


class Segment(NamedTuple):
    """A marker's code, and where its segment lies in the file, the marker included."""

    code: int
    start: int
    end: int

    def body(self, data: bytes) -> bytes:
        return data[self.start + 4 : self.end]


def segments(data: bytes) -> Iterator[Segment]:
    """The segments of the first image in ``data``, up to its end marker if it has one."""
    position = 2
    while marker := _MARKER.search(data, position):
        start, code = marker.start(), marker[0][1]
        size = 0 if code == END_OF_IMAGE else int.from_bytes(data[start + 2 : start + 4], "big")
        position = start + 2 + size
        yield Segment(code, start, position)
        if code == END_OF_IMAGE:
            return


def open_header(data: bytes) -> Any:
    """Pillow's image, not yet decoded. ``Image.open`` would apply its process-wide pixel limit."""
    from PIL import JpegImagePlugin

    return JpegImagePlugin.JpegImageFile(io.BytesIO(data))


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    data = file.read()
    image = open_header(data)
    check_size(image.width, image.height, max_pixels)
    found = list(segments(data))
    cut_short = found[-1].code != END_OF_IMAGE
    tagged = [
        (segment.code, segment.body(data))
        for segment in found
        if _APP0 <= segment.code <= _APP15 or segment.code == _COMMENT
    ]
    has_frames = any(code == _APP2 and body.startswith(FRAME_LIST) for code, body in tagged)
    return _without_end(data, found) if cut_short else np.asarray(image), pillow.describe(
        image,
        "jpeg",
        profile=_profile(image),
        dpi=image.info.get("dpi") if image.info.get("jfif_unit") else None,
        blocks=tuple(
            (bytes([0xFF, code]), body)
            for code, body in tagged
            if not body.startswith(_REWRITTEN.get(code, ()))
        ),
        trailer=b"" if cut_short or has_frames else data[found[-1].end :],  # mpo.py keeps frames
        thermal=_is_thermal(image, tagged),
        jpeg=_coding(image, found[-1].end),
        cut_short=cut_short,
    )


def encode(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    data = _compressed(array, metadata, quality)
    place = next(s.start for s in segments(data) if not _APP0 <= s.code <= _APP15)
    extra = (code + struct.pack(">H", len(body) + 2) + body for code, body in metadata.blocks)
    return b"".join([data[:place], *extra, data[place:], metadata.trailer])


def _compressed(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    coding = metadata.jpeg
    if quality is not None or coding is None:
        # Colour is what was corrected, so it is kept at full resolution.
        return pillow.save(array, metadata, quality=quality or QUALITY, subsampling=0)
    options = {"qtables": coding.tables, "subsampling": coding.subsampling}
    data = pillow.save(array, metadata, **options)
    carried = sum(len(body) + 4 for _, body in metadata.blocks)
    # Fitted Huffman tables need the whole file in Pillow's buffer, of two bytes a pixel.
    if coding.size - carried < len(data) < max(1.5 * array[..., 0].size, 2**15):
        return pillow.save(
            array, metadata, optimize=True, progressive=coding.progressive, **options
        )
    return data


def _is_thermal(image: Any, tagged: list[tuple[int, bytes]]) -> bool:
    if any(code == kind and mark in body[:12] for code, body in tagged for kind, mark in _THERMAL):
        return True
    has_app3 = any(code == _APP3 for code, _ in tagged)  # where DJI keeps them
    is_dji = has_app3 and str(exif.parse(image.info.get("exif")).get(Base.Make)).startswith("DJI")
    return is_dji or bool(_THERMAL_XMP.search(image.info.get("xmp") or b""))


def _profile(image: Any) -> bytes | None:
    """The profile's numbered parts, wherever they are; Pillow stops at the frame header."""
    bodies = [body for _, body in image.applist if body.startswith(_PROFILE)]
    parts = {body[12:13]: body[14:] for body in reversed(bodies)}
    if not bodies or bodies[0][13:14] != bytes([len(parts)]):
        return None
    return b"".join(parts[number] for number in sorted(parts))


def _coding(image: Any, size: int) -> JpegCoding | None:
    numbers = [component[3] for component in image.layer[:3]]
    if not all(number in image.quantization for number in numbers):  # a lossless JPEG
        return None
    luma, chroma = image.layer[0], image.layer[:3][-1]
    return JpegCoding(
        tuple(tuple(image.quantization[number]) for number in dict.fromkeys(numbers)),
        _SUBSAMPLING.get((luma[1] // chroma[1], luma[2] // chroma[2]), 0),
        "progressive" in image.info,
        size,
    )


def _without_end(data: bytes, found: list[Segment]) -> np.ndarray:
    """The pixels of a file that has no end marker, unless more than its last bytes are gone."""
    end = bytes([0xFF, END_OF_IMAGE])
    data = data.rstrip(b"\xff")
    array = np.asarray(image := open_header(data + end))
    # The pixels that were lost are those that change with the bytes put in their place.
    filler = bytes(range(255)) * (len(data) // 1000 + 100)
    lost = np.atleast_3d(array != np.asarray(open_header(data + filler + end))).any(-1)
    if any(segment.code == _RESTART_INTERVAL for segment in found):
        # The decoder skips the filler when a restart marker is due, and paints the rest gray.
        gray = (
            np.atleast_3d(array == array[-1, -1]).all(-1) & (abs(array[-1, -1] - 127.5) < 1).all()
        )
        lost |= np.logical_and.accumulate(gray[::-1])[::-1]
    scans = [segment.body(data) for segment in found if segment.code == START_OF_SCAN]
    allowed = min(_BLOCK_ROW * image.width, _MAX_LOST * lost.size)
    if lost.sum() > allowed or not _has_every_scan(scans, image):
        raise ValueError("the JPEG file is truncated: part of the picture is missing")
    return array


def _has_every_scan(scans: list[bytes], image: Any) -> bool:
    """Whether the scans that were begun reach the last bit of each component's coefficients."""
    finished: set[tuple[int, int]] = set()
    for scan in filter(lambda scan: len(scan) >= 6, scans):
        first, last, bits = scan[-3:] if "progressive" in image.info else (0, 63, 0)
        if bits & 15 == 0:
            finished |= {(part, k) for part in scan[1:-3:2] for k in range(first, last + 1)}
    return len(finished) >= 64 * image.layers
