"""Which file becomes which, kept in a temporary database so that memory stays flat."""

from __future__ import annotations

import contextlib
import enum
import fnmatch
import functools
import json
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torchcc.dataset import manifest
from torchcc.dataset.companions import is_picture_or_label
from torchcc.dataset.manifest import Row
from torchcc.dataset.parallel import Rank
from torchcc.io import formats
from torchcc.io.annotations.layout import Evidence, Place, evidence, place_of
from torchcc.io.scan import Entry, is_within, real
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


# Paths are stored as bytes, since a file's name need not be valid Unicode.
_SCHEMA = """
CREATE TABLE files (
    name PRIMARY KEY, key, kind, output, problem, reason, forced, copied, source, target, slot
);
CREATE INDEX by_key ON files (key);
CREATE INDEX by_source ON files (source);
CREATE INDEX by_slot ON files (slot);
CREATE TABLE places (name, marks, words, lossy, PRIMARY KEY (name, marks, words, lossy));
CREATE TABLE earlier (key PRIMARY KEY, row);
CREATE TABLE results (key PRIMARY KEY, row);
CREATE TABLE lights (name PRIMARY KEY, pool, light);
CREATE INDEX by_pool ON lights (pool);
"""
_TASKS = """
SELECT name, kind, output, problem, reason, forced, copied,
    (SELECT name FROM files AS other WHERE other.slot = own.slot AND other.name != own.name
        ORDER BY name),
    EXISTS (SELECT 1 FROM files AS other WHERE other.source = own.target),
    (SELECT row FROM earlier WHERE earlier.key = own.key),
    (SELECT light FROM lights WHERE lights.name = own.name)
FROM files AS own ORDER BY name
"""


class Task(NamedTuple):
    """One input and its output, as paths below their folders."""

    name: str
    kind: Kind
    output: str
    problem: str = ""  # why it cannot be done
    earlier: Row | None = None  # what a former run recorded
    reason: str = ""  # why an image is copied without being read
    evidence: Evidence = Evidence.NONE  # that it is an annotation, from its place
    is_forced: bool = False  # it matches --correct
    light: tuple[float, ...] | None = None  # with its confidence, if it comes from the folder
    is_copied: bool = False  # it matches --copy


class Plan:
    """The tasks of a run in order of name, the rows of earlier runs, and the rows of this one."""

    def __init__(self, source: Path, target: Path) -> None:
        self._source, self._target = real(source), real(target)
        self._database = sqlite3.connect("")  # no name: a temporary file behind a small cache
        self._database.executescript(_SCHEMA)

    def close(self) -> None:
        self._database.close()

    def add(
        self,
        entries: Iterable[Entry],
        raw_suffix: str,
        copy: Sequence[str],
        keep: Sequence[Path],
        correct: Sequence[str] = (),
    ) -> set[str]:
        """Plan each entry, and return the patterns of ``copy`` and ``correct`` that match no file.

        Files that match ``copy`` are copied, those that match ``correct`` are not taken for
        annotations, and nothing may land in ``keep``.
        """
        # A folder that holds the output is not out of bounds as a whole: the output is not read.
        places = (self._source, *map(real, keep))
        guarded = [p for p in places if p == self._target or not is_within(self._target, p)]
        parent = functools.lru_cache(maxsize=64)(lambda name: real(Path(self._target, name)))
        ignores_case = _ignores_case(self._target)

        unmatched = {*copy, *correct}
        for entry in entries:
            path, problem = PurePosixPath(entry.name), entry.problem
            copied, forced = matching(path, copy), matching(path, correct)
            kind, reason = classify(entry, Path(self._source), is_forced=bool(forced))
            if kind != Kind.FOLDER:
                unmatched.difference_update(copied, forced)
            if kind == Kind.IMAGE:
                self._database.execute(
                    "INSERT OR IGNORE INTO places VALUES (?, ?, ?, ?)", place_of(path)
                )
                if copied:
                    kind, reason = Kind.OTHER, "it matches --copy"
            if not (problem or copied or entry.is_folder or is_within(entry.real, self._source)):
                problem = _outside(entry)
            renamed = kind == Kind.IMAGE and formats.is_raw(path)
            output = path.with_suffix(raw_suffix) if renamed else path
            target = os.path.join(parent(output.parent), output.name)
            strays = is_within(target, self._source) and not is_within(target, self._target)
            if strays or any(is_within(target, place) for place in guarded):
                problem = "its output would be written over an input, or among the inputs"
            slot = target.casefold() if ignores_case else target
            name, *paths = map(os.fsencode, (entry.name, str(output), entry.real, target, slot))
            plan = (kind.value, paths[0], problem, reason, bool(forced), bool(copied))
            self._database.execute(
                "INSERT INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (name, manifest.key(entry.name), *plan, *paths[1:]),
            )
        return unmatched

    def has_images(self) -> bool:
        """Whether any file is to be read as an image."""
        query = self._database.execute("SELECT 1 FROM files WHERE kind = ?", (Kind.IMAGE.value,))
        return query.fetchone() is not None

    def images(self) -> Iterator[Path]:
        """The files that are to be read as images, whichever rank does so."""
        tasks = self.tasks(Rank())
        return (Path(self._source, task.name) for task in tasks if task.kind == Kind.IMAGE)

    def tasks(self, rank: Rank) -> Iterator[Task]:
        """A rank's share. Images are dealt out apart from the rest, which is quick to copy."""
        dealt = dict.fromkeys(Kind, -1)
        for *plan, rival, is_input, row, light in self._database.execute(_TASKS):
            name, kind, output, problem, reason, forced, copied = plan
            dealt[kind] += 1
            if dealt[kind] % rank.count != rank.index:
                continue
            name, output = os.fsdecode(name), os.fsdecode(output)
            if is_input:
                problem = "its output would be written over an input"
            elif rival and not problem:
                problem = f"it and {os.fsdecode(rival)} would both become {output}; rename one"
                problem += ", or choose another --raw-format"
            is_doubted = kind == Kind.IMAGE and name == output and not forced
            found = self._evidence(PurePosixPath(name)) if is_doubted else Evidence.NONE
            earlier = row and json.loads(row)
            light = light and tuple(json.loads(light))
            task = Task(name, Kind(kind), output, problem, earlier, reason, found)
            yield task._replace(is_forced=bool(forced), light=light, is_copied=bool(copied))

    def note_light(self, name: str, pool: str, light: tuple[float, ...]) -> None:
        """Note an image's own light, and the pool that it belongs to."""
        values = os.fsencode(name), pool, json.dumps(light)
        self._database.execute("INSERT INTO lights VALUES (?, ?, ?)", values)

    def light_groups(self) -> Iterator[list[tuple[str, list[float]]]]:
        """The names and lights of each pool."""
        for pool in self._database.execute("SELECT DISTINCT pool FROM lights").fetchall():
            rows = self._database.execute("SELECT name, light FROM lights WHERE pool = ?", pool)
            yield [(os.fsdecode(name), json.loads(light)) for name, light in rows]

    def set_light(self, name: str, light: tuple[float, ...]) -> None:
        """Replace an image's light with the one that its task gets."""
        values = json.dumps(light), os.fsencode(name)
        self._database.execute("UPDATE lights SET light = ? WHERE name = ?", values)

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

    def _evidence(self, path: PurePosixPath) -> Evidence:
        rows = self._database.execute("SELECT * FROM places WHERE name = ?", place_of(path)[:1])
        return evidence(path, [Place(*row) for row in rows])

    def _put(self, statement: str, key: str, row: Row | None) -> None:
        self._database.execute(f"{statement} VALUES (?, ?)", (key, row and json.dumps(row)))


def _outside(entry: Entry) -> str:
    """Why a file that a link leads to must stay out of the output, which may be passed on."""
    with contextlib.suppress(OSError):  # the copy will say why
        if not is_picture_or_label(entry.real):
            return (
                "it is linked from outside the input, and is no picture or label; name it with "
                "--copy if it belongs in the output"
            )
    return ""


def _ignores_case(folder: str) -> bool:
    other = folder.swapcase()
    return other != folder and os.path.exists(other) and os.path.samefile(folder, other)
