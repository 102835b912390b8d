"""Annotations known by their place in a data set: their folders, names and neighbours.

A word alone proves nothing, since ``mask`` and ``normal`` also name classes of photographs. It
counts for more when the same name stands elsewhere without it, as ``images/1.jpg`` does for
``masks/1.png``.
"""

from __future__ import annotations

import enum
import re
from collections.abc import Collection
from pathlib import PurePosixPath
from typing import NamedTuple

# Cityscapes, Pascal VOC, COCO and KITTI.
_STANDARD = re.compile(
    r"gt(Fine|Coarse)|Segmentation(Class|Object)(Aug|PNG)?|(flow|disp)_(occ|noc)(_\d)?"
    r"|panoptic_(semseg_|stuff_)?(train|val)\d{4}|stuff_(train|val)\d{4}_pixelmaps"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")


def _words(text: str) -> list[str]:
    """Words and numbers, in lower case and without a final s."""
    return [word.lower().removesuffix("s") for word in _WORD.findall(text)]


_LABELS = {
    *_words("ann annot annotation instance label lbl mask panoptic seg segmap segmentation"),
    *_words("semantic semseg trimap"),
}
_MEASUREMENTS = {*_words("depth depthmap disp disparity flow")}
_MARKS = {*_LABELS, *_MEASUREMENTS, *_words("gt groundtruth truth target matte normal")}
_PHOTOGRAPHS = {*_words("image img photo frame clean cleanpass final finalpass")}
_QUALIFIERS = {
    *_words("backward bw class color colored colour dir forward fw ground id map optical png raw"),
    *_words("rgb test train training val valid validation vis viz"),
}
_LOSSY_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo", ".avif", ".heic", ".heif", ".hif"}


class Evidence(enum.IntEnum):
    """How strongly an image's place says that it is an annotation."""

    NONE = 0
    SUSPECTED = 1  # a word in its path, or a JPEG of the same name
    PAIRED = 2  # it is named as the labels of another image
    CERTAIN = 3  # a standard layout, or named as the depth or flow of another image


class Place(NamedTuple):
    """What is compared among images that have one name once its telling words are gone."""

    name: str
    marks: int  # how many words of its path mean an annotation
    photograph_words: int
    lossy: bool


def place_of(path: PurePosixPath) -> Place:
    """The place of the image at ``path`` below the data set's root."""
    words = [word for part in _parts(path) for word in _words(part)]
    telling = _MARKS | _PHOTOGRAPHS | _QUALIFIERS
    return Place(
        " ".join(word for word in _words(path.stem) if word not in telling),
        sum(word in _MARKS for word in words),
        sum(word in _PHOTOGRAPHS or word == "rgb" for word in words),
        path.suffix.lower() in _LOSSY_SUFFIXES,
    )


def evidence(path: PurePosixPath, namesakes: Collection[Place]) -> Evidence:
    """What an image's path says of it, given the places of all images that share its name."""
    own, parts = place_of(path), _telling_parts(path)
    if not own.lossy and any(_STANDARD.fullmatch(part) for part in parts):
        return Evidence.CERTAIN
    in_name = set(_words(path.stem))
    words = {word for part in parts for word in _words(part)}
    # "optical_flow" and "masks_train" name a kind of file; "lava_flow" and "with_mask" do not.
    kinds = in_name.union(*(_words(part) for part in parts if _names_a_kind(part)))
    beside_jpeg = not own.lossy and any(other.lossy for other in namesakes)
    plainer = [other for other in namesakes if other.marks < own.marks]
    is_paired = any(
        other.photograph_words > own.photograph_words
        or (not own.lossy and (other.lossy or in_name & _MARKS))
        for other in plainer
    )
    if is_paired and not own.lossy and kinds & _MEASUREMENTS:
        return Evidence.CERTAIN
    if is_paired and kinds & _LABELS:
        return Evidence.PAIRED
    return Evidence.SUSPECTED if words & _MARKS or beside_jpeg else Evidence.NONE


def _parts(path: PurePosixPath) -> tuple[str, ...]:
    return (*path.parent.parts, path.stem)


def _names_a_kind(part: str) -> bool:
    return all(word.isdecimal() or word in _MARKS or word in _QUALIFIERS for word in _words(part))


def _telling_parts(path: PurePosixPath) -> tuple[str, ...]:
    """The parts below the last folder of photographs: ``depth/images/1.png`` is a photograph."""
    parts = _parts(path)
    for index in reversed(range(len(parts))):
        words = set(_words(parts[index]))
        is_folder = index < len(parts) - 1
        says_photograph = "rgb" in words or (is_folder and words & {"image", "img", "photo"})
        if says_photograph and not words & _MARKS:
            return parts[index + 1 :]
    return parts
