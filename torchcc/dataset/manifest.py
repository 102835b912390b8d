"""The manifest, one row an image, and the journal that holds new rows until a run ends."""

from __future__ import annotations

import contextlib
import csv
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from torch import Tensor

from torchcc.io.atomic import open_atomic
from torchcc.io.scan import MANIFEST, STATE_PREFIX
from torchcc.io.text import printable

VERSION = 1
NAME = MANIFEST

LIGHT = ("r", "g", "b")
MATRIX = tuple(f"m{i}{j}" for i in range(3) for j in range(3))
OFFSET = ("offset_r", "offset_g", "offset_b")
COLUMNS = (
    *("image", "status", "new_suffix", "space", *LIGHT, "x", "y", "temperature", "tint"),
    *("confidence", "confidence_from", "delta_e", *MATRIX, *OFFSET),
    *("note", "settings", "checksum", "version"),
)
CORRECTED, COPIED, FAILED = "corrected", "copied", "failed"

Row: TypeAlias = dict[str, str]


def numbers(columns: Iterable[str], values: Tensor) -> Row:
    """Cells for the values of a tensor."""
    return {c: f"{v + 0.0:.7g}" for c, v in zip(columns, values.flatten().tolist(), strict=True)}


def new_row(name: str, status: str, note: str = "", **cells: str) -> Row:
    """A row whose text a spreadsheet cannot take for a formula.

    A name that begins with anything but a letter or digit gets ``./`` in front, which leaves it a
    valid path. Notes lose their semicolons, where some spreadsheets would start a new cell.
    """
    note = printable(note).replace(";", " -")
    return {
        **dict.fromkeys(COLUMNS, ""),
        **cells,
        "image": key(name),
        "status": status,
        "note": note if note[:1].isalnum() or not note else f"({note})",
        "version": str(VERSION),
    }


def key(name: str) -> str:
    """How the manifest spells a path relative to the input folder."""
    name = printable(name)
    return name if name[0].isalnum() else f"./{name}"


def output_of(row: Row, folder: Path) -> Path:
    """The file that a row was written to."""
    path = folder / row["image"]
    return path.with_suffix(row["new_suffix"]) if row["new_suffix"] else path


def read_rows(folder: Path) -> Iterator[Row]:
    """The rows of a folder's manifest, if it has one."""
    path = folder / NAME
    if not path.exists():
        return
    fix = "move it away, and it will be made again"
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as file:
        try:
            for row in csv.DictReader(file):
                version = row.get("version") or ""
                if version.isdecimal() and int(version) > VERSION:
                    raise ValueError(
                        f"{path} has version {version}, but {VERSION} is read here; upgrade"
                    )
                if not _is_ours(row):
                    raise ValueError(f"{path} was edited, or is not a torchcc manifest; {fix}")
                yield row
        except csv.Error as error:
            raise ValueError(f"{path} is damaged ({error}); {fix}") from None


def write(folder: Path, rows: Iterable[Row]) -> None:
    """Replace a folder's manifest."""
    with open_atomic(folder / NAME) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.DictWriter(text, COLUMNS, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        text.detach()


def journal_path(folder: Path, rank: int | str) -> Path:
    """Where a rank notes each finished image, a line of JSON at a time."""
    return folder / f"{STATE_PREFIX}journal-{rank}"


def journals(folder: Path) -> dict[int, Path]:
    """The journals of runs that are under way or were cut short, by rank."""
    found = ((p.name.rpartition("-")[2], p) for p in folder.glob(journal_path(folder, "*").name))
    return {int(rank): path for rank, path in found if rank.isdecimal()}


def read_journal(path: Path) -> Iterator[Row]:
    """A journal's rows, without a line that a kill or a full disk cut short."""
    with path.open("rb") as file:
        for line in file:
            with contextlib.suppress(ValueError):
                row = json.loads(line)
                if isinstance(row, dict) and _is_ours(row):
                    yield row


def journal_line(row: Row) -> bytes:
    """The line break comes first, so that it also ends a line that was cut short."""
    return b"\n" + json.dumps(row).encode()


def _is_ours(row: Row) -> bool:
    return tuple(row) == COLUMNS and row["version"] == str(VERSION) and bool(row["image"])
