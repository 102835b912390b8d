"""TIFF, read by tifffile."""

import contextlib
import itertools
from typing import Any, BinaryIO

import numpy as np
from PIL.ExifTags import Base

from torchcc.io import exif, nodata
from torchcc.io.formats.tiff_writing import encode as encode
from torchcc.io.image import (
    Metadata,
    Mode,
    NotAPhotographError,
    TiffLayout,
    check_size,
    to_full_range,
)

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_SENSOR_DATA = (32803, 34892)  # a mosaic, and DNG's linear RAW
_UNSPECIFIED, _PREMULTIPLIED = 0, 1
_JPEG = (6, 7)
_PLANAR = 2
_MAX_PAGES = 100


def holds_raw(file: BinaryIO) -> bool:
    """Whether a file that is built like a TIFF is a camera's RAW file, whatever its name."""
    import tifffile

    file.seek(8)
    if file.read(3) == b"CR\2":
        return True
    file.seek(0)
    with tifffile.TiffFile(file, name="image") as tiff:
        first, pages = tiff.pages.first, _pages(tiff)
        if first.is_dng or any(page.photometric in _SENSOR_DATA for page in pages):
            return True
        # Some cameras list only a preview, and keep the sensor's data in their maker notes.
        listed = sum(sum(p.databytecounts) + sum(tag.count for tag in p.tags) for p in pages)
        may_be_preview = Base.Make in first.tags and first.samplesperpixel == 3 and len(pages) < 5
        return may_be_preview and tiff.filehandle.size > 4 * listed + 2**18


def sensor_tags(file: BinaryIO, codes: tuple[int, ...]) -> dict[int, bytes]:
    """Those of these tags that a DNG's sensor data has."""
    import tifffile

    file.seek(0)
    # Other makers' files may bend the format further than tifffile follows.
    with contextlib.suppress(tifffile.TiffFileError), tifffile.TiffFile(file, name="image") as tiff:
        for page in _pages(tiff) if tiff.pages.first.is_dng else ():
            if page.photometric in _SENSOR_DATA and not page.is_reduced:
                return {code: bytes(page.tags[code].value) for code in codes if code in page.tags}
    return {}


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        first = tiff.pages.first
        page, count = _main_page(tiff)
        mode = _mode(page)
        check_size(page.imagewidth, page.imagelength * page.imagedepth, max_pixels)
        check_size(page.tilewidth, page.tilelength * page.tiledepth, max_pixels)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends) > tiff.filehandle.size:
            raise ValueError("the TIFF file is cut short")
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        array = planes.transpose(1, 2, 0, 3).reshape(page.imagelength, page.imagewidth, -1)
        array = _full_range(array, page)
        colors = {"gray": 1, "cmyk": 4}.get(mode, 3)
        alpha = _alpha_channel(array, page, colors)
        if alpha is not None:
            array = _with_straight_alpha(array, page, colors, alpha)
        bands = array.shape[-1] - colors - (alpha is not None)
        mask = _mask(tiff, page)
        if mask is not None:
            array = _masked(array, mask, colors, alpha is not None)
        xmp = page.tags.valueof(700) or first.tags.valueof(700)
        return array, Metadata(
            "tiff",
            mode,
            frames=page.imagedepth + count - 1,
            xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
            profile=page.tags.valueof(34675) or first.tags.valueof(34675),
            exif=exif.from_tiff(file, page=page.offset),
            bands=bands,
            bands_before_alpha=0 if alpha is None else alpha - colors,
            planar=page.planarconfig == _PLANAR and page.samplesperpixel > 1,
            layout=TiffLayout(
                (page.tilelength, page.tilewidth) if page.is_tiled else None,
                _overviews(tiff, page),
                mask is not None and alpha is None,
            ),
            nodata=_nodata(page) if mode == "rgb" else None,
        )


def _pages(tiff: Any) -> list[Any]:
    """The first pages, each followed by the images in its subdirectories."""
    tiff.pages.useframes = False
    pages = []
    for page in itertools.islice(tiff.pages, _MAX_PAGES):
        pages.append(page)
        with contextlib.suppress(Exception):  # makers keep other things there too
            pages += itertools.islice(page.pages or (), _MAX_PAGES)
    return [page if page.keyframe is None else page.keyframe for page in pages]


def _main_page(tiff: Any) -> tuple[Any, int]:
    """The first image that is no preview, and how many such images there are."""

    def area(page: Any) -> int:
        return page.imagewidth * page.imagelength

    pages = [page for page in _pages(tiff) if area(page) and not page.is_mask] or _pages(tiff)
    full = [page for page in pages if not page.is_reduced] or [max(pages, key=area)]
    # Not every writer marks its preview, but one is far smaller than the page that follows it.
    page = full[1] if len(full) == 2 and area(full[1]) >= 4 * area(full[0]) else full[0]
    return page, len(full)


def _overviews(tiff: Any, page: Any) -> tuple[tuple[float, float], ...]:
    """The sizes of the smaller copies that follow the image, over its own."""
    pages = _pages(tiff)
    later = itertools.dropwhile(lambda other: other.offset != page.offset, pages)
    return tuple(
        (other.imagelength / page.imagelength, other.imagewidth / page.imagewidth)
        for other in later
        if other.is_reduced and not other.is_mask and 0 < other.imagewidth < page.imagewidth
    )


def _mask(tiff: Any, page: Any) -> np.ndarray | None:
    """Which pixels are valid, if a page of the image's size says so."""
    for other in _pages(tiff):
        if other.is_mask and other.shape == (page.imagelength, page.imagewidth):
            return other.asarray(maxworkers=1) != 0
    return None


def _masked(array: np.ndarray, mask: np.ndarray, colors: int, has_alpha: bool) -> np.ndarray:
    if not has_alpha:
        array = np.insert(array, colors, _white(array), axis=-1)
    array[..., colors] *= mask
    return array


def _nodata(page: Any) -> float | None:
    value = nodata.parse(page.tags.valueof(nodata.TAG), page.dtype)
    return None if value is None else float(_full_range(np.array([value], page.dtype), page)[0])


def _mode(page: Any) -> Mode:
    kind, samples, dtype = page.photometric, page.samplesperpixel, page.dtype
    if dtype is None or not (dtype.kind in "bf" or dtype in (np.uint8, np.uint16)):
        error = ValueError if dtype is None or kind == _RGB else NotAPhotographError
        raise error(f"its samples are {dtype}, where a photograph's are float, uint8 or uint16")
    if kind in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) and samples <= 2:
        return "gray"
    if kind == _BLACK_IS_ZERO and samples > 4:
        raise NotAPhotographError(f"it has {samples} channels, and does not say which are RGB")
    decoded_to_rgb = kind == _YCBCR and page.compression in _JPEG
    if (kind in (_RGB, _BLACK_IS_ZERO) or decoded_to_rgb) and samples >= 3:
        return "rgb"
    if kind == _PALETTE and samples == 1:
        return "palette"
    if kind == _CMYK and samples >= 4:
        return "cmyk"
    raise ValueError(
        f"expected an RGB, gray, palette or CMYK TIFF; got {getattr(kind, 'name', kind)} with "
        f"{samples} channels. Save it as RGB"
    )


def _full_range(array: np.ndarray, page: Any) -> np.ndarray:
    """Samples with black at 0, and white at the top of their dtype."""
    if page.photometric == _PALETTE:
        colors = page.colormap.T
        return (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)[array[..., 0] * 1]
    if array.dtype == bool:
        array = array.astype(np.uint8)
    if array.dtype.kind != "f" and isinstance(page.bitspersample, int):
        array = to_full_range(array, 2**page.bitspersample - 1)
    if page.photometric == _WHITE_IS_ZERO:
        array[..., 0] = _white(array) - array[..., 0]
    return array


def _white(array: np.ndarray) -> int:
    return 1 if array.dtype.kind == "f" else np.iinfo(array.dtype).max


def _alpha_channel(array: np.ndarray, page: Any, colors: int) -> int | None:
    """Which channel is alpha. One that the file leaves unspecified, such as infrared, is not."""
    channels, kinds = array.shape[-1], page.extrasamples
    if not kinds and channels == colors + 1:
        # OpenCV writes any fourth channel without the tag. Alpha is mostly opaque or clear.
        last = array[..., -1]
        return colors if ((last == 0) | (last == _white(array))).mean() > 0.5 else None
    marked = (n for n, kind in enumerate(kinds, channels - len(kinds)) if kind != _UNSPECIFIED)
    return next((channel for channel in marked if channel >= colors), None)


def _with_straight_alpha(array: np.ndarray, page: Any, colors: int, alpha: int) -> np.ndarray:
    """The channels with alpha next after the colours, which are no longer multiplied by it."""
    array = _moved(array, alpha, colors)
    if _PREMULTIPLIED in page.extrasamples:
        white = _white(array)
        opacity = array[..., colors, None].astype(np.float32) / white
        straight = array[..., :colors] / np.where(opacity > 0, opacity, 1)
        array[..., :colors] = straight if white == 1 else straight.round().clip(0, white)
    return array


def _moved(array: np.ndarray, channel: int, place: int) -> np.ndarray:
    order = list(range(array.shape[-1]))
    order.insert(place, order.pop(channel))
    return array if channel == place else array[..., order]
