"""One module a kind of file. Each turns bytes into a stored ``(H, W, C)`` array and back."""

from pathlib import PurePath

SUFFIXES = {
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "jpeg"),
    ".png": "png",
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    ".webp": "webp",
    ".bmp": "bmp",
}
RAW_SUFFIXES = {
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".fff", ".iiq", ".kdc"),
    *(".mef", ".mos", ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".raw", ".rw2", ".rwl"),
    *(".sr2", ".srf", ".srw", ".x3f"),
}
UNREAD_SUFFIXES = {".avif", ".exr", ".hdr", ".heic", ".heif", ".jp2", ".jxl", ".ppm"}

_SIGNATURES = {
    "jpeg": (b"\xff\xd8\xff",),
    "png": (b"\x89PNG\r\n\x1a\n",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "bmp": (b"BM",),
}


def is_raw(path: PurePath) -> bool:
    """Whether a file is named as a camera's RAW file."""
    return path.suffix.lower() in RAW_SUFFIXES


def is_image(path: PurePath) -> bool:
    """Whether a file is named as an image that can be read; ``._`` files are macOS's sidecars."""
    return (path.suffix.lower() in SUFFIXES or is_raw(path)) and not path.name.startswith("._")


def from_signature(head: bytes) -> str | None:
    """The format that a file's first twelve bytes announce."""
    if head.startswith(b"RIFF") and head[8:12] == b"WEBP":
        return "webp"
    return next((name for name, marks in _SIGNATURES.items() if head.startswith(marks)), None)


def identify(path: PurePath, head: bytes) -> str:
    """A file's format, from its first bytes: scraped data sets are full of misnamed files."""
    found = from_signature(head)
    if not head:
        raise ValueError("the file is empty")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError("this is a Git LFS pointer, not the image; run git lfs pull")
    if is_raw(path) and found in (None, "tiff"):
        return "raw"
    if found is None:
        raise ValueError(
            f"expected JPEG, PNG, TIFF, WebP, BMP or camera RAW; the file begins {head[:12]!r}"
        )
    return found
