"""TIFF: read by tifffile; written from Pillow's directories, since tifffile writes no EXIF."""

import itertools
import zlib
from typing import Any, BinaryIO

import numpy as np
from PIL.ExifTags import Base

from torchcc.io import exif
from torchcc.io.image import Metadata, Mode, check_size

_WHITE_IS_ZERO, _BLACK_IS_ZERO, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_PREMULTIPLIED, _STRAIGHT = 1, 2
_JPEG, _DEFLATE = (6, 7), 8
_STRIP_BYTES = 1 << 18


def decode(file: BinaryIO, max_pixels: int) -> tuple[np.ndarray, Metadata]:
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        page = tiff.pages.first
        check_size(page.imagewidth, page.imagelength * page.imagedepth, max_pixels)
        check_size(page.tilewidth, page.tilelength * page.tiledepth, max_pixels)
        mode = _mode(page)
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends) > tiff.filehandle.size:
            raise ValueError("the TIFF file is cut short")
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        array = planes.transpose(1, 2, 0, 3).reshape(page.imagelength, page.imagewidth, -1)
        array = _full_range(array, page)
        xmp = page.tags.valueof(700)
        others = [other.keyframe for other in itertools.islice(tiff.pages, 1, 100)]
        return array, Metadata(
            "tiff",
            mode,
            frames=page.imagedepth + sum(other is None or not other.is_reduced for other in others),
            xmp=xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp),
            profile=page.tags.valueof(34675),
            exif=exif.from_tiff(file),
        )


def encode(array: np.ndarray, metadata: Metadata, quality: int) -> bytes:
    height, width, channels = array.shape
    is_float = array.dtype.kind == "f"
    rows = max(1, _STRIP_BYTES // array[0].nbytes)
    strips = []
    for top in range(0, height, rows):
        strip = array[top : top + rows].astype(array.dtype.newbyteorder("<"))
        if not is_float:
            strip[:, 1:] -= array[top : top + rows, :-1]
        strips.append(zlib.compress(strip.tobytes(), 1))
    sizes = tuple(map(len, strips))
    if sum(sizes) >= 2**32 - 2**24:
        raise ValueError("the image is over the 4 GiB that a TIFF file holds; write it as PNG")
    tags: dict[int, Any] = {
        Base.ImageWidth: width,
        Base.ImageLength: height,
        Base.BitsPerSample: (8 * array.itemsize,) * channels,
        Base.Compression: _DEFLATE,
        Base.PhotometricInterpretation: _RGB,
        Base.StripOffsets: tuple(itertools.accumulate(sizes[:-1], initial=0)),
        Base.SamplesPerPixel: channels,
        Base.RowsPerStrip: rows,
        Base.StripByteCounts: sizes,
        Base.Predictor: 1 if is_float else 2,
        Base.SampleFormat: (3 if is_float else 1,) * channels,
        Base.ExtraSamples: _STRAIGHT if channels == 4 else None,
        Base.XMLPacket: metadata.xmp,
        Base.InterColorProfile: metadata.profile,
        Base.XResolution: metadata.dpi and metadata.dpi[0],
        Base.YResolution: metadata.dpi and metadata.dpi[1],
    }
    tags = {tag: value for tag, value in tags.items() if value is not None}
    return b"".join([exif.serialize(tags | exif.portable(exif.parse(metadata.exif))), *strips])


def _mode(page: Any) -> Mode:
    kind, samples = page.photometric, page.samplesperpixel
    if page.dtype is None or not (page.dtype.kind in "bf" or page.dtype in (np.uint8, np.uint16)):
        raise ValueError(f"expected unsigned samples of up to 16 bits, or float; got {page.dtype}")
    if kind in (_WHITE_IS_ZERO, _BLACK_IS_ZERO) and samples <= 2:
        return "gray"
    decoded_to_rgb = kind == _YCBCR and page.compression in _JPEG
    if (kind in (_RGB, _BLACK_IS_ZERO) or decoded_to_rgb) and samples in (3, 4):
        return "rgb"
    if kind == _PALETTE and samples == 1:
        return "palette"
    if kind == _CMYK and samples in (4, 5):
        return "cmyk"
    raise ValueError(
        f"expected an RGB, gray, palette or CMYK TIFF; got {getattr(kind, 'name', kind)} with "
        f"{samples} channels. Save it as RGB or, if it is RAW, give it its camera's suffix"
    )


def _full_range(array: np.ndarray, page: Any) -> np.ndarray:
    """Samples with black at 0, white at the top of their dtype, and straight alpha."""
    if page.photometric == _PALETTE:
        colors = page.colormap.T
        return (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)[array[..., 0] * 1]
    if array.dtype == bool:
        array = array.astype(np.uint8)
    is_float = array.dtype.kind == "f"
    white = 1 if is_float else np.iinfo(array.dtype).max
    bits = page.bitspersample
    if not is_float and isinstance(bits, int) and bits < 8 * array.itemsize:
        array = (array * (white / (2**bits - 1))).round().astype(array.dtype)
    if page.photometric == _WHITE_IS_ZERO:
        array[..., 0] = white - array[..., 0]
    if _PREMULTIPLIED in page.extrasamples:
        alpha = array[..., -1:].astype(np.float32) / white
        straight = array[..., :-1] / np.where(alpha > 0, alpha, 1)
        array[..., :-1] = straight if is_float else straight.round().clip(0, white)
    return array
