"""The one parser of delimited text, under every table reader.

It takes a table as spreadsheets and instruments save it: any Unicode encoding; commas,
semicolons, tabs or spaces; decimal commas; titles above the header; blank rows; any letter case.
What is ambiguous is refused with its line and value, never guessed.
"""

import csv
import io
import itertools
import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchcc.io.text import is_garbled, printable, read_text

_Row = tuple[int, list[str]]  # a line number and its cells

_SEPARATORS = "\t;, "  # in order of trust: a comma or a space may sit inside a value
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?) ?(%?)", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MISSING = re.compile(r"|-+|[+-]?(nan|inf|infinity)|n/?a|null|none|#.*", re.IGNORECASE)
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]$")
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """A table's cells as text, with the line that each row came from.

    A column is named by its position or by its name. Names match whatever their letter case,
    spaces, underscores and bracketed unit, and ``"r|red"`` matches either spelling.
    """

    path: Path
    header: tuple[str, ...]  # as written; empty strings if the table has no header
    rows: list[list[str]]
    lines: list[int]

    def has(self, *columns: str) -> bool:
        """Whether the header names every one of these columns."""
        return all(_matches(self.header, column) for column in columns)

    def index(self, column: str | int) -> int:
        """The position of a column."""
        if isinstance(column, int):
            return column
        found = _matches(self.header, column)
        if len(found) > 1:  # tell "x" from "X", and "b" from "B"
            found = [i for i in found if self.header[i] in column.split("|")] or found
        if len(found) != 1:
            raise ValueError(
                f"{self.path}: expected one column named {_spell([column])}, "
                f"got {len(found)} in the header {_quote(', '.join(self.header))}"
            )
        return found[0]

    def numeric_columns(self) -> list[int]:
        """The positions of the columns that are not text throughout, as names and notes are."""
        return [
            i
            for i in range(len(self.header))
            if any(_is_number(row[i]) for row in self.rows)
            or all(_MISSING.fullmatch(row[i]) for row in self.rows)
        ]

    def text(self, column: str | int, *, allow_empty: bool = False) -> list[str]:
        """The cells of one column, trimmed and in composed Unicode form."""
        i = self.index(column)
        for row, cells in enumerate(self.rows):
            if is_garbled(cells[i]):
                raise self.error(row, i, "is not UTF-8 text; save the file as CSV UTF-8")
            if not cells[i] and not allow_empty:
                raise self.error(row, i, "is empty; fill it in or remove the row")
        return [unicodedata.normalize("NFC", cells[i]) for cells in self.rows]

    def numbers(self, *columns: str | int) -> np.ndarray:
        """Finite float64 values ``(rows, columns)``; by default, of `numeric_columns`.

        A cell such as ``12.5%`` is 0.125.
        """
        indices = [self.index(column) for column in columns] or self.numeric_columns()
        values = np.empty((len(self.rows), len(indices)))
        commas, has_point = [], False
        for row, cells in enumerate(self.rows):
            for k, i in enumerate(indices):
                match = _NUMBER.fullmatch(_ascii_digits(cells[i]))
                value = float(match[1].replace(",", ".")) if match else math.nan
                if not match or not math.isfinite(value):
                    raise self.error(row, i, "is not a plain finite number, such as -1234.5")
                values[row, k] = value / 100 if match[2] else value
                has_point = has_point or "." in match[1]
                if "," in match[1]:
                    commas.append((row, i, match[1]))
        if commas and (has_point or all(_MAYBE_THOUSANDS.fullmatch(c[2]) for c in commas)):
            problem = "has a comma that may mark decimals or thousands; write decimal points only"
            raise self.error(*commas[0][:2], problem)
        return values

    def error(self, row: int, column: str | int, problem: str) -> ValueError:
        """An error to raise about one cell: its file, line, column and value, then `problem`."""
        i = self.index(column)
        name = _quote(self.header[i]) if self.header[i] else i + 1
        value = _quote(self.rows[row][i])
        return ValueError(f"{self.path}, line {self.lines[row]}, column {name}: {value} {problem}")


def read_table(path: str | os.PathLike[str], *layouts: Sequence[str]) -> Table:
    """Read a table with named columns, or a grid of numbers.

    Args:
        path: A text file of at most 64 MiB.
        layouts: Each is a list of column names that would do. The header is the first row to hold
            all the names of one; `Table.has` tells which. With no layout the table is a grid: its
            rows start where the numbers do, and a header above them is optional.

    Examples:
        ``read_table(path, ["image|file", "r", "g", "b"]).numbers("r", "g", "b")`` reads lights;
        ``read_table(path).numbers()`` reads spectra.
    """
    path = Path(path)
    rows = _split(path, read_text(path))
    if not rows:
        raise ValueError(f"{path}: expected a table, got an empty file")
    header, body = _named(path, rows, layouts) if layouts else _grid(path, rows)
    if body and _is_units(body[0][1]):
        body = body[1:]
    if not body:
        raise ValueError(f"{path}: expected rows of values under the header, got none")
    width = _width(header) or _width(body[0][1])
    header = (header + [""] * width)[:width]
    for line, cells in body:
        if len(cells) < width or _width(cells) > width:
            raise ValueError(
                f"{path}, line {line}: expected {width} values, got {_width(cells)} in "
                f"{_quote(' | '.join(cells))}; check its separators, or remove the line"
            )
    line, last = body[-1]
    if len(body) > 1 and _SUMMARY.fullmatch(label := next(filter(None, last))):
        raise ValueError(f"{path}, line {line}: {label!r} is a summary row; remove it")
    # A margin of empty cells, as a sheet that starts at column B leaves.
    kept = [i for i in range(width) if header[i] or any(cells[i] for _, cells in body)]
    return Table(
        path,
        tuple(printable(header[i]) for i in kept),
        [[cells[i] for i in kept] for _, cells in body],
        [line for line, _ in body],
    )


def _split(path: Path, text: str) -> list[_Row]:
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE)
    try:
        if declared:
            return [row for row in _rows(text, declared[1]) if row[0] > 1]
        scores = [_score(text, separator) for separator in _SEPARATORS]
        best = next(i for i, score in enumerate(scores) if score >= 0.8 * max(scores))
        return list(_rows(text, _SEPARATORS[best]))
    except csv.Error as error:
        raise ValueError(f"{path}: expected a table in text ({error}); save it as CSV") from None


def _rows(text: str, separator: str) -> Iterator[_Row]:
    lines = io.StringIO(text.replace("\0", ""), newline=None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for raw in reader:
        cells = [cell.replace("\xa0", " ").strip() for cell in raw]
        if cells and cells[0] == "#" and separator == " ":  # a header as NumPy writes it
            cells = cells[1:]
        if any(cells) and not (len(cells) == 1 and cells[0].startswith(("```", "#"))):
            yield reader.line_num, cells


def _score(text: str, separator: str) -> float:
    """How well a separator splits the first rows: mostly, how many numbers it sets free."""
    rows = [cells for _, cells in itertools.islice(_rows(text, separator), 200) if len(cells) > 1]
    return sum(0.1 + sum(map(_is_number, cells[:50])) for cells in rows)


def _named(
    path: Path, rows: list[_Row], layouts: Sequence[Sequence[str]]
) -> tuple[list[str], list[_Row]]:
    def found(cells: list[str], layout: Sequence[str]) -> int:
        return sum(bool(_matches(cells, column)) for column in layout)

    top = rows[:100]
    for i, (_, cells) in enumerate(top):
        if any(found(cells, layout) == len(layout) for layout in layouts):
            return cells, rows[i + 1 :]
    line, nearest = max(top, key=lambda row: max(found(row[1], layout) for layout in layouts))
    raise ValueError(
        f"{path}: expected a header with the columns {'; or '.join(map(_spell, layouts))}; "
        f"the nearest is line {line}: {_quote(', '.join(nearest))}"
    )


def _grid(path: Path, rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    shapes = Counter(
        (_width(cells), first)
        for _, cells in reversed(rows)
        if (first := next((i for i, cell in enumerate(cells) if _is_number(cell)), None))
        is not None
    )
    if not shapes:
        line, cells = rows[-1]
        raise ValueError(
            f"{path}: expected rows of numbers, got none; line {line} is {_quote(', '.join(cells))}"
        )
    (width, key), _ = shapes.most_common(1)[0]
    start = next(i for i, (_, c) in enumerate(rows) if len(c) > key and _is_number(c[key]))
    above = [i for i in range(start) if _width(rows[i][1]) >= width and not _is_units(rows[i][1])]
    if not above:
        return [], rows[start:]
    # A damaged first row must not pass for the header, though "nm,2700,6500" is one.
    worded = [i for i in above if not any(map(_is_number, rows[i][1]))]
    if worded:
        return rows[worded[-1]][1], rows[worded[-1] + 1 :]
    if any(_is_number(cell) and not cell.isdigit() for cell in rows[above[-1]][1]):
        return [], rows[above[-1] :]
    return rows[above[0]][1], rows[above[0] + 1 :]


def _matches(header: Sequence[str], column: str) -> list[int]:
    keys = {_key(name) for name in column.split("|")}
    return [i for i, name in enumerate(header) if _key(name) in keys]


def _key(name: str) -> str:
    name = _UNIT.sub("", unicodedata.normalize("NFKC", name))
    return re.sub(r"[\s_#-]", "", name).casefold()


def _ascii_digits(cell: str) -> str:
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_ascii_digits(cell)) is not None


def _is_units(cells: list[str]) -> bool:
    return all(
        cell in ("", "-", "%", "nm") or (_UNIT.match(cell) and not _is_number(cell[1:-1]))
        for cell in cells
    )


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _spell(columns: Sequence[str]) -> str:
    return ", ".join(column.split("|")[0] for column in columns)


def _quote(value: str) -> str:
    return repr(printable(value if len(value) <= 80 else value[:77] + "..."))
