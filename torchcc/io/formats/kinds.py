"""The formats: what each can hold, and how a file is known to be one."""

import io
import re
from pathlib import PurePath
from typing import BinaryIO, NamedTuple

from torchcc.io.formats import tiff
from torchcc.io.image import UnreadFormatError


class Format(NamedTuple):
    """What a format that is written can hold."""

    label: str
    suffixes: tuple[str, ...]
    depths: tuple[int, ...] = (8,)
    alpha: bool = True
    bands: bool = False
    profile: bool = True
    exif: bool = True


WRITTEN = {
    "jpeg": Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"), alpha=False),
    "png": Format("PNG", (".png",), (8, 16)),
    "tiff": Format("TIFF", (".tif", ".tiff"), (8, 16, 32), bands=True),
    "webp": Format("WebP", (".webp",)),
    "avif": Format("AVIF", (".avif",)),
    "heic": Format("HEIC", (".heic", ".heif", ".hif"), (8, 16)),
    "jp2": Format("JPEG 2000", (".jp2", ".jpf", ".jpx"), (8, 16), bands=True, exif=False),
    "j2k": Format(
        "J2K", (".j2k", ".j2c"), (8, 16), alpha=False, bands=True, profile=False, exif=False
    ),
    "pnm": Format("PPM", (".ppm", ".pnm"), (8, 16), alpha=False, profile=False, exif=False),
    "bmp": Format("BMP", (".bmp",), profile=False, exif=False),
    "tga": Format("TGA", (".tga",), profile=False, exif=False),
    "qoi": Format("QOI", (".qoi",), profile=False, exif=False),
}
SUFFIXES = {suffix: name for name, kind in WRITTEN.items() for suffix in kind.suffixes}
RAW_SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".gpr", ".iiq"),
    *(".k25", ".kdc", ".mef", ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef"),
    *(".raf", ".raw", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f"),
}
_READ_SUFFIXES = {*SUFFIXES, *RAW_SUFFIXES, ".gif", ".pbm", ".pgm"}

_SIGNATURES = {
    "jpeg": rb"\xff\xd8\xff",
    "png": rb"\x89PNG\r\n\x1a\n",
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "webp": rb"RIFF....WEBP",
    "raw": rb"II.{4}HEAPCCDR|FUJIFILMCCD|II(RO|RS|U\0).\0\0\0|MMOR\0|\0MRM|FOVb|....ftypcrx ",
    "avif": rb"....ftyp(avi[fs]|m[is]f1(....){1,5}avi[fs])",
    "heic": rb"....ftyp(he[iv][cxms]|m[is]f1)",
    "jp2": rb"\0\0\0\x0cjP  \r\n\x87\n",
    "j2k": rb"\xff\x4f\xff\x51",
    "pnm": rb"P[1-6]\s+(#|\d+\s+[\d#])",
    "bmp": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0",
    "gif": rb"GIF8[79]a",
    "qoi": rb"qoif\0",
}
# Formats of photographs that are known but not read.
_UNREAD_SIGNATURES = {
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "JPEG XR": rb"II\xbc\x01",
    "OpenEXR": rb"v/1\x01",
    "Radiance HDR": rb"#\?(RADIANCE|RGBE)",
}
UNREAD_SUFFIXES = {".exr", ".jxl", ".jxr"}  # not .hdr, which also names headers of other data
_TGA_FOOTER = b"TRUEVISION-XFILE.\0"
_HEAD_BYTES = 64


def is_raw(path: PurePath) -> bool:
    """Whether a file is named as a camera's RAW file."""
    return path.suffix.lower() in RAW_SUFFIXES


def is_image(path: PurePath) -> bool:
    """Whether a file is named as an image that can be read; ``._`` files are macOS's sidecars."""
    return path.suffix.lower() in _READ_SUFFIXES and not path.name.startswith("._")


def from_signature(file: BinaryIO) -> str | None:
    """The readable format that a file's first bytes announce."""
    return _matching(_SIGNATURES, _head(file))


def unread_format(file: BinaryIO) -> str | None:
    """The name of a file's format, if it is one of photographs that cannot be read."""
    return _matching(_UNREAD_SIGNATURES, _head(file))


def identify(path: PurePath, file: BinaryIO) -> str:
    """A file's format, from its content: scraped data sets are full of misnamed files."""
    head, found = _head(file), from_signature(file)
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError("this is a Git LFS pointer, not the image; run git lfs pull")
    if (is_raw(path) and found in (None, "tiff")) or (found == "tiff" and tiff.holds_raw(file)):
        return "raw"
    if found:
        return found
    suffix = path.suffix.lower()
    if unread := unread_format(file) or (suffix in UNREAD_SUFFIXES and suffix):
        raise UnreadFormatError(f"{unread} images cannot be read; convert it to TIFF or PNG")
    file.seek(max(0, file.seek(0, io.SEEK_END) - len(_TGA_FOOTER)))
    if suffix == ".tga" or file.read() == _TGA_FOOTER:
        return "tga"
    raise ValueError(
        "expected an image such as JPEG, PNG, TIFF, WebP or camera RAW; "
        f"the file begins {head[:12]!r}"
    )


def _head(file: BinaryIO) -> bytes:
    file.seek(0)
    return file.read(_HEAD_BYTES)


def _matching(signatures: dict[str, bytes], head: bytes) -> str | None:
    return next((name for name, mark in signatures.items() if re.match(mark, head, re.S)), None)
