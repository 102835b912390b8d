"""The table in a spectrometer's text export.

The programs translate their words but not their layout, so an export is known by its layout alone.
"""

import itertools
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchcc.io.spectra.scale import stated_unit
from torchcc.io.tables.cells import is_number, width
from torchcc.io.tables.delimited import make_table, parse_table, split_rows, without_closing_lines
from torchcc.io.tables.table import Table
from torchcc.io.text import printable, split_lines

_MOST_PREAMBLE_LINES = 100
_OCEAN_MARKER = re.compile(r"\W*>{3}.*<{3}\W*")
_AVANTES_UNITS = re.compile(r"\W*\[nm\]", re.IGNORECASE)
_AVANTES_SETTING = re.compile(r'[^,;\t]*-->"?[,;\t]')
_SIG_DATA = re.compile(r"\W*data\s*=\W*", re.IGNORECASE)


def parse_export(path: Path, text: str) -> Table:
    """The table in a file's text, without an instrument's preamble, closing lines and counts."""
    lines = split_lines(text)
    markers = [i for i, line in enumerate(lines) if "<<<" in line and _OCEAN_MARKER.fullmatch(line)]
    if markers:
        return _ocean_optics(path, lines, markers)
    top = lines[:_MOST_PREAMBLE_LINES]
    for number, line in enumerate(top):
        if number and _SIG_DATA.fullmatch(line):
            return _spectra_vista(path, lines, number)
    units = next((i for i, line in enumerate(top) if _AVANTES_UNITS.match(line)), 0)
    header = max((i for i in range(units) if re.search(r"\w", top[i])), default=0)
    if sum(":" in line for line in top[:header]) >= 2:
        return _avantes(path, lines, header)
    settings = [i for i, line in enumerate(top) if _AVANTES_SETTING.match(line)]
    if settings:
        return _avantes_sheet(path, lines, settings)
    return parse_table(path, text)


def _only(lines: list[str], start: int, end: int | None = None) -> str:
    """The text of some lines, which keep their numbers."""
    return "\n" * start + "\n".join(lines[start:end])


def _ocean_optics(path: Path, lines: list[str], markers: list[int]) -> Table:
    """OOIBase32, SpectraSuite, OceanView and Jaz write the data between ``>>>>>...<<<<<`` lines."""
    if len(markers) > 2:
        raise ValueError(
            f"{path}, line {markers[2] + 1}: a second export starts here; save each in its own file"
        )
    text = _only(lines, markers[0] + 1, markers[1] if markers[1:] else None)
    if not text.strip():
        raise ValueError(f"{path}: expected rows of values under line {markers[0] + 1}, got none")
    rows = split_rows(path, text)
    first = [cell for cell in rows[0][1] if cell]
    if rows[1:] and len(first) > len(rows) and all(map(is_number, first)):
        # A time series: the wavelengths, and then a spectrum a row after its date and time.
        stamps = width(rows[1][1]) - len(first)
        if stamps > 0:
            return make_table(path, ["time"] * stamps + first, [], rows[1:])
    table = parse_table(path, text)
    if table.has("W", "S", "P"):  # Jaz: wavelength, dark, reference, sample and processed
        return table.select([table.index("W"), table.index("P")])
    return table


def _spectra_vista(path: Path, lines: list[str], start: int) -> Table:
    """After ``data=`` come the wavelength, the reference, the target, and their ratio in percent.

    The detectors' ranges overlap, and there the earlier detector's rows are kept.
    """
    text = _only(lines, start + 1)
    if not text.strip():
        raise ValueError(f"{path}: expected rows of values under line {start + 1}, got none")
    table = parse_table(path, text)
    if len(table.header) != 4:
        return table
    wavelengths = table.numbers(0)[:, 0]
    rising = wavelengths > np.maximum.accumulate(np.append(-np.inf, wavelengths[:-1]))
    return replace(
        table,
        header=("wavelength", "reflectance"),
        units=("nm", "%"),
        rows=[[row[0], row[3]] for row in itertools.compress(table.rows, rising)],
        lines=list(itertools.compress(table.lines, rising)),
    )


def _avantes(path: Path, lines: list[str], start: int) -> Table:
    """AvaSoft writes its settings, a row of names, a row of units, and the data."""
    # Where spaces separate the columns, no-break spaces keep "[% transmittance]" whole.
    text = re.sub(r"\[[^]\n]*\]", lambda unit: unit[0].replace(" ", "\xa0"), _only(lines, start))
    rows = without_closing_lines(split_rows(path, text))
    if len(rows) < 3:
        raise ValueError(f"{path}: expected rows of values under the header, got none")
    (_, header), (_, units), *body = rows
    # In scope mode the header names a column of results that the rows do not have.
    count = max(width(cells) for _, cells in body)
    table = make_table(path, header[:count] if width(header) >= count else [], units, body)
    counts = set(table.units[1:4])  # those of the dark, the reference and the sample
    computed = len(table.units) > 4 and len(counts) == 1 and not counts & {"", table.units[4]}
    if computed and stated_unit(*counts) != "percent":
        return table.select([0, 4])  # after an irradiance comes the same in photons
    return table


def _avantes_sheet(path: Path, lines: list[str], settings: list[int]) -> Table:
    """AvaSoft's export to a spreadsheet starts with rows such as ``Mode/Unit-->``."""
    table = parse_table(path, _only(lines, settings[-1] + 1))
    for _, cells in split_rows(path, "\n".join(lines[i] for i in settings)):
        if "/" in cells[0] and len(cells) >= len(table.header):
            return replace(table, units=("", *map(printable, cells[1 : len(table.header)])))
    return table
