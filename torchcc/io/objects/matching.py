"""Which labels belong to which picture, when the two were saved under different roots."""

from __future__ import annotations

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path, PureWindowsPath
from typing import Any

Parts = tuple[str, ...]

# Folders that say what kind of file they hold, and not which.
_ROLES = {"images", "labels", "jpegimages", "annotations", "."}


def match(root: Path, names: Iterable[str], keys: Iterable[str]) -> dict[str, str]:
    """For the pictures ``names`` below ``root``, the key of each that has one.

    A key is a path that ends in a picture's stem. It belongs to a picture whose whole path ends in
    it. Only where none does, as for paths from a server, the longest common ending decides.
    """
    pictures: dict[str, list[tuple[Parts, str]]] = defaultdict(list)
    above = _parts(f"{root.absolute()}/x")[:-1]
    for name in names:
        parts = _parts(name)
        pictures[parts[-1]].append(((*above, *parts), name))
    ends = {key: parts for key in keys if (parts := _parts(key))[-1] in pictures}
    for is_strict in (True, False):
        claims: dict[str, list[tuple[int, str]]] = defaultdict(list)
        for key, parts in ends.items():
            found = [(_common(path, parts), path, name) for path, name in pictures[parts[-1]]]
            ranked = [
                ((-common, len(path) * is_strict, *_likeness(name, key)), name)
                for common, path, name in found
                if common == len(parts) or not is_strict
            ]
            if ranked:
                name = _only_best(ranked, f"the labels of {key} could be for")
                claims[name].append((min(ranked)[0][0], key))
        if claims:
            return {
                x: _only_best(own, f"{x} could have the labels of") for x, own in claims.items()
            }
    return {}


def _parts(path: str) -> Parts:
    """Its folders and its stem, as any system spells them."""
    spelled = PureWindowsPath(unicodedata.normalize("NFC", path))
    folders = (part.casefold() for part in spelled.parent.parts)
    return *(part for part in folders if part not in _ROLES), spelled.stem


def _common(first: Parts, second: Parts) -> int:
    pairs = zip(reversed(first), reversed(second), strict=False)
    return next((i for i, (a, b) in enumerate(pairs) if a != b), min(len(first), len(second)))


def _likeness(name: str, key: str) -> tuple[bool, bool]:
    """Of two files with one stem, the one that the key names comes first, or else the JPEG."""
    suffix = PureWindowsPath(name).suffix.casefold()
    return suffix != PureWindowsPath(key).suffix.casefold(), suffix not in (".jpg", ".jpeg")


def _only_best(ranked: list[tuple[Any, str]], doubt: str) -> str:
    (rank, best), *others = sorted(ranked)
    if others and others[0][0] == rank:
        raise ValueError(f"{doubt} {best} or {others[0][1]}; give the folder of one set of images")
    return best
