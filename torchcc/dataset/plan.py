"""Which file becomes which, kept in a temporary database so that memory stays flat."""

from __future__ import annotations

import enum
import fnmatch
import functools
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torchcc.dataset import manifest
from torchcc.dataset.manifest import Row
from torchcc.dataset.ranks import Rank
from torchcc.dataset.scan import Entry, is_within, real
from torchcc.io import formats

# Paths are stored as bytes, since a file's name need not be valid Unicode.
_SCHEMA = """
CREATE TABLE files (name PRIMARY KEY, key, kind, output, problem, source, target, slot);
CREATE INDEX by_key ON files (key);
CREATE INDEX by_source ON files (source);
CREATE INDEX by_slot ON files (slot);
CREATE TABLE earlier (key PRIMARY KEY, row);
CREATE TABLE results (key PRIMARY KEY, row);
"""
_TASKS = """
SELECT name, kind, output, problem,
    (SELECT name FROM files AS other WHERE other.slot = own.slot AND other.name != own.name
        ORDER BY name),
    EXISTS (SELECT 1 FROM files AS other WHERE other.source = own.target),
    (SELECT row FROM earlier WHERE earlier.key = own.key)
FROM files AS own ORDER BY name
"""


class Kind(enum.IntEnum):
    IMAGE, OTHER, FOLDER = range(3)


class Task(NamedTuple):
    """One input and its output, as paths below their folders."""

    name: str
    kind: Kind
    output: str
    problem: str = ""  # why it cannot be done
    earlier: Row | None = None  # what a former run recorded


class Plan:
    """The tasks of a run in order of name, the rows of earlier runs, and the rows of this one."""

    def __init__(self, source: Path, target: Path) -> None:
        self._source, self._target = real(source), real(target)
        self._database = sqlite3.connect("")  # no name: a temporary file behind a small cache
        self._database.executescript(_SCHEMA)

    def close(self) -> None:
        self._database.close()

    def add(
        self, entries: Iterable[Entry], raw_suffix: str, copy: Sequence[str], keep: Sequence[Path]
    ) -> None:
        """Plan each entry. Files that match ``copy`` are copied; nothing may land in ``keep``."""
        # A folder that holds the output is not out of bounds as a whole: the output is not read.
        places = (self._source, *map(real, keep))
        guarded = [p for p in places if p == self._target or not is_within(self._target, p)]
        parent = functools.lru_cache(maxsize=64)(lambda name: real(Path(self._target, name)))
        ignores_case = _ignores_case(self._target)

        def describe(entry: Entry) -> tuple[object, ...]:
            path = PurePosixPath(entry.name)
            kind, problem = _classify(entry, path, copy)
            renamed = kind == Kind.IMAGE and formats.is_raw(path)
            output = path.with_suffix(raw_suffix) if renamed else path
            target = os.path.join(parent(output.parent), output.name)
            strays = is_within(target, self._source) and not is_within(target, self._target)
            if strays or any(is_within(target, place) for place in guarded):
                problem = "its output would be written over an input, or among the inputs"
            slot = target.casefold() if ignores_case else target
            name, *paths = map(os.fsencode, (entry.name, str(output), entry.real, target, slot))
            return (name, manifest.key(entry.name), kind.value, paths[0], problem, *paths[1:])

        self._database.executemany(
            "INSERT INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?)", map(describe, entries)
        )

    def images(self) -> Iterator[str]:
        """The names of the images, in order."""
        query = "SELECT name FROM files WHERE kind = ? ORDER BY name"
        return (os.fsdecode(name) for (name,) in self._database.execute(query, (Kind.IMAGE.value,)))

    def tasks(self, rank: Rank) -> Iterator[Task]:
        """A rank's share. Images are dealt out apart from the rest, which is quick to copy."""
        dealt = dict.fromkeys(Kind, -1)
        for name, kind, output, problem, rival, is_input, row in self._database.execute(_TASKS):
            dealt[kind] += 1
            if dealt[kind] % rank.count != rank.index:
                continue
            output = os.fsdecode(output)
            if is_input:
                problem = "its output would be written over an input"
            elif rival and not problem:
                problem = f"it and {os.fsdecode(rival)} would both become {output}; rename one"
                problem += ", or choose another --raw-format"
            yield Task(os.fsdecode(name), Kind(kind), output, problem, row and json.loads(row))

    def remember(self, row: Row) -> None:
        """Note a row of an earlier run."""
        self._put("REPLACE INTO earlier", row["image"], row)

    def record(self, task: Task, row: Row | None) -> None:
        """Note how a task ended; one with no row clears any earlier row."""
        self._put("REPLACE INTO results", manifest.key(task.name), row)

    def merged(self, others: Iterable[Row]) -> Iterator[Row]:
        """This run's rows in order, with those of other ranks and runs that still hold."""
        for row in others:
            query = self._database.execute("SELECT 1 FROM files WHERE key = ?", (row["image"],))
            if query.fetchone() or (
                row["status"] != manifest.FAILED
                and manifest.output_of(row, Path(self._target)).exists()
            ):
                self._put("INSERT OR IGNORE INTO results", row["image"], row)
        rows = self._database.execute("SELECT row FROM results WHERE row NOT NULL ORDER BY key")
        return (json.loads(row) for (row,) in rows)

    def _put(self, statement: str, key: str, row: Row | None) -> None:
        self._database.execute(f"{statement} VALUES (?, ?)", (key, row and json.dumps(row)))


def _classify(entry: Entry, path: PurePosixPath, copy: Sequence[str]) -> tuple[Kind, str]:
    if entry.is_folder:
        return Kind.FOLDER, ""
    if entry.problem or any(_matches(path, pattern) for pattern in copy):
        return Kind.OTHER, entry.problem
    if path.suffix.lower() in formats.UNREAD_SUFFIXES:
        fix = f"convert it, or pass --copy '*{path.suffix}' to copy it uncorrected"
        return Kind.IMAGE, f"{path.suffix} images cannot be read; {fix}"
    return (Kind.IMAGE if formats.is_image(path) else Kind.OTHER), ""


def _matches(path: PurePosixPath, pattern: str) -> bool:
    """Whether a pattern fits any run of a path's parts: a name, a folder, or several levels."""
    pattern = pattern.removeprefix("./").strip("/")
    return fnmatch.fnmatch(f"/{path}/", f"*/{pattern}/*")


def _ignores_case(folder: str) -> bool:
    other = folder.swapcase()
    return other != folder and os.path.exists(other) and os.path.samefile(folder, other)
