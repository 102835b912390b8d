"""Walking a folder without holding its listing in memory."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from torchcc.io.atomic import PARTIAL_SUFFIX

# What a job keeps in its output folder: the manifest, and its journals and lock.
MANIFEST, STATE_PREFIX = "torchcc-manifest.csv", ".torchcc-"


class Entry(NamedTuple):
    """A file or folder: its path below the root, and where it is once links are followed."""

    name: str
    real: str
    is_folder: bool = False
    problem: str = ""


def real(path: Path | str) -> str:
    """The absolute path with links followed."""
    return os.path.realpath(path)


def is_within(path: str, folder: str) -> bool:
    """Whether one real path is another, or lies below it."""
    return path == folder or path.startswith(os.path.join(folder, ""))


def scan(root: Path, skip: Collection[Path] = ()) -> Iterator[Entry]:
    """Everything below ``root`` in no set order, but for ``skip``, Git's folder and our records."""
    return _scan("", (real(root),), {real(path) for path in skip})


def _scan(prefix: str, parents: tuple[str, ...], skip: set[str]) -> Iterator[Entry]:
    with os.scandir(parents[-1]) as entries:
        for entry in entries:
            name, path = prefix + entry.name, real(entry.path) if entry.is_symlink() else entry.path
            if path in skip or entry.name == ".git" or _is_record(name, entry.name):
                continue
            try:
                if entry.is_file():
                    yield Entry(name, path)
                elif not entry.is_dir():
                    yield Entry(name, path, problem="it is a broken link, or not a regular file")
                elif path in parents:
                    yield Entry(name, path, problem="it is a link to a folder that contains it")
                else:
                    yield from _scan(f"{name}/", (*parents, path), skip)
                    yield Entry(name, path, is_folder=True)
            except OSError as error:
                yield Entry(name, path, problem=error.strerror or str(error))


def _is_record(name: str, base: str) -> bool:
    return name == MANIFEST or base.startswith(STATE_PREFIX) or base.endswith(PARTIAL_SUFFIX)
