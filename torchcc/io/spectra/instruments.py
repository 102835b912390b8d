"""Spectra as instruments and databases save them: exports, JCAMP-DX and rawtoaces' JSON.

Programs translate their words but not their layout, so an export is known by its layout alone.
"""

import itertools
import json
import re
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from torchcc.io.spectra.tables import (
    Found,
    are_wavelengths,
    from_table,
    stated_unit,
    without_missing,
)
from torchcc.io.tables.cells import is_number, to_number, width
from torchcc.io.tables.delimited import (
    Row,
    make_table,
    parse_table,
    split_rows,
    without_closing_lines,
)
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


_Block = tuple[dict[str, str], list[Row]]  # its labelled records and its pairs


def is_jcamp(text: str) -> bool:
    """Whether a file's text is JCAMP-DX."""
    return bool(re.match(r"\s*##TITLE\s*=", text) and re.search(r"##XY(POINTS|DATA)\s*=", text))


def from_jcamp(path: Path, text: str) -> Found:
    """The spectrum of a file's first block.

    In percent modes, SpectraSuite saves three blocks of counts: the sample's, under the title
    "processed", the dark and the reference. The spectrum is then computed from them.
    """
    blocks = _blocks(path, text)
    sample = _spectrum(path, blocks[0])
    if len(blocks) == 1:
        return sample
    titles = [records.get("TITLE", "").upper() for records, _ in blocks]
    dark, reference = (
        next((_spectrum(path, b) for b, t in zip(blocks, titles, strict=True) if word in t), None)
        for word in ("DARK", "REFERENCE")
    )
    if dark is None or reference is None or sample.units != ["percent"]:
        raise ValueError(
            f"{path}: expected one spectrum, or the sample, dark and reference of a percentage; "
            f"got {len(blocks)} blocks. Export the spectrum as tab-delimited text"
        )
    shared = reduce(np.intersect1d, [one.wavelengths for one in (sample, dark, reference)])
    if len(shared) < 2:
        raise ValueError(f"{path}: the sample, dark and reference have different wavelengths")
    signal, black, white = (
        one.values[:, np.intersect1d(one.wavelengths, shared, return_indices=True)[1]]
        for one in (sample, dark, reference)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        found = sample._replace(wavelengths=shared, values=100 * (signal - black) / (white - black))
    return without_missing(
        found,
        lambda _, at, __: ValueError(f"{path}: the reference equals the dark at {shared[at]:g} nm"),
    )


def _blocks(path: Path, text: str) -> list[_Block]:
    blocks: list[_Block] = []
    label = ""
    for number, whole in enumerate(split_lines(text), 1):
        line = whole.partition("$$")[0].strip()
        if line.startswith("##"):
            label, _, value = (part.strip() for part in line[2:].partition("="))
            if label == "TITLE":
                blocks.append(({}, []))
            blocks[-1][0][label] = value
        elif line and label in ("XYPOINTS", "XYDATA"):
            if "++" in blocks[-1][0][label]:
                raise ValueError(
                    f"{path}: expected JCAMP-DX pairs (XY..XY); got {blocks[-1][0][label]}. "
                    "Export the spectrum as text"
                )
            # With decimal commas, a space follows the comma between the two numbers.
            words = re.split(r",?\s+|\s*;\s*", line.rstrip(";"))
            words = [cell for word in words for cell in _pair(word, len(words))]
            blocks[-1][1].extend((number, words[i : i + 2]) for i in range(0, len(words), 2))
    if label != "END":
        raise ValueError(f"{path}: the JCAMP-DX file has no ##END; is it cut short?")
    return [block for block in blocks if block[1]] or blocks[:1]


def _pair(word: str, count: int) -> list[str]:
    return word.split(",") if "." in word or count == 1 else [word]


def _spectrum(path: Path, block: _Block) -> Found:
    records, pairs = block
    unit = records.get("XUNITS", "NANOMETERS")
    if not re.match(r"nanomet|.*\bnm\b", unit, re.IGNORECASE):
        raise ValueError(f"{path}: expected wavelengths in nanometres; got {printable(unit)}")
    found = from_table(make_table(path, ["nm", records.get("YUNITS") or "value"], [], pairs))
    x_factor, y_factor = (to_number(records.get(f"{axis}FACTOR", "1")) for axis in "XY")
    if x_factor != 1 or not y_factor > 0:
        raise ValueError(f"{path}: expected ##XFACTOR= 1 and a positive ##YFACTOR; export as text")
    return found._replace(values=y_factor * found.values)


_SCHEMA_MAJOR = 1


def from_rawtoaces(path: Path, text: str) -> Found:
    """The sensitivities or the light in a file's text."""
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: expected rawtoaces JSON; {error}") from None
    try:
        version = str(document.get("header", {}).get("schema_version") or "0")
        newer = int(version.split(".")[0]) > _SCHEMA_MAJOR
        if not newer:
            names = document["spectral_data"]["index"]["main"]
            data = document["spectral_data"]["data"]["main"]
            rows = {nm: np.array(row, np.float64).reshape(-1) for nm, row in data.items()}
            wavelengths = np.array([float(nm) for nm in rows])
            names = [str(name) for name in names]
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(
            f"{path}: expected rawtoaces JSON, with names in spectral_data.index.main and numbers "
            f"for each wavelength in spectral_data.data.main; got {error!r}"
        ) from None
    if newer:
        raise ValueError(
            f"{path}: expected rawtoaces schema {_SCHEMA_MAJOR}.x or older; got {version}. "
            "Upgrade torchcc, or save the spectra as CSV"
        )
    for nm, row in rows.items():
        if not names or len(row) != len(names) or not np.isfinite(row).all():
            raise ValueError(
                f"{path}: expected a finite number at {nm} nm for each of {names}; got {data[nm]}"
            )
    if not are_wavelengths(wavelengths):
        raise ValueError(f"{path}: expected wavelengths in nanometres; got {list(rows)[:3]}")
    return Found(wavelengths, np.stack(list(rows.values()), 1), names, [None] * len(names))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if seen.setdefault(key, value) != value and value == value:
            raise ValueError(f"{key!r} appears twice, with different values")
    return seen
