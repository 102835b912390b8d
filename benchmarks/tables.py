"""Printing Markdown tables, a row at a time."""

from collections.abc import Sequence
from statistics import fmean, stdev


def spread(values: Sequence[float]) -> str:
    """The mean and, if there are several, the standard deviation."""
    return f"{fmean(values):.1f}" + (f" ± {stdev(values):.1f}" if len(values) > 1 else "")


def table(*header: str) -> None:
    print()
    row(*header)
    print("|" + "---|" * len(header))


def row(*cells: object) -> None:
    print(
        "| " + " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells) + " |",
        flush=True,
    )
