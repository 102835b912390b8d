"""Which files of a folder are images, from their names and first bytes."""

from __future__ import annotations

import contextlib
import enum
import fnmatch
import re
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

from torchcc.io import formats
from torchcc.io.scan import Entry
from torchcc.io.video import is_video

# Documents, icons, textures and scientific images. No correction would keep all that they hold.
_OTHER_IMAGES = {
    *(".cin", ".cur", ".dcm", ".dds", ".dpx", ".fits", ".icns", ".ico", ".ktx", ".ktx2", ".pam"),
    *(".pcx", ".pfm", ".psb", ".psd", ".ras", ".sgi", ".xcf"),
}
# A data set has one of these for each image, so they are not opened.
_NEVER_IMAGES = {".csv", ".json", ".npy", ".npz", ".txt", ".xml"}
_VOLUME_HEADERS = (".hdr", ".HDR", ".mhd")  # ENVI and MetaImage keep their data in a .raw file


class Kind(enum.IntEnum):
    IMAGE, OTHER, FOLDER = range(3)


def classify(entry: Entry, root: Path, *, is_forced: bool = False) -> tuple[Kind, str]:
    """An entry's kind and, if it is an image that is copied all the same, the reason."""
    path = PurePosixPath(entry.name)
    suffix = path.suffix.lower()
    if entry.is_folder:
        return Kind.FOLDER, ""
    if entry.problem or path.name.startswith("._") or suffix in _NEVER_IMAGES:
        return Kind.OTHER, ""
    if suffix == ".raw" and _has_header(root / path):
        return Kind.OTHER, "the data of an ENVI or MetaImage header, not a camera's RAW file"
    if formats.is_image(path) or suffix in formats.UNREAD_SUFFIXES:
        return Kind.IMAGE, ""
    if is_video(path):
        return Kind.OTHER, "not corrected, as it is a video: give it as the input by itself"
    if suffix in _OTHER_IMAGES:
        return Kind.OTHER, f"not corrected, as {suffix} images are not read"
    found = None
    with contextlib.suppress(OSError), open(entry.real, "rb") as file:  # the copy will say why
        found = formats.from_signature(file) or formats.unread_format(file)
    if found is None:
        return Kind.OTHER, ""
    # A video, a slide scan or a cache may begin as an image does, and is more than that image.
    is_hidden = any(part.startswith(".") for part in path.parts)
    has_suffix = suffix != ".hdr" and re.fullmatch(r"\.[a-z][a-z0-9_]*", suffix)
    if (is_hidden or has_suffix) and not is_forced:
        return Kind.OTHER, "not corrected, as it holds an image but is not named as one"
    return Kind.IMAGE, ""


def matching(path: PurePosixPath, patterns: Sequence[str]) -> list[str]:
    """The patterns that fit any run of a path's parts: a name, a folder, or several levels."""
    return [
        pattern
        for pattern in patterns
        if fnmatch.fnmatch(f"/{path}/", f"*/{pattern.removeprefix('./').strip('/')}/*")
    ]


def _has_header(path: Path) -> bool:
    stems = (path.stem, path.name)
    return any(path.with_name(stem + end).is_file() for stem in stems for end in _VOLUME_HEADERS)
