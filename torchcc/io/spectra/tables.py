"""Spectra in a table: its layout, its wavelengths and its scale."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchcc.colorimetry.spectra import PLAUSIBLE_NM, VISIBLE
from torchcc.io.tables.cells import (
    ascii_digits,
    is_number,
    matches,
    missing_codes,
    quote,
    to_number,
)
from torchcc.io.tables.delimited import LayoutError
from torchcc.io.tables.table import Table
from torchcc.io.text import printable

# "fraction" is for cells such as 12.5%, which are divided already; "other" is counts, watts, etc.
Unit = Literal["percent", "fraction", "other"]


class Found(NamedTuple):
    """Spectra in the file's own order and scale."""

    wavelengths: np.ndarray
    values: np.ndarray  # a spectrum a row
    names: list[str]
    units: list[Unit | None]  # None where the file does not say


def is_visible(wavelengths: np.ndarray) -> np.ndarray:
    """Which wavelengths lie from 400 to 700 nm; all of them, if none does."""
    inside = (wavelengths >= VISIBLE[0]) & (wavelengths <= VISIBLE[-1])
    return inside if inside.any() else ~inside


def without_missing(found: Found, error: Callable[[int, int, str], ValueError]) -> Found:
    """The spectra without the wavelengths at which one has NaN or a code such as -999.

    Detectors fail at the ends of their range, where colour does not depend on them. A gap in the
    visible range is refused, by ``error(spectrum, wavelength, problem)`` with their positions.
    """
    visible = is_visible(found.wavelengths)
    missing = ~np.isfinite(found.values)
    missing |= np.array([missing_codes(spectrum, visible) for spectrum in found.values])
    kept = ~missing.any(0)
    for spectrum, at in np.argwhere(missing & (visible | (kept.sum() < 2))).tolist():
        raise error(
            spectrum,
            at,
            f"marks a missing value at {found.wavelengths[at]:g} nm; fill it in, or remove that "
            "wavelength or that spectrum",
        )
    return found._replace(wavelengths=found.wavelengths[kept], values=found.values[:, kept])


_WORDS = r"wave\s*_?(?:length|l)s?|lambda|λ|wl|nm"
_NAME = re.compile(rf"\W*({_WORDS}|wave\W*$|spectral_nm$)(\b|_|$).*", re.IGNORECASE)
_LABEL = re.compile(r"(\D*?)(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)(\D*)", re.IGNORECASE)
_NOT_A_WAVELENGTH = re.compile(r"de|δe|deltae|cie\w*|iso|cct", re.IGNORECASE)
_BRIGHTNESS = ("r", 457.0)  # R457 is paper's ISO brightness, a mean over a band


def names_wavelengths(name: str) -> bool:
    """Whether a column's name says that it holds wavelengths."""
    return _NAME.fullmatch(name) is not None


def are_wavelengths(values: np.ndarray) -> bool:
    """Whether these are two or more wavelengths in nanometres that reach the visible range."""
    if len(values) < 2:
        return False
    low, high = values.min(), values.max()
    return bool(PLAUSIBLE_NM[0] <= low < 780 and 380 < high <= PLAUSIBLE_NM[1])


def wavelength_labels(table: Table, labels: Sequence[str]) -> dict[int, float]:
    """The positions and wavelengths of the labels that make up a spectrum; none if none do.

    Its labels are all written alike, as ``400``, ``400 nm`` or ``R_400``. So ``dE2000`` or
    ``Tile 512`` beside them is no wavelength.
    """
    series: dict[str, dict[int, float]] = defaultdict(dict)
    for i, label in enumerate(labels):
        match = _LABEL.fullmatch(ascii_digits(label))
        if match and PLAUSIBLE_NM[0] <= (nm := to_number(match[2])) < 10_000:
            words = re.sub(rf"{_WORDS}|[\W_]", "", match[1] + match[3], flags=re.IGNORECASE)
            if not _NOT_A_WAVELENGTH.fullmatch(words):
                series[words.casefold()][i] = nm
    if _BRIGHTNESS[0] in series:
        series[_BRIGHTNESS[0]] = _without_brightness(series[_BRIGHTNESS[0]])
    found = [one for one in series.values() if are_wavelengths(np.array(list(one.values())))]
    found.sort(key=len, reverse=True)
    if len(found) > 1 and 2 * len(found[1]) > len(found[0]):
        first, second = (quote(labels[min(one)]) for one in found[:2])
        raise ValueError(
            f"{table.path}: expected one series of wavelengths; got those that start at {first} "
            f"and at {second}. Keep one, or save each in its own file"
        )
    return found[0] if found else {}


def _without_brightness(series: dict[int, float]) -> dict[int, float]:
    """A series without R457, where that is out of order or off its even steps."""
    for position in [i for i, nm in series.items() if nm == _BRIGHTNESS[1]]:
        rest = {i: nm for i, nm in series.items() if i != position}
        steps, other_steps = np.diff(list(series.values())), np.diff(list(rest.values()))
        in_order = (steps > 0).all() or (steps < 0).all()
        if not in_order or (len(rest) > 2 and np.ptp(other_steps) == 0 and np.ptp(steps) > 0):
            series = rest
    return series


# A sign after a number is part of a name, as in "18% gray".
_PERCENT = re.compile(
    r"^[^\d%]*%|[(\[]\s*%|(\b|_)(per ?cent|pct|pro[cz]ent|pourcent\w*|porcentaje)(\b|_)", re.I
)
_OTHER = re.compile(
    r"[(\[]\s*(counts?|cts|[µμumn]?W(att|/).*|.*/\s*nm|0\s*(-|\.\.|to)\s*1|fraction)\s*[)\]]"
    r"|^counts?$|^absorbance\b|^SPECTRAL_DEC"
    r"|\b(norm\w*\.?|raw)[ _](DN|counts)\b|[(\[{]DN[)\]}]|^(ir)?rad(\.|iance\b)",
    re.IGNORECASE,
)

# In the file's own numbers. A fluorescent or glossy surface passes 1, or 100%, over part of the
# range, so one value alone decides nothing.
_MOST_FRACTION_BULK, _MOST_FRACTION_PEAK, _MOST_FRACTION_BAND = 1.2, 2.0, 3.0
_MOST_PERCENT_BULK, _MOST_PERCENT_BAND = 150.0, 1000.0
_BAND_RANGE, _BAND_WIDTH, _COARSE_STEP = (420.0, 780.0), 5.0, 20.0  # nanometres


def stated_unit(*labels: str) -> Unit | None:
    """The unit given by the first of a spectrum's labels that gives one."""
    for label in labels:
        if _PERCENT.search(label):
            return "percent"
        if _OTHER.search(label):
            return "other"
    return None


def in_percent(found: Found, asked: bool | None) -> np.ndarray:
    """For each spectrum, at rising wavelengths, whether to divide it by 100."""
    if asked is not None:
        return np.array([asked and unit != "fraction" for unit in found.units])
    percent = np.array([unit == "percent" for unit in found.units])
    unstated = np.array([unit is None for unit in found.units])
    if unstated.any():
        values = found.values[unstated]
        beside_percent = percent.any() and values.max() > 1
        percent[unstated] = beside_percent or _looks_like_percent(found.wavelengths, values)
    return percent


def _looks_like_percent(wavelengths: np.ndarray, values: np.ndarray) -> bool:
    if values.max() <= _MOST_FRACTION_PEAK or _is_cie_light(wavelengths, values):
        return False
    visible, band = values[:, is_visible(wavelengths)], _highest_band(wavelengths, values)
    if np.median(visible) > _MOST_PERCENT_BULK or band > _MOST_PERCENT_BAND:
        return False  # counts, or a light in its own units
    bulk = np.quantile(visible, 0.5, axis=1, method="lower").max()
    return bool(bulk > _MOST_FRACTION_BULK or band > _MOST_FRACTION_BAND)


def _highest_band(wavelengths: np.ndarray, values: np.ndarray) -> float:
    """The highest level that neighbouring samples share, which noise does not raise."""
    inside = (wavelengths >= _BAND_RANGE[0]) & (wavelengths <= _BAND_RANGE[1])
    if not inside.any():
        return 0.0
    step = np.median(np.diff(wavelengths))
    count = 1 if step > _COARSE_STEP else max(2, round(_BAND_WIDTH / max(step, 0.01)))
    windows = sliding_window_view(values[:, inside], min(count, inside.sum()), axis=1)
    return float(windows.min(-1).max())


def _is_cie_light(wavelengths: np.ndarray, values: np.ndarray) -> bool:
    """The CIE scales a light to exactly 100 at 560 nm, and lets it rise well above elsewhere."""
    anchor = values[:, wavelengths == 560]
    high = np.mean(values[:, is_visible(wavelengths)] > 101)
    return bool(anchor.size and (anchor == 100).any() and high > 0.2 and values.max() > 110)


_NO_NAME = re.compile(r"|nan|inf|n/a|#.*", re.IGNORECASE)
_CGATS_NAMES = ("sample_name", "sample_loc", "sample_id")
_COUNTS = re.compile(r"(^|.*[(\[]\s*)counts?\W*", re.IGNORECASE)
_RAW_SIGNALS = ("dark", "ref|reference|white", "sample|scope")
_RESULT = re.compile(r"reflect|transmi|absor|irradi|photon|processed|corrected|%", re.IGNORECASE)


def from_table(table: Table) -> Found:
    """The spectra of a table, whichever way they run."""
    table = _with_cgats_wavelengths(table) if table.keywords or table.has("spectral_nm") else table
    headed = table
    if not any(table.header):  # a first row of wavelengths looks like one more row of numbers
        headed = replace(
            table, header=tuple(table.rows[0]), rows=table.rows[1:], lines=table.lines[1:]
        )
    down, wavelengths = _wavelength_column(table)
    # Whole numbers down the side may count the samples; numbers with decimals do not.
    certain = down is not None and (
        names_wavelengths(table.header[down])
        or (len(wavelengths) > len(table.header) and any(nm % 1 for nm in wavelengths.values()))
    )
    across = wavelength_labels(headed, headed.header) if headed.rows and not certain else {}
    longer = not any(table.header) and len(table.rows) > len(across)
    if down is not None and (not across or longer):
        return _by_column(table, down, wavelengths)
    if across:
        return _by_row(headed, across)
    first = ", ".join(printable(row[0]) for row in table.rows[:3])
    raise LayoutError(
        f"{table.path}: expected two or more wavelengths in nanometres, such as 400 to 700, down a "
        f"column or along the first row; the first column starts {first}"
    )


def _wavelength_column(table: Table) -> tuple[int | None, dict[int, float]]:
    """The column of wavelengths, if there is one, and the wavelength in each row that has one."""
    named = [i for i, name in enumerate(table.header) if names_wavelengths(name)]
    for i in dict.fromkeys((*named, 0, *table.numeric_columns()[:2])):
        cells = [row[i] for row in table.rows]
        found = wavelength_labels(table, [cell if cell[:1].isdigit() else "" for cell in cells])
        if len(found) > (0.5 if i in named else 0.8) * len(cells):
            return i, found
    return None, {}


def _by_column(table: Table, down: int, wavelengths: dict[int, float]) -> Found:
    for row in sorted(set(range(len(table.rows))) - set(wavelengths)):
        raise table.error(row, down, "is not a wavelength in nanometres; correct or remove the row")
    row_numbers = [[str(n + start) for n in range(len(table.rows))] for start in (0, 1)]
    columns = [
        i
        for i in table.numeric_columns()
        if i != down and not (i < down and [row[i] for row in table.rows] in row_numbers)
    ]
    if not columns:
        raise ValueError(f"{table.path}: expected a column of values beside the wavelengths")
    for i in columns:
        if names_wavelengths(table.header[i]):
            raise ValueError(
                f"{table.path}: column {i + 1}, {table.header[i]!r}, is a second column of "
                "wavelengths; keep one, or save each spectrum in its own file"
            )
    columns = _without_raw_signals(table, columns)
    table = replace(table, decimal_mark=_decimal_mark([row[down] for row in table.rows]))
    found = Found(
        np.array(list(wavelengths.values())),
        table.numbers(*columns, allow_missing=True).T,
        [table.header[i] for i in columns],
        [
            _unit([row[i] for row in table.rows], table.unit(i), table.header[i])
            or ("percent" if stated_unit(table.header[down]) == "percent" else None)
            for i in columns
        ],
    )
    return without_missing(found, lambda i, row, problem: table.error(row, columns[i], problem))


def _by_row(table: Table, across: dict[int, float]) -> Found:
    columns, numeric = list(across), table.numeric_columns()
    others = [i for i in range(len(table.header)) if i not in across]
    for i in others:
        lost = i > 0 and _NO_NAME.fullmatch(table.header[i])
        if i in numeric and (lost or columns[0] < i < columns[-1]):
            raise ValueError(
                f"{table.path}: column {i + 1} is headed {table.header[i]!r}, which is not one of "
                "the spectrum's wavelengths in nanometres; correct or remove it"
            )
    labels = [i for name in _CGATS_NAMES if table.keywords for i in matches(table.header, name)]
    labels += [i for i in others if i not in numeric] + others
    names = [printable(row[labels[0]]) if labels else "" for row in table.rows]
    shared = [table.unit(columns[0]), table.header[columns[0]]]
    shared += [table.header[i] for i in labels[:1] if i not in numeric]
    table = replace(table, decimal_mark=_decimal_mark([table.header[i] for i in columns]))
    found = Found(
        np.array(list(across.values())),
        table.numbers(*columns, allow_missing=True),
        names,
        [
            _unit([row[i] for i in columns], *shared, name)
            for row, name in zip(table.rows, names, strict=True)
        ],
    )
    return without_missing(found, lambda row, i, problem: table.error(row, columns[i], problem))


def _unit(cells: Sequence[str], *labels: str) -> Unit | None:
    return "fraction" if any(cell.endswith("%") for cell in cells) else stated_unit(*labels)


def _decimal_mark(wavelengths: Sequence[str]) -> str:
    """The mark that wavelengths show. In ``400,125`` it cannot be one of thousands."""
    marks = {mark for cell in wavelengths if is_number(cell) for mark in ".," if mark in cell}
    return marks.pop() if len(marks) == 1 else ""


def _without_raw_signals(table: Table, columns: list[int]) -> list[int]:
    """The columns without the dark, reference and sample counts that a result was computed from."""
    signals = [matches(table.header, name) for name in _RAW_SIGNALS]
    raw = {i for found in signals for i in found} if all(signals) else set()
    raw = {i for i in raw if stated_unit(table.unit(i), table.header[i]) != "percent"}
    raw |= {i for i in columns if _COUNTS.fullmatch(table.unit(i) or table.header[i])}
    results = [i for i in columns if i not in raw]
    if results and all(_RESULT.search(table.header[i] + table.unit(i)) for i in results):
        return results
    return columns


def _with_cgats_wavelengths(table: Table) -> Table:
    """A CGATS table with exact wavelengths in its header, and with its unit."""
    paired = matches(table.header, "spectral_nm")
    if len(paired) > 1 and paired[-1] + 1 < len(table.header):
        # Each value follows a field with its wavelength.
        header = list(table.header)
        for i in paired:
            for row in (n for n, cells in enumerate(table.rows) if cells[i] != table.rows[0][i]):
                raise table.error(row, i, "differs from the first sample's wavelength")
            header[i + 1] += f"_{table.rows[0][i]}"
        kept = [i for i in range(len(header)) if i not in paired]
        table = replace(table, header=tuple(header)).select(kept)

    # ArgyllCMS rounds the wavelengths in its names, and colord may give them in picometres.
    bands = [i for i, name in enumerate(table.header) if re.fullmatch(r"SPEC_\d+", name)]
    start, end, norm = (
        to_number(table.keywords.get(f"SPECTRAL_{name}", ""))
        for name in ("START_NM", "END_NM", "NORM")
    )
    header = list(table.header)
    exact = np.linspace(start, end, len(bands))
    named = np.array([float(header[i].removeprefix("SPEC_")) for i in bands])
    if any((np.abs(named / scale - exact) <= 1).all() for scale in (1, 1000)):
        for i, nm in zip(bands, exact, strict=True):
            header[i] = f"SPEC_{nm:.4f}".rstrip("0").rstrip(".")
    unit = {100.0: "%", 1.0: "(fraction)"}.get(norm, "")
    return replace(table, header=tuple(header), units=(unit,) * len(header))
