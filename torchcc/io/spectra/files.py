"""Reading a file of spectra, whichever its format, and writing one."""

import csv
import io
import os
from pathlib import Path

import numpy as np

from torchcc.colorimetry.spectra import Spectra
from torchcc.io.atomic import write_atomic
from torchcc.io.spectra.instruments import from_jcamp, from_rawtoaces, is_jcamp, parse_export
from torchcc.io.spectra.tables import Found, from_table, in_percent
from torchcc.io.text import read_text


def read_spectra(path: str | os.PathLike[str], *, percent: bool | None = None) -> Spectra:
    """Read reflectances, lights or camera sensitivities as ``(N, L)`` spectra with their names.

    A table has wavelengths in nanometres down one column and a spectrum in each of the others, or
    wavelengths along its first row and a spectrum in each row below. The text exports of Ocean
    Optics, Avantes, Spectral Evolution and Spectra Vista, spectral CGATS and rawtoaces JSON are
    read as saved. A missing value is refused from 400 to 700 nm; beyond, its wavelength is left
    out.

    Args:
        path: The file; its content decides the format.
        percent: Whether a table's values are to be divided by 100. By default they are if their
            unit is percent or, with no unit, if the bulk of the visible range is too high for
            fractions. That is harmless for lights and sensitivities, whose scale never matters
            here.

    Example:
        ``read_spectra("skin.csv").resample(range(420, 701, 10))``
    """
    path = Path(path)
    text = read_text(path)
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        found, percent = from_rawtoaces(path, text), bool(percent)
    else:
        found = from_jcamp(path, text) if is_jcamp(text) else from_table(parse_export(path, text))
    return to_spectra(path, found, percent)


def to_spectra(path: Path, found: Found, percent: bool | None = None) -> Spectra:
    """What was found in a file, by rising wavelength and with percentages as fractions."""
    order = np.argsort(found.wavelengths)
    found = found._replace(wavelengths=found.wavelengths[order], values=found.values[:, order])
    repeated = found.wavelengths[1:][np.diff(found.wavelengths) == 0]
    if len(repeated):
        raise ValueError(f"{path}: {repeated[0]:g} nm appears twice; keep one value for each")
    values = found.values / np.where(in_percent(found, percent), 100, 1)[:, None]
    if np.abs(values).max() > np.finfo(np.float32).max:
        raise ValueError(f"{path}: {np.abs(values).max():g} is too large for a spectrum; rescale")
    names = found.names if any(found.names) else ()
    return Spectra(values.astype(np.float32), found.wavelengths, names)


def write_spectra(path: str | os.PathLike[str], spectra: Spectra) -> None:
    """Write named spectra ``(N, L)`` as CSV, a spectrum a column."""
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(["wavelength", *spectra.names])
    for nm, values in zip(spectra.wavelengths, spectra.values.T.tolist(), strict=True):
        table.writerow([f"{nm:g}", *(f"{value:.6f}" for value in values)])
    write_atomic(path, text.getvalue().encode())
