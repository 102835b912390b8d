"""What follows a JPEG's first image: the frames of CIPA's Multi-Picture Format, and a trailer.

Cameras put a second view, a large preview or a gain map there, and phones a short video. Pillow
reads such frames, but writes them without their types and tags.
"""

import contextlib
import struct
from collections.abc import Sequence
from typing import NamedTuple

from torchcc.io.formats import jpeg

_APP0, _APP1, _APP2 = 0xE0, 0xE1, 0xE2
_ENTRIES, _ENTRY_BYTES = 0xB002, 16
_HEADER = 8  # offsets count from the TIFF header, which follows marker, length and signature
_PREVIEW_CLASS = 1
_MAP_MARKS = (b"hdrgm:", b"HDRGainMap", b"urn:iso:std:iso:ts:21496", b"AuxiliaryImageType")


class Frame(NamedTuple):
    """A further image of the file, as a JPEG of its own."""

    data: bytes
    start: int
    is_picture: bool  # and not a gain map, a depth map or a matte
    is_preview: bool


class _Index(NamedTuple):
    """The byte order of the list of frames, and its place in its segment."""

    order: str
    start: int
    frames: int


def further_frames(data: bytes) -> list[Frame]:
    """The frames after the first. Editors often drop them and leave their list behind."""
    with contextlib.suppress(struct.error, StopIteration):
        segment = _segment(data)
        if segment is None:
            return []
        block = data[segment.start : segment.end]
        index, frames = _index(block), []
        for number in range(1, index.frames):
            place = index.start + number * _ENTRY_BYTES
            kind, _, offset = struct.unpack_from(f"{index.order}3I", block, place)
            start = segment.start + _HEADER + offset
            # The listed size is not trusted: Pillow's is wrong from the third frame on.
            size = _length(data[start:]) if data.startswith(b"\xff\xd8\xff", start) else None
            if size is None or not offset:
                break
            frame = data[start : start + size]
            is_preview = (kind >> 16) & 0xFF == _PREVIEW_CLASS
            frames.append(Frame(frame, start, _is_picture(frame), is_preview))
        return frames
    return []


def rejoin(source: bytes, first: bytes, others: Sequence[bytes | None]) -> bytes:
    """``source`` with new images in place of its own. A frame given as None stays as it is."""
    frames = further_frames(source)
    end = _length(source) or len(source)
    if not frames:  # without a list of them, ``first`` was written with its trailer
        return first if _segment(source) is None else first + source[end:]
    result = bytearray(_with_segment_of(source, first))
    places = {0: (len(result), 0)}
    segment = _segment(bytes(result))
    assert segment is not None
    pairs = enumerate(zip(frames, others, strict=True), 1)
    for number, (frame, new) in sorted(pairs, key=lambda pair: pair[1][0].start):
        data = frame.data if new is None else _with_segment_of(frame.data, new)
        result += source[end : frame.start]
        places[number] = len(data), len(result) - segment.start - _HEADER
        result += data
        end = frame.start + len(frame.data)
    index = _index(bytes(result[segment.start : segment.end]))
    for number, size_and_offset in places.items():
        place = segment.start + index.start + number * _ENTRY_BYTES + 4
        struct.pack_into(f"{index.order}2I", result, place, *size_and_offset)
    return bytes(result) + source[end:]


def _length(data: bytes) -> int | None:
    """Where the first image ends, if it does."""
    return next((s.end for s in jpeg.segments(data) if s.code == jpeg.END_OF_IMAGE), None)


def _segment(data: bytes) -> jpeg.Segment | None:
    for segment in jpeg.segments(data):
        if segment.code == _APP2 and segment.body(data).startswith(jpeg.FRAME_LIST):
            return segment
        if segment.code == jpeg.START_OF_SCAN:
            break
    return None


def _index(block: bytes) -> _Index:
    order = "<" if block.startswith(b"II", _HEADER) else ">"
    directory = _HEADER + struct.unpack_from(f"{order}I", block, _HEADER + 4)[0]
    (count,) = struct.unpack_from(f"{order}H", block, directory)
    tags = (struct.unpack_from(f"{order}HHII", block, directory + 2 + 12 * i) for i in range(count))
    _, _, size, offset = next(tag for tag in tags if tag[0] == _ENTRIES)
    return _Index(order, _HEADER + offset, size // _ENTRY_BYTES)


def _is_picture(frame: bytes) -> bool:
    try:
        image = jpeg.open_header(frame)
    except (SyntaxError, OSError):
        return False
    is_map = any(mark in body for _, body in image.applist for mark in _MAP_MARKS)
    return image.mode == "RGB" and not is_map


def _with_segment_of(old: bytes, new: bytes) -> bytes:
    """``new`` with the multi-picture segment of ``old``, in its place after the EXIF."""
    segment = _segment(old)
    if segment is None:
        return new
    place = next(s.start for s in jpeg.segments(new) if s.code not in (_APP0, _APP1))
    return new[:place] + old[segment.start : segment.end] + new[place:]
