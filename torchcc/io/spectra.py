"""Spectra from CSV, with a spectrum a column or a row, and from rawtoaces JSON."""

import csv
import io
import json
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcc.colorimetry.spectra import PLAUSIBLE_NM, Spectra
from torchcc.io.atomic import write_atomic
from torchcc.io.tables import Table, read_table
from torchcc.io.text import printable, read_text

_SCHEMA_MAJOR = 1
_PERCENT_PEAK = (2.0, 110.0)
_WAVELENGTH_NAME = re.compile(r"\W*(wave\s*_?(length|l)s?|lambda|λ|wl|nm)(\b|_).*", re.IGNORECASE)
_WAVELENGTH_CELL = re.compile(r"\D*?(\d{3,4}(?:[.,]\d+)?(?:e\+?0+)?|\d[.,]\d+e\+?\d+)\D*", re.I)
_NO_NAME = re.compile(r"|nan|inf|n/a|#.*", re.IGNORECASE)
_SAYS_PERCENT = re.compile(r"[(\[]\s*(%|percent)\s*[)\]]|^%R$|^R%$", re.IGNORECASE)


class _Found(NamedTuple):
    wavelengths: np.ndarray
    values: np.ndarray  # a spectrum a row
    names: list[str]


def read_spectra(path: str | os.PathLike[str], *, percent: bool | None = None) -> Spectra:
    """Read reflectances, lights or camera sensitivities as ``(N, L)`` spectra with their names.

    A table has wavelengths in nanometres down one column and a spectrum in each of the others, or
    wavelengths along its first row and a spectrum in each row below. JSON is rawtoaces's.

    Args:
        path: The file; its content decides the format.
        percent: Whether a table's values are to be divided by 100. By default they are if the
            header gives that unit or the largest is between 2 and 110. That is harmless for lights
            and sensitivities, whose scale never matters here.

    Example:
        ``read_spectra("skin.csv").resample(range(420, 701, 10))``
    """
    path = Path(path)
    text = read_text(path)
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        found, percent = _from_json(path, text), bool(percent)
    else:
        table = read_table(path)
        found = _from_table(table)
        percent = _is_percent(table, found, percent)
    order = np.argsort(found.wavelengths)
    wavelengths = found.wavelengths[order]
    repeated = wavelengths[1:][np.diff(wavelengths) == 0]
    if len(repeated):
        raise ValueError(f"{path}: {repeated[0]:g} nm appears twice; keep one value for each")
    values = found.values[:, order] / (100 if percent else 1)
    if np.abs(values).max() > np.finfo(np.float32).max:
        raise ValueError(f"{path}: {np.abs(values).max():g} is too large for a spectrum; rescale")
    return Spectra(values.astype(np.float32), wavelengths, found.names if any(found.names) else ())


def write_spectra(path: str | os.PathLike[str], spectra: Spectra) -> None:
    """Write named spectra ``(N, L)`` as CSV, a spectrum a column."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["wavelength", *spectra.names])
    for nm, values in zip(spectra.wavelengths, spectra.values.T.tolist(), strict=True):
        table.writerow([f"{nm:g}", *(f"{value:.6f}" for value in values)])
    write_atomic(path, text.getvalue().encode())


def _is_percent(table: Table, found: _Found, asked: bool | None) -> bool:
    if any(cell.endswith("%") for row in table.rows for cell in row if cell[:1].isdigit()):
        return False  # such cells are fractions already
    if asked is not None:
        return asked
    declared = any(_SAYS_PERCENT.search(name) for name in (*table.header, *found.names))
    return declared or _PERCENT_PEAK[0] < found.values.max() <= _PERCENT_PEAK[1]


def _are_wavelengths(values: np.ndarray) -> bool:
    if len(values) < 2:
        return False
    low, high = values.min(), values.max()
    return bool(PLAUSIBLE_NM[0] <= low < 780 and 380 < high <= PLAUSIBLE_NM[1])


def _from_table(table: Table) -> _Found:
    if not any(table.header):  # a first row of wavelengths looks like one more row of numbers
        headed = Table(table.path, tuple(table.rows[0]), table.rows[1:], table.lines[1:])
        across = _across(headed) if headed.rows else {}
    else:
        headed, across = table, _across(table)
    down = _down(table)
    if down is not None:
        named = _WAVELENGTH_NAME.fullmatch(table.header[down])
        if not across or named or (not any(table.header) and len(table.rows) > len(across)):
            return _by_column(table, down)
    if across:
        return _by_row(headed, across)
    first = ", ".join(printable(row[0]) for row in table.rows[:3])
    raise ValueError(
        f"{table.path}: expected two or more wavelengths in nanometres, such as 400 to 700, down a "
        f"column or along the first row; the first column starts {first}"
    )


def _nanometres(cell: str) -> float:
    """The wavelength in ``400``, ``400 nm`` or ``R_400``; NaN for anything else."""
    match = _WAVELENGTH_CELL.fullmatch(cell)
    return float(match[1].replace(",", ".")) if match else np.nan


def _across(table: Table) -> dict[int, float]:
    """The columns that the header names by wavelength."""
    found = {i: nm for i, cell in enumerate(table.header) if (nm := _nanometres(cell)) > 0}
    return found if _are_wavelengths(np.array(list(found.values()))) else {}


def _down(table: Table) -> int | None:
    """The column of wavelengths, if there is one."""
    named = [i for i, name in enumerate(table.header) if _WAVELENGTH_NAME.fullmatch(name)]
    for i in (*named, 0, *table.numeric_columns()[:2]):
        cells = np.array([_nanometres(r[i]) if r[i][:1].isdigit() else np.nan for r in table.rows])
        known = cells[~np.isnan(cells)]
        if len(known) > 0.8 * len(cells) and _are_wavelengths(known):
            return i
    return None


def _by_column(table: Table, down: int) -> _Found:
    wavelengths = np.array([_nanometres(row[down]) for row in table.rows])
    for row in np.flatnonzero(~(wavelengths >= PLAUSIBLE_NM[0])):
        raise table.error(int(row), down, "is not a wavelength in nanometres")
    counts = [[str(n + start) for n in range(len(table.rows))] for start in (0, 1)]
    columns = [
        i
        for i in table.numeric_columns()
        if i != down and not (i < down and [row[i] for row in table.rows] in counts)
    ]
    if not columns:
        raise ValueError(f"{table.path}: expected a column of values beside the wavelengths")
    for i in columns:
        if _WAVELENGTH_NAME.fullmatch(table.header[i]):
            raise ValueError(
                f"{table.path}: column {i + 1}, {table.header[i]!r}, is a second column of "
                "wavelengths; keep one, or save each spectrum in its own file"
            )
    return _Found(wavelengths, table.numbers(*columns).T, [table.header[i] for i in columns])


def _by_row(table: Table, across: dict[int, float]) -> _Found:
    others = [i for i in range(len(table.header)) if i not in across]
    numeric = table.numeric_columns()
    for i in others:
        lost = i > 0 and _NO_NAME.fullmatch(table.header[i])
        if i in numeric and (lost or min(across) < i < max(across)):
            raise ValueError(
                f"{table.path}: column {i + 1} is headed {table.header[i]!r}, which is not a "
                "wavelength in nanometres"
            )
    label = next((i for i in others if i not in numeric), others[0] if others else None)
    names = [] if label is None else [printable(row[label]) for row in table.rows]
    return _Found(np.array(list(across.values())), table.numbers(*across), names)


def _from_json(path: Path, text: str) -> _Found:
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
    if not _are_wavelengths(wavelengths):
        raise ValueError(f"{path}: expected wavelengths in nanometres; got {list(rows)[:3]}")
    return _Found(wavelengths, np.stack(list(rows.values()), 1), names)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if seen.setdefault(key, value) != value and value == value:
            raise ValueError(f"{key!r} appears twice, with different values")
    return seen
