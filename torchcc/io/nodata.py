"""A map's reserved value, which marks holes: it stays exact, and nothing else may become it."""

from __future__ import annotations

import numpy as np

TAG = 42113  # GDAL's


def parse(text: object, dtype: np.dtype) -> float | None:
    """The value that the tag's text names, if samples of ``dtype`` can have it."""
    try:
        value = float(str(text).strip("\0 ").replace(",", "."))
    except ValueError:
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return float(dtype.type(value))
    is_code = dtype.kind == "u" and value.is_integer() and 0 <= value <= np.iinfo(dtype).max
    return value if is_code else None


def holes_in(array: np.ndarray, value: float) -> np.ndarray:
    """Which samples have the reserved value."""
    return np.isnan(array) if np.isnan(value) else array == value


def reserve(array: np.ndarray, holes: np.ndarray, value: float) -> np.ndarray:
    """``array`` with ``value`` in the holes. Elsewhere a sample of that value moves by one step."""
    reserved = array.dtype.type(value)
    if array.dtype.kind == "f":
        beside = np.nextafter(reserved, array.dtype.type(value < 0.5))
    else:
        beside = array.dtype.type(value + 1 if value < np.iinfo(array.dtype).max else value - 1)
    return np.where(holes, reserved, np.where(array == reserved, beside, array))
