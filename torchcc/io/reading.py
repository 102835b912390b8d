"""From a file to upright RGB values whose meaning is known."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import torch

from torchcc.core.checks import check_number, is_out_of_memory, warn
from torchcc.core.choices import MAX_PIXELS
from torchcc.core.encoding import from_float, to_float
from torchcc.core.spaces import SPACES, Space, get_space
from torchcc.io import exif, formats, icc, nodata
from torchcc.io.formats import heif, jpeg, jpeg2000, pillow, png, pnm, raw, tiff, webp
from torchcc.io.image import (
    FileWarning,
    ImageFile,
    Metadata,
    NotAPhotographError,
    UnreadFormatError,
    check_size,
    to_full_range,
)

Source: TypeAlias = "str | os.PathLike[str] | bytes | bytearray | memoryview | BinaryIO"

CODECS = {
    **{"jpeg": jpeg, "png": png, "tiff": tiff, "webp": webp, "pnm": pnm},
    **dict.fromkeys(("avif", "heic"), heif),
    **dict.fromkeys(("jp2", "j2k"), jpeg2000),
    **dict.fromkeys(("bmp", "tga", "gif", "qoi"), pillow),
}


def read_image(
    path: Source,
    *,
    space: Space | None = None,
    max_pixels: int = MAX_PIXELS,
    white: int | None = None,
    frame_size: tuple[int, int] | None = None,
) -> ImageFile:
    """Read a JPEG, PNG, TIFF, WebP, AVIF, camera RAW or other image file as upright RGB.

    Values keep the file's depth, and ``.space`` says what they mean: what the colour profile says,
    or else sRGB (linear for float). A profile whose curve is neither sRGB's nor linear, such as
    Adobe RGB, keeps its primaries and is re-encoded one depth higher, so nothing is lost. RAW
    comes as linear uint16 sensor values with no white balance.

    Args:
        path: The file: its path, its bytes, or a binary stream, which is read to its end and left
            open. Of several pages or frames, the first that is no preview is read.
        space: What the stored values mean, in place of what the file says.
        max_pixels: A larger image is refused before it is decoded.
        white: The code of white in a 16-bit file that holds fewer bits, such as 4095. Its pixels
            are scaled to the full range.
        frame_size: The width and height of a sensor's dump with no header, named ``.raw``. It has
            one byte for each pixel, or two with the low one first, and is read as a gray image.

    Example:
        >>> import tempfile
        >>> from torchcc.io import write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/a.png", torch.rand(3, 4, 6), space="display-p3")
        ...     image = read_image(f"{folder}/a.png")
        >>> image.pixels.shape, image.pixels.dtype, image.space.name
        (torch.Size([3, 4, 6]), torch.uint16, 'display-p3')
    """
    label, image = _read(path, space, max_pixels, white, frame_size)
    for remark in image.metadata.remarks:
        warn(f"{label}: {remark}", FileWarning)
    return image


def read_quietly(path: Source, **options: Any) -> ImageFile:
    """:func:`read_image`, for a caller that passes on the metadata's remarks itself."""
    return _read(path, **options)[1]


def _read(
    path: Source,
    space: Space | None,
    max_pixels: int,
    white: int | None = None,
    frame_size: tuple[int, int] | None = None,
) -> tuple[str, ImageFile]:
    declared = None if space is None else get_space(space)
    check_number("white", 1 if white is None else white, 1, 65535)
    label, opened = _open(path)
    with opened as file, _decoding(label):
        is_dump = frame_size is not None and formats.from_signature(file) is None
        name = "tiff" if is_dump else formats.identify(Path(label), file)
        file.seek(0)
        if name == "raw":
            image = raw.read_raw(file, max_pixels)
        else:
            if frame_size is not None and is_dump:
                array, metadata = _dump(file, *frame_size, max_pixels), Metadata(name, "gray")
            else:
                array, metadata = CODECS[name].decode(file, max_pixels)
            if white is not None and array.dtype == np.uint16 and metadata.white in (None, 65535):
                array = _with_white(array, white)
            image = _interpret(array, metadata, trust=declared is None)
    return label, image if declared is None else replace(image, space=declared)


def _dump(file: BinaryIO, width: int, height: int, max_pixels: int) -> np.ndarray:
    check_size(width, height, max_pixels)
    size = file.seek(0, io.SEEK_END)
    if min(width, height) < 1 or size not in (width * height, 2 * width * height):
        raise ValueError(
            f"its {size:,} bytes are not one or two for each of {width} x {height} pixels; "
            "unpack any packed bits, and remove any header"
        )
    file.seek(0)
    return np.frombuffer(file.read(), f"<u{size // (width * height)}").reshape(height, width)


def _with_white(array: np.ndarray, white: int) -> np.ndarray:
    """Alpha and further bands keep their values."""
    array = np.atleast_3d(array).copy()
    colors = array[..., : 3 if array.shape[-1] >= 3 else 1]
    if colors.max() > white:
        raise ValueError(f"it has values up to {colors.max()}, above the given white of {white}")
    colors[...] = to_full_range(colors, white)
    return array


def read_frame(data: bytes, first: ImageFile, max_pixels: int) -> ImageFile:
    """A further frame of a JPEG, in the space of its ``first``, which alone has the profile."""
    with _decoding("a further frame"):
        array, metadata = jpeg.decode(io.BytesIO(data), max_pixels)
        profile = first.metadata.profile
        frame = _interpret(array, replace(metadata, profile=profile), trust=profile is not None)
    return replace(frame, space=first.space)


def format_in(path: Path) -> str:
    """The format of a file's content; ``"raw"`` for that of any camera."""
    with path.open("rb") as file, _decoding(str(path)):
        return formats.identify(path, file)


def _open(source: object) -> tuple[str, BinaryIO]:
    """What to call a source in messages, and a file of our own that can seek."""
    if isinstance(source, (str, os.PathLike)):
        return str(Path(source)), Path(source).open("rb")
    if isinstance(source, (bytes, bytearray, memoryview)):
        return "the image's bytes", io.BytesIO(source)
    if isinstance(source, io.TextIOBase) or not hasattr(source, "read"):
        raise TypeError(
            f"expected a path, bytes or a file opened with 'rb'; got {type(source).__name__}"
        )
    data, name = source.read(), getattr(source, "name", None)
    if not data and isinstance(source, io.BytesIO):  # it was just written, and not rewound
        data = source.getvalue()
    return name if name and isinstance(name, str) else "the image's stream", io.BytesIO(data)


@contextlib.contextmanager
def _decoding(label: str) -> Iterator[None]:
    """Name the file in any error, and silence the decoders' remarks about tags we do not use."""
    loggers = [logging.getLogger(name) for name in ("imagecodecs", "tifffile")]

    def silent(record: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(silent)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"PIL\.")
            yield
    except (ImportError, MemoryError):
        raise
    except (NotAPhotographError, UnreadFormatError) as error:
        raise type(error)(f"{label}: {error}") from None
    except Exception as error:  # each decoder has error types of its own
        if is_out_of_memory(error):
            raise MemoryError from None
        detail = "" if isinstance(error, UnicodeError) else f" ({error})"  # libpng's, garbled
        cause = error if type(error) is ValueError else f"the file is damaged{detail}"
        raise ValueError(f"{label}: {cause}") from error
    finally:
        for logger in loggers:
            logger.removeFilter(silent)


def _interpret(array: np.ndarray, metadata: Metadata, *, trust: bool) -> ImageFile:
    tags = exif.parse(metadata.exif)
    orientation = exif.orientation(tags, metadata.xmp)
    planes = exif.turn(np.atleast_3d(array), orientation).transpose(2, 0, 1)
    stored = torch.from_numpy(planes.copy())
    stored, bands = stored.split([len(stored) - metadata.bands, metadata.bands])
    count = 4 if metadata.mode == "cmyk" else 3 if len(stored) >= 3 else 1
    pixels, alpha = stored[:count], stored[count] if len(stored) > count else None
    holes = None
    if metadata.nodata is not None:
        holes = torch.from_numpy(nodata.holes_in(pixels.numpy(), metadata.nodata))
    profile = metadata.profile if trust else None
    if trust and profile is None and metadata.format == "jpeg" and exif.declares_adobe_rgb(tags):
        profile = icc.for_primaries(icc.ADOBE_RGB, icc.ADOBE_GAMMA)
    try:
        pixels, profile = _to_rgb(pixels, profile)
        encoding = icc.parse(profile) if profile else None
    except (ValueError, RuntimeError, struct.error) as error:
        raise ValueError(
            f'the colour profile is damaged ({error}); space="srgb" (--space srgb) ignores it'
        ) from None
    if encoding is None:
        encoding = icc.Encoding(SPACES["linear" if stored.is_floating_point() else "srgb"])
    if encoding.curves is not None:
        pixels = _through_curves(pixels, encoding.curves)
    metadata = replace(metadata, dtype=stored.dtype, orientation=orientation, profile=profile)
    further = bands if metadata.bands else None
    return ImageFile(pixels.contiguous(), encoding.space, alpha, None, metadata, further, holes)


def _to_rgb(pixels: torch.Tensor, profile: bytes | None) -> tuple[torch.Tensor, bytes | None]:
    """RGB values, and the matrix profile that describes them if they are not plain sRGB."""
    kind = icc.device_space(profile) if profile else None
    if len(pixels) == 1:
        pixels = pixels.expand(3, -1, -1)
        if profile and kind == "gray":
            return pixels, icc.gray_to_rgb(profile)
    # A profile for another kind of values, or with no signature, is one that viewers ignore too.
    if profile and kind == ("cmyk" if len(pixels) == 4 else "rgb"):
        if kind == "rgb" and icc.parse(profile):
            return pixels, profile
        return _through_tables(pixels, profile, kind), None
    if len(pixels) == 4:
        paper = 1 - to_float(pixels)
        pixels = from_float(paper[:3] * paper[3], pixels.dtype)
    return pixels, None


def _through_tables(pixels: torch.Tensor, profile: bytes, kind: str) -> torch.Tensor:
    import imagecodecs

    depth = torch.uint8 if pixels.dtype == torch.uint8 else torch.uint16
    converted = imagecodecs.cms_transform(
        from_float(to_float(pixels), depth).permute(1, 2, 0).contiguous().numpy(),
        profile,
        icc.for_space(SPACES["srgb"]),
        colorspace=kind,
        outcolorspace="rgb",
    )
    return torch.from_numpy(converted).permute(2, 0, 1)


def _through_curves(pixels: torch.Tensor, curves: np.ndarray) -> torch.Tensor:
    pairs = zip(pixels.numpy(), curves, strict=True)
    if pixels.dtype == torch.uint8:
        planes = [(c[::257].clip(0, 1) * 65535).round().astype(np.uint16)[p] for p, c in pairs]
    elif pixels.dtype == torch.uint16:
        planes = [c.astype(np.float32)[p] for p, c in pairs]
    else:
        planes = [np.interp(p, icc.CODES, c).astype(np.float32) for p, c in pairs]
    return torch.from_numpy(np.stack(planes))
