"""TIFF, written from Pillow's directories, since tifffile writes no EXIF."""

import contextlib
import itertools
import json
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, TiffImagePlugin
from PIL.ExifTags import Base

from torchcc.io import exif, nodata
from torchcc.io.image import Metadata

_RGB, _MASK = 2, 4  # kinds of pixel
_REDUCED_PAGE, _MASK_PAGE = 1, 4
_UNSPECIFIED, _STRAIGHT = 0, 2
_DEFLATE, _PLANAR = 8, 2
_STRIP_BYTES = 1 << 18
_TILE_STEP = 16
_HEADER = 8


class _Page(NamedTuple):
    """A directory that lacks only its offsets, and its compressed strips or tiles."""

    tags: dict[int, Any]
    parts: list[bytes]


def encode(array: np.ndarray, metadata: Metadata, quality: int | None) -> bytes:
    pages = []
    for level, pixels in enumerate(_pyramid(array, metadata)):
        kind = _REDUCED_PAGE if level else 0
        colors, mask = _without_mask(pixels, metadata)
        pages.append(_picture(colors, metadata, kind))
        if mask is not None:
            pages.append(_mask(mask, metadata, kind | _MASK_PAGE))
        if not level:
            pages[0].tags.update(_descriptive(colors, metadata))
    if sum(len(part) for page in pages for part in page.parts) >= 2**32 - 2**24:
        raise ValueError("the image is over the 4 GiB that a TIFF file holds; write it as PNG")
    return _joined(pages)


def _pyramid(array: np.ndarray, metadata: Metadata) -> Iterator[np.ndarray]:
    """The image and its overviews, which are means of the valid pixels."""
    yield array
    height, width, channels = array.shape
    has_alpha, reserved = channels > 3 + metadata.bands, metadata.nodata
    for down, across in metadata.layout.overviews:
        size = max(1, round(across * width)), max(1, round(down * height))
        planes = []
        for channel, plane in enumerate(np.moveaxis(array, -1, 0)):
            valid = np.full(plane.shape, True)
            if channel != 3 or not has_alpha:
                valid = array[..., 3] > 0 if has_alpha else valid
                valid = valid if reserved is None else valid & ~nodata.holes_in(plane, reserved)
            share = _shrunk(valid, size)
            mean = _shrunk(np.where(valid, plane, 0), size) / np.where(share > 0, share, 1)
            small = (mean if array.dtype.kind == "f" else mean.round()).astype(array.dtype)
            is_plain = reserved is None or (channel == 3 and has_alpha)
            planes.append(small if is_plain else nodata.reserve(small, share == 0, reserved or 0.0))
        array = np.stack(planes, -1)
        yield array


def _shrunk(plane: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return np.asarray(Image.fromarray(plane.astype(np.float32)).resize(size, Image.Resampling.BOX))


def _without_mask(array: np.ndarray, metadata: Metadata) -> tuple[np.ndarray, np.ndarray | None]:
    """Alpha that came from a mask goes back to one."""
    if metadata.layout.has_mask and array.shape[-1] > 3 + metadata.bands:
        return np.delete(array, 3, -1), array[..., 3] > 0
    return array, None


def _picture(array: np.ndarray, metadata: Metadata, kind: int) -> _Page:
    channels, is_float = array.shape[-1], array.dtype.kind == "f"
    extra = [_UNSPECIFIED] * metadata.bands
    if channels > 3 + metadata.bands:
        extra.insert(metadata.bands_before_alpha, _STRAIGHT)
        order = [0, 1, 2, *range(4, channels)]
        order.insert(3 + metadata.bands_before_alpha, 3)
        array = array[..., order] if metadata.bands_before_alpha else array

    def packed(block: np.ndarray) -> bytes:
        stored = block.astype(block.dtype.newbyteorder("<"))
        if not is_float:
            stored[:, 1:] -= block[:, :-1]
        return zlib.compress(stored.tobytes(), 1)

    tags, blocks = _cut(np.moveaxis(array, -1, 0) if metadata.planar else array[None], metadata)
    tags |= {
        Base.NewSubfileType: kind or None,
        Base.BitsPerSample: (8 * array.itemsize,) * channels,
        Base.PhotometricInterpretation: _RGB,
        Base.SamplesPerPixel: channels,
        Base.PlanarConfiguration: _PLANAR if metadata.planar else None,
        Base.Predictor: 1 if is_float else 2,
        Base.SampleFormat: (3 if is_float else 1,) * channels,
        Base.ExtraSamples: tuple(extra) or None,
    }
    return _Page(tags, [packed(block) for block in blocks])


def _mask(valid: np.ndarray, metadata: Metadata, kind: int) -> _Page:
    tags, blocks = _cut(valid[None], metadata)
    tags |= {
        Base.NewSubfileType: kind,
        Base.BitsPerSample: (1,),
        Base.PhotometricInterpretation: _MASK,
        Base.SamplesPerPixel: 1,
    }
    return _Page(tags, [zlib.compress(np.packbits(block, -1).tobytes()) for block in blocks])


def _cut(planes: np.ndarray, metadata: Metadata) -> tuple[dict[int, Any], Iterator[np.ndarray]]:
    """The tags for strips or tiles of ``planes (P, H, W, ...)``, and those blocks in order."""
    height, width = planes.shape[1:3]
    tags: dict[int, Any] = {
        Base.ImageWidth: width,
        Base.ImageLength: height,
        Base.Compression: _DEFLATE,
    }
    if metadata.layout.tile is None:
        rows = max(1, _STRIP_BYTES // planes[0, 0].nbytes)
        strips = (x[top : top + rows] for x in planes for top in range(0, height, rows))
        return {**tags, Base.RowsPerStrip: rows}, strips
    rows, columns = (-(-side // _TILE_STEP) * _TILE_STEP for side in metadata.layout.tile)

    def tile(plane: np.ndarray, top: int, left: int) -> np.ndarray:
        block = np.zeros((rows, columns, *plane.shape[2:]), plane.dtype)
        block[: height - top, : width - left] = plane[top : top + rows, left : left + columns]
        return block

    places = itertools.product(planes, range(0, height, rows), range(0, width, columns))
    return {**tags, Base.TileLength: rows, Base.TileWidth: columns}, itertools.starmap(tile, places)


def _descriptive(array: np.ndarray, metadata: Metadata) -> dict[int, Any]:
    tags: dict[int, Any] = {
        Base.XMLPacket: metadata.xmp,
        Base.InterColorProfile: metadata.profile,
        Base.XResolution: metadata.dpi and metadata.dpi[0],
        Base.YResolution: metadata.dpi and metadata.dpi[1],
    }
    tags |= exif.portable(exif.parse(metadata.exif))
    if isinstance(description := tags.get(Base.ImageDescription), str):
        shape = np.moveaxis(array, -1, 0).shape if metadata.planar else array.shape
        tags[Base.ImageDescription] = _with_shape(description, shape)
    stated = nodata.parse(tags.get(nodata.TAG), array.dtype)
    if metadata.nodata is not None and repr(stated) != repr(metadata.nodata):  # at another depth
        tags[nodata.TAG] = f"{metadata.nodata:.17g}"
    return tags


def _with_shape(description: str, shape: tuple[int, ...]) -> str:
    """tifffile notes an array's shape in the description, and gives that shape when it reads."""
    if re.fullmatch(r"shape=\([\d, ]*\)", description):
        return f"shape={shape}"
    with contextlib.suppress(ValueError, TypeError, KeyError):
        notes = json.loads(description)
        if [n for n in notes["shape"] if n != 1] != [n for n in shape if n != 1]:
            notes.pop("axes", None)
            return json.dumps(notes | {"shape": shape})
    return description


def _joined(pages: list[_Page]) -> bytes:
    """All directories, and then the pixels with the smallest first, as a server of maps wants."""
    sizes = [len(_directory(page, 0, 0, not number)) for number, page in enumerate(pages)]
    starts = list(itertools.accumulate(sizes, initial=0))
    directories, place = [], starts[-1]
    for number, page in reversed(list(enumerate(pages))):
        directory = bytearray(_directory(page, starts[number], place, not number))
        if number + 1 < len(pages):
            first = 0 if number else _HEADER
            end = first + 2 + 12 * struct.unpack_from("<H", directory, first)[0]
            struct.pack_into("<I", directory, end, starts[number + 1])
        directories.append(bytes(directory))
        place += sum(map(len, page.parts))
    return b"".join([*directories[::-1], *(part for page in pages[::-1] for part in page.parts)])


def _directory(page: _Page, start: int, data: int, is_first: bool) -> bytes:
    """A page's directory at ``start``, for pixels at ``data``. The first comes with the header."""
    sizes = tuple(map(len, page.parts))

    def serialized(first: int) -> bytes:
        offsets = tuple(itertools.accumulate(sizes[:-1], initial=first))
        tags = {tag: value for tag, value in page.tags.items() if value is not None}
        if Base.TileWidth in tags:
            tags |= {Base.TileOffsets: offsets, Base.TileByteCounts: sizes}
        else:
            tags |= {Base.StripOffsets: offsets, Base.StripByteCounts: sizes}
        if is_first:
            return exif.serialize(tags)
        directory = TiffImagePlugin.ImageFileDirectory_v2()
        directory.update(tags)
        return directory.tobytes(start)

    if Base.TileWidth in page.tags:
        return serialized(data)
    return serialized(
        max(0, data - start - len(serialized(0)))
    )  # Pillow counts strips from its end
