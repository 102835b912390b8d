"""A table of the colours of a ColorChecker's patches."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchcc.io.tables import Table, read_table
from torchcc.io.text import read_text

Kind = Literal["lab", "xyz", "srgb"]

NAMES = (
    *("dark skin", "light skin", "blue sky", "foliage", "blue flower", "bluish green"),
    *("orange", "purplish blue", "moderate red", "purple", "yellow green", "orange yellow"),
    *("blue", "green", "red", "yellow", "magenta", "cyan"),
    *("white", "neutral 8", "neutral 6.5", "neutral 5", "neutral 3.5", "black"),
)

# Where a table has several, the first is the most exact.
_LAB = ("L|L*|Lab_L", "a|a*|Lab_a", "b|b*|Lab_b")
_XYZ = ("X|XYZ_X", "Y|XYZ_Y", "Z|XYZ_Z")
_RGB = ("R|red|RGB_R|sRGB_R", "G|green|RGB_G|sRGB_G", "B|blue|RGB_B|sRGB_B")
_HEX = "hex|sRGB|color|colour"

_LABELS = (
    "name",
    "patch_name",
    "sample_name",
    "patch",
    "number",
    "no",
    "no.",
    "id",
    "sample_id",
    "index",
)
_CGATS = re.compile(
    r"^BEGIN_DATA_FORMAT\s(.*?)^END_DATA_FORMAT\s.*?^BEGIN_DATA[ \t]*\n(.*?)^END_DATA", re.M | re.S
)


def read_chart_table(path: str | os.PathLike[str]) -> tuple[Kind, Tensor]:
    """What a CSV or CGATS table holds, and its colours ``(24, 3)`` from dark skin to black.

    XYZ and sRGB come with white at 1. Rows are put in order by a column of the patches' names,
    numbers or places (A1 to F4, or A1 to D6), if there is one.
    """
    table = _read_cgats(Path(path)) or read_table(path, _LAB, _XYZ, _RGB, [_HEX])
    if len(table.rows) != len(NAMES):
        raise ValueError(f"{path}: expected a row for each of 24 patches; got {len(table.rows)}")
    kind: Kind
    if table.has(*_LAB):
        kind, values = "lab", table.numbers(*_LAB)
        _check_range(table, _LAB, values, np.array([0, -150, -150]), np.array([105, 150, 150]))
        if values[:, 0].max() < 20:
            raise ValueError(
                f"{path}: expected L from 0 to 100; got at most {values[:, 0].max():g}"
            )
    elif table.has(*_XYZ):
        kind, values = "xyz", _scaled(table, _XYZ, (1, 100), 1.2)
    elif table.has(*_RGB):
        kind, values = "srgb", _scaled(table, _RGB, (1, 255, 65535), 1.0)
    else:
        kind, values = "srgb", _hex_codes(table)
    return kind, torch.from_numpy(values[np.argsort(_places(table))])


def _read_cgats(path: Path) -> Table | None:
    text = read_text(path).replace("\r\n", "\n").replace("\r", "\n")
    found = _CGATS.search(text) if text.count("BEGIN_DATA") == 2 else None
    if found is None:
        return None
    header, first = tuple(found[1].split()), text.count("\n", 0, found.start(2)) + 1
    table = Table(path, header, [], [])
    for line, row in enumerate(found[2].split("\n"), first):
        if row.strip() and not row.lstrip().startswith("#"):
            cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|(\S+)', row)]
            if len(cells) != len(header):
                raise ValueError(
                    f"{path}, line {line}: expected {len(header)} values, got {len(cells)}"
                )
            table.rows.append(cells)
            table.lines.append(line)
    return table


def _scaled(
    table: Table, columns: tuple[str, ...], whites: tuple[int, ...], top: float
) -> np.ndarray:
    """Values over the one of ``whites`` that makes the chart's lightest patches light."""
    values = table.numbers(*columns)
    light = np.quantile(values, 0.9)  # not the largest, which may be a slip
    for white in whites:
        if 0.4 * white <= light <= top * white:
            lowest = -1.0 if white == 1 else 0.0  # unclipped, cyan's red is below zero
            _check_range(table, columns, values, lowest, top * white)
            return values / white
    raise ValueError(
        f"{table.path}: expected values with white at {' or '.join(map(str, whites))}; "
        f"the largest is {values.max():g}"
    )


def _check_range(
    table: Table,
    columns: tuple[str, ...],
    values: np.ndarray,
    low: np.ndarray | float,
    high: np.ndarray | float,
) -> None:
    for row, column in np.argwhere((values < low) | (values > high)):
        raise table.error(row, columns[column], "is out of range for a chart's colour")


def _hex_codes(table: Table) -> np.ndarray:
    codes = [text.removeprefix("#") for text in table.text(_HEX)]
    for row, code in enumerate(codes):
        if not re.fullmatch("[0-9a-fA-F]{6}", code):
            raise table.error(row, _HEX, "is not a colour such as #735244")
    return np.array([list(bytes.fromhex(code)) for code in codes]) / 255


def _places(table: Table) -> list[int]:
    """Each row's place on the chart, by the first column that tells it."""
    doubt = None
    for column in (label for label in _LABELS if table.has(label)):
        index = table.index(column)
        labels = [cells[index].casefold() for cells in table.rows]
        places = max((scheme(labels) for scheme in _SCHEMES), key=lambda x: len(set(x) - {None}))
        known = [place for place in places if place is not None]
        if len(set(known)) == len(NAMES):
            return known
        # Labels that are partly known, and show the rows to be out of order, must not be ignored.
        if len(known) > len(NAMES) / 2 and any(p not in (i, None) for i, p in enumerate(places)):
            row = next(i for i, p in enumerate(places) if p is None or p in places[:i])
            doubt = doubt or table.error(row, index, "is no patch of the chart, or is listed twice")
    if doubt is not None:
        raise doubt
    return list(range(len(NAMES)))


def _by_name(labels: list[str]) -> list[int | None]:
    def key(name: str) -> str:
        letters = re.sub(r"\(.*|[\W_]", "", name)
        return re.sub(r"^(white|black)\d+$", r"\1", letters)

    places = {key(name): place for place, name in enumerate(NAMES)}
    return [places.get(key(label)) for label in labels]


def _by_number(labels: list[str]) -> list[int | None]:
    found = [re.fullmatch(r"(\d{1,2})([.,]0*)?", label) for label in labels]
    first = 0 if any(match and int(match[1]) == 0 for match in found) else 1
    places = [int(match[1]) - first if match else None for match in found]
    return [place if place in range(len(NAMES)) else None for place in places]


def _by_cell(labels: list[str]) -> list[int | None]:
    cells = [re.sub(r"(?<=[a-f])0", "", label) for label in labels]
    if any(cell.startswith(("e", "f")) and cell[1:].isdigit() for cell in cells):
        order = [letter + digit for digit in "1234" for letter in "abcdef"]
    else:
        order = [letter + digit for letter in "abcd" for digit in "123456"]
    return [order.index(cell) if cell in order else None for cell in cells]


_SCHEMES = (_by_name, _by_number, _by_cell)
