"""Outputs that are written, and that their owner should look at."""

from __future__ import annotations

from collections import Counter, defaultdict

from torchcc.dataset.manifest import CORRECTED, Row

# benchmarks/risk.py counts the ordinary photographs that are above this.
RISKY = 8.0
RISKY_CHANGE = (
    "a large change with little confidence. If it is no photograph of a lit scene, as a stained "
    "slide is not, use torchcc transfer"
)
NOT_MADE = "not corrected without --force"
_NAMED = 10


def risk(row: Row) -> float:
    """The mean change, times one minus the confidence; 0 where there is none."""
    return float(row["delta_e"]) * (1 - float(row["confidence"])) if row.get("confidence") else 0.0


def of_row(row: Row) -> tuple[str, ...]:
    """What a row of the manifest shows by itself."""
    if was_held_back(row):
        return (row["note"],)
    return (RISKY_CHANGE,) if row["status"] == CORRECTED and risk(row) >= RISKY else ()


def was_held_back(row: Row) -> bool:
    """Whether the image was copied because its correction could not be trusted."""
    return row["note"].startswith((NOT_MADE, "a risky change"))  # the second is version 0.2.0's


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
