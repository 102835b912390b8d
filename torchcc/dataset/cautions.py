"""Outputs that are written, and that their owner should look at."""

from __future__ import annotations

import contextlib
import mmap
import re
from collections import Counter, defaultdict
from pathlib import Path

from torchcc.dataset.manifest import CORRECTED, Row

# benchmarks/risk.py counts the ordinary photographs that are above this.
RISKY = 8.0
RISKY_CHANGE = (
    "a large change with little confidence. If it is no photograph of a lit scene, as a stained "
    "slide is not, use torchcc transfer; --copy-risky copies such images instead"
)
_OLD_PICTURE = (
    "it holds the uncorrected picture in imageData, which LabelMe shows in place of the file. Set "
    "imageData to null, and save with labelme --nodata"
)
_IMAGE_DATA = re.compile(rb'"imageData"\s*:\s*"[^"]')
_NAMED = 10


def risk(row: Row) -> float:
    """The mean change, times one minus the confidence; 0 where there is none."""
    return float(row["delta_e"]) * (1 - float(row["confidence"])) if row.get("confidence") else 0.0


def of_row(row: Row) -> tuple[str, ...]:
    """What a row of the manifest shows by itself."""
    return (RISKY_CHANGE,) if row["status"] == CORRECTED and risk(row) >= RISKY else ()


def of_copied_file(path: Path) -> tuple[str, ...]:
    """What is wrong with copying a file that is no image as it is."""
    if path.suffix.lower() != ".json":
        return ()
    with (
        contextlib.suppress(OSError, ValueError),  # an empty file cannot be mapped
        path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text,
    ):
        if (start := text.find(b'"imageData"')) >= 0 and _IMAGE_DATA.match(
            text[start : start + 99]
        ):
            return (_OLD_PICTURE,)
    return ()


class Cautions:
    """Counts the files that each caution is about, and keeps the first names."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._names: dict[str, list[str]] = defaultdict(list)

    def add(self, name: str, caution: str) -> None:
        self._counts[caution] += 1
        self._names[caution] = sorted([*self._names[caution], name])[:_NAMED]

    def lines(self) -> dict[str, str]:
        """For each caution, a line that names its files."""
        return {
            caution: ", ".join(self._names[caution])
            + (f" and {count - _NAMED:,} more" if count > _NAMED else "")
            + f": {caution}"
            for caution, count in sorted(self._counts.items())
        }
