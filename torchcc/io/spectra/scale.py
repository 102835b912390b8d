"""Whether a file's values are percentages: by their unit, or else by their size."""

import re

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchcc.io.spectra.found import Found, Unit, is_visible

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
