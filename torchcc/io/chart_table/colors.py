"""The colours in a chart's table: Lab, XYZ, sRGB or reflectances."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcc.colorimetry.spectra import Spectra
from torchcc.io.chart_table.order import Order, patch_names, patch_order
from torchcc.io.chart_table.white import color_columns, stated_lights, without_illuminant
from torchcc.io.spectra import read_spectra
from torchcc.io.spectra.tables import wavelength_labels
from torchcc.io.tables import Table
from torchcc.io.tables.cells import quote
from torchcc.io.tables.delimited import LayoutError, parse_table
from torchcc.io.text import printable, read_text

Kind = Literal["lab", "xyz", "srgb", "spectra"]

# Where a table has several, the first is the most exact.
_LAB = ("L|L*|Lab_L", "a|a*|Lab_a", "b|b*|Lab_b")
_XYZ = ("X|XYZ_X", "Y|XYZ_Y", "Z|XYZ_Z")
_RGB = ("R|red|RGB_R|sRGB_R", "G|green|RGB_G|sRGB_G", "B|blue|RGB_B|sRGB_B")
_HEX = "hex|sRGB|color|colour"

_LEAST_BANDS = 10  # of a chart's spectra
# The largest printers' charts have 1,617 patches, and a spectrometer gives under 4,000 wavelengths.
_MOST_PATCHES, _MOST_LINES, _MOST_LETTERS = 2_000, 10_000, 8 * 2**20


class ChartTable(NamedTuple):
    """A chart's patches, by rows as far as their labels tell.

    Attributes:
        kind: What the values are.
        values: Colours ``(N, 3)``, XYZ and sRGB with white at 1, or reflectances.
        names: The patches' labels, or empty strings.
        shape: The chart's rows and columns, where the labels give them.
        header_white: The illuminant that the colours' own columns name, such as ``"d65"``.
        stated_whites: Those that the rest of the file names.
    """

    kind: Kind
    values: Tensor | Spectra
    names: list[str]
    shape: tuple[int, int] | None = None
    header_white: str | None = None
    stated_whites: Sequence[str] = ()


def read_chart_table(path: str | os.PathLike[str]) -> ChartTable:
    """Read the colours or reflectances of any chart from CSV or CGATS."""
    path = Path(path)
    text = _chart_text(path)
    try:
        table = parse_table(path, text, _LAB, _XYZ, _RGB, [_HEX], rename=without_illuminant)
    except LayoutError as error:
        try:
            return read_chart_spectra(path)
        except LayoutError:
            raise error from None
    kind: Kind
    white = None
    if found := color_columns(table, _LAB):
        kind, values, white = "lab", _lab(table, found[0]), found[1]
    elif found := color_columns(table, _XYZ):
        kind, values, white = "xyz", _scaled(table, found[0], (1, 100), 1.2), found[1]
    elif table.keywords and _has_spectra(table):
        return read_chart_spectra(path)  # any RGB beside them is what a printer was sent
    elif found := color_columns(table, _RGB):
        kind, values = "srgb", _scaled(table, found[0], (1, 255, 65535), 1.0)
    elif table.has(_HEX):
        kind, values = "srgb", _hex_codes(table)
    else:
        fields = quote(" ".join(table.header))
        raise ValueError(f"{path}: expected fields of Lab, XYZ, RGB or spectra; got {fields}")
    _check_count(path, len(values))
    order = patch_order(table)
    rows = np.argsort(order.places)
    names = [printable(name) for name in patch_names(table)]
    return ChartTable(
        kind,
        torch.from_numpy(values[rows]),
        [names[row] for row in rows],
        order.shape,
        white,
        stated_lights(table),
    )


def read_chart_spectra(path: str | os.PathLike[str]) -> ChartTable:
    """Read a chart's reflectances, and order them by their names."""
    _chart_text(Path(path))
    spectra = read_spectra(path)
    _check_count(Path(path), len(spectra))
    names = list(spectra.names) or [""] * len(spectra)
    order = _order_of_names(Path(path), names)
    rows = np.argsort(order.places).tolist()
    return ChartTable("spectra", spectra[rows], [names[row] for row in rows], order.shape)


def _chart_text(path: Path) -> str:
    text = read_text(path)
    lines = max(text.count("\n"), text.count("\r"))
    if lines > _MOST_LINES or len(text) > _MOST_LETTERS:
        raise ValueError(
            f"{path}: {lines:,} rows in {len(text) / 2**20:.0f} MiB are too many for a chart, "
            f"which may have {_MOST_LINES:,} rows and {_MOST_LETTERS >> 20} MiB; check the file"
        )
    return text


def _check_count(path: Path, count: int) -> None:
    if count > _MOST_PATCHES:
        raise ValueError(f"{path}: a chart has at most {_MOST_PATCHES:,} patches; got {count:,}")


def _has_spectra(table: Table) -> bool:
    return table.has("spectral_nm") or len(wavelength_labels(table, table.header)) >= _LEAST_BANDS


def _order_of_names(path: Path, names: list[str]) -> Order:
    labels = Table(path, ("name",), [[name] for name in names], [0] * len(names))
    try:
        return patch_order(labels)
    except ValueError as error:  # the names may have been a header, so they have no lines
        raise ValueError(str(error).replace(", line 0, column 'name'", "")) from None


def _lab(table: Table, columns: list[int]) -> np.ndarray:
    values = table.numbers(*columns)
    _check_range(table, columns, values, np.array([0, -150, -150]), np.array([105, 150, 150]))
    if values[:, 0].max() < 20:
        raise ValueError(
            f"{table.path}: expected L from 0 to 100; got at most {values[:, 0].max():g}"
        )
    return values


def _scaled(table: Table, columns: list[int], whites: tuple[int, ...], top: float) -> np.ndarray:
    """Values over the one of ``whites`` that makes the chart's lightest patches light."""
    values = table.numbers(*columns)
    # The largest value may be a slip, so it decides only for a chart of mostly dark patches.
    for light, white in itertools.product((np.quantile(values, 0.9), values.max()), whites):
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
    columns: list[int],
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
