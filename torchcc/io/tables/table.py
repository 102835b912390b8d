"""A table's cells, and their reading as text or numbers."""

from __future__ import annotations

import math
import re
import statistics
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from torchcc.io.tables.cells import (
    LEAST_FILL_VALUE,
    is_missing,
    is_number,
    matches,
    number_parts,
    quote,
    spell,
)

_Written = tuple[int, int, str]  # a number's row, column and digits

_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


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
    units: tuple[str, ...] = ()  # the row of units, if there is one
    preamble: tuple[str, ...] = ()  # the lines above the header
    keywords: dict[str, str] = field(default_factory=dict)  # those of a CGATS file
    decimal_mark: str = ""  # "." or ",", where the file is known to use it

    def has(self, *columns: str) -> bool:
        """Whether the header names every one of these columns."""
        return all(matches(self.header, column) for column in columns)

    def index(self, column: str | int) -> int:
        """The position of a column."""
        if isinstance(column, int):
            return column
        found = matches(self.header, column)
        if len(found) > 1:  # tell "x" from "X", and "b" from "B"
            found = [i for i in found if self.header[i] in column.split("|")] or found
        if len(found) != 1:
            raise ValueError(
                f"{self.path}: expected one column named {spell([column])}, "
                f"got {len(found)} in the header {quote(', '.join(self.header))}"
            )
        return found[0]

    def unit(self, column: int) -> str:
        """A column's cell in the row of units; empty if there is none."""
        return self.units[column] if self.units else ""

    def select(self, columns: Sequence[int]) -> Table:
        """The table with only these columns."""
        return replace(
            self,
            header=tuple(self.header[i] for i in columns),
            rows=[[cells[i] for i in columns] for cells in self.rows],
            units=tuple(self.units[i] for i in columns) if self.units else (),
        )

    def numeric_columns(self) -> list[int]:
        """The positions of the columns that are not text throughout, as names and notes are."""
        return [
            i
            for i in range(len(self.header))
            if any(is_number(row[i]) for row in self.rows)
            or all(is_missing(row[i]) for row in self.rows)
        ]

    def text(self, column: str | int, *, allow_empty: bool = False) -> list[str]:
        """The cells of one column, trimmed and in composed Unicode form."""
        i = self.index(column)
        for row, cells in enumerate(self.rows):
            if not cells[i] and not allow_empty:
                raise self.error(row, i, "is empty; fill it in or remove the row")
        return [unicodedata.normalize("NFC", cells[i]) for cells in self.rows]

    def numbers(
        self, *columns: str | int, allow_missing: bool = False, rows_differ: bool = False
    ) -> np.ndarray:
        """Float64 values ``(rows, columns)``. A cell such as ``12.5%`` is 0.125.

        Args:
            columns: By default, `numeric_columns`.
            allow_missing: Give NaN for an empty cell, ``n/a`` and the like, instead of an error.
            rows_differ: Each row has a scale of its own, so no other row settles ``1.510``.
        """
        indices = [self.index(column) for column in columns] or self.numeric_columns()
        values = np.full((len(self.rows), len(indices)), np.nan)
        written: list[_Written] = []
        for row, cells in enumerate(self.rows):
            start = len(written)
            for k, i in enumerate(indices):
                digits, percent = number_parts(cells[i]) or ("nan", False)
                value = float(digits.replace(",", "."))
                if abs(value) < LEAST_FILL_VALUE:
                    values[row, k] = value / 100 if percent else value
                    written.append((row, i, digits))
                elif math.isfinite(value):
                    if not allow_missing:
                        raise self.error(row, i, "is a code for a missing value; remove the row")
                elif not (allow_missing and is_missing(cells[i])):
                    raise self.error(row, i, "is not a plain finite number, such as -1234.5")
            if rows_differ:
                self._check_points(written[start:])
        self._check_commas(written)
        self._check_points(written)
        return values

    def error(self, row: int, column: str | int, problem: str) -> ValueError:
        """An error to raise about one cell: its file, line, column and value, then `problem`."""
        i = self.index(column)
        name = quote(self.header[i]) if self.header[i] else i + 1
        value = quote(self.rows[row][i])
        return ValueError(f"{self.path}, line {self.lines[row]}, column {name}: {value} {problem}")

    def _check_commas(self, written: list[_Written]) -> None:
        commas = [number for number in written if "," in number[2]]
        if not commas:
            return
        unsettled = self.decimal_mark != "," and _may_be_thousands(commas)
        if unsettled or any("." in digits for _, _, digits in written):
            problem = "has a comma that may mark decimals or thousands; write decimal points only"
            raise self.error(*commas[0][:2], problem)

    def _check_points(self, written: list[_Written]) -> None:
        """Refuse ``1.510`` beside ``933``, which is how much of Europe writes 1510 and 933."""
        points = [number for number in written if "." in number[2]]
        if self.decimal_mark == "." or not points or not _may_be_thousands(points):
            return
        whole = [int(digits) for _, _, digits in written if digits.isdigit() and int(digits)]
        if not whole or max(whole) >= 1000:
            return
        if statistics.median(whole) > 10 * statistics.median(abs(float(x)) for _, _, x in points):
            digits = points[0][2]
            raise self.error(
                *points[0][:2],
                f"has a point that may mark decimals or thousands, beside {max(whole)}; "
                f"write {digits.replace('.', '')} or {digits}0",
            )


def _may_be_thousands(numbers: list[_Written]) -> bool:
    return all(_MAYBE_THOUSANDS.fullmatch(digits) for _, _, digits in numbers)
