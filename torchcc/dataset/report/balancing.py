"""The page about a run of ``balance`` or ``transfer``."""

from __future__ import annotations

import html
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from torchcc.dataset.cautions import risk
from torchcc.dataset.manifest import COPIED, CORRECTED, FAILED, Row
from torchcc.dataset.options import FileOptions
from torchcc.dataset.report.causes import Causes
from torchcc.dataset.report.page import picture, section, write_page
from torchcc.dataset.report.plots import LightCounts
from torchcc.io.develop import preview

_SHOWN, _THUMBNAIL = 8, 240
_LEAST_CHANGE = 1.0  # in CIEDE2000; a smaller one is not seen, so it is no risk


def write(
    page: Path,
    rows: Iterable[Row],
    files: Callable[[Row], tuple[Path, Path]],
    options: FileOptions,
) -> None:
    """Write the page in one pass over the rows; ``files`` gives a row's input and output."""
    counts: Counter[str] = Counter()
    lights = LightCounts()
    largest: list[Row] = []
    risky: list[Row] = []
    causes = {FAILED: Causes(), COPIED: Causes()}
    for row in rows:
        counts[row["status"]] += 1
        if row["status"] in causes:
            causes[row["status"]].add(row)
        if row["x"]:
            lights.add(float(row["x"]), float(row["y"]), float(row["temperature"] or 0) or None)
        counts["measured"] += bool(row["r"])
        change = float(row["delta_e"] or 0)
        if change > 0:
            largest = sorted([*largest, row], key=lambda r: -float(r["delta_e"]))[:_SHOWN]
        if change >= _LEAST_CHANGE and row["confidence"]:
            risky = sorted([*risky, row], key=risk, reverse=True)[:_SHOWN]

    parts = [
        "<p>This was a dry run: nothing but this page was written.</p>" * options.dry_run,
        f"<p>Images: {counts[CORRECTED]:,} corrected, {counts[COPIED]:,} copied unchanged. "
        f"Failures: {counts[FAILED]:,}.</p>",
        _lights(lights, counts["measured"]),
        _by_cause("Failures", causes[FAILED]),
    ]
    by_risk = "By risk: the mean change times one minus the confidence in the light."
    for title, meaning, chosen in (
        ("Least certain corrections", by_risk, risky),
        ("Largest corrections", "By mean CIEDE2000 (ΔE). RAW is shown as shot.", largest),
    ):
        cards = [_card(row, *files(row), options) for row in chosen]
        parts.append(section(title, meaning, cards))
    parts.append(_by_cause("Copied unchanged", causes[COPIED]))
    write_page(page, parts)


def summary(row: Row) -> str:
    """An image's light, confidence and change in a few words."""
    facts: dict[str, tuple[str, ...]] = {
        "light {r:.3f} {g:.3f} {b:.3f}": ("r", "g", "b"),
        "{temperature:.0f} K, tint {tint:+.4f}": ("temperature", "tint"),
        "no colour temperature": ("x",) if not row["temperature"] else (),
        "confidence {confidence:.2f}": ("confidence",),
        "mean change {delta_e:.1f} CIEDE2000": ("delta_e",),
    }
    return ", ".join(
        text.format(**{column: float(row[column]) for column in columns})
        for text, columns in facts.items()
        if columns and row[columns[0]]
    )


def _by_cause(title: str, causes: Causes) -> str:
    """A folding list of files for each cause; short ones start open."""
    lists = []
    for group in causes.largest_first():
        items = [f"{_name(row)} {html.escape(group.details(row))}" for row in group.rows]
        if group.count > len(items):
            items.append(f"and {group.count - len(items):,} more, in the manifest")
        lists.append(
            f"<details{' open' if group.count <= _SHOWN else ''}><summary>"
            f"<strong>{group.count:,} {'file' if group.count == 1 else 'files'}</strong>: "
            f"{html.escape(group.cause)}</summary>"
            f"<ul>{''.join(f'<li>{item}</li>' for item in items)}</ul></details>\n"
        )
    return f"<h2>{title}</h2>\n{''.join(lists)}" if lists else ""


def _lights(lights: LightCounts, count: int) -> str:
    if not lights.points:
        return ""
    placed, measured = lights.points.total(), lights.mireds.total()
    meaning = f"The lights of {placed:,} images, as estimated or given."
    if placed < count:
        meaning += f" Not shown, for want of a colour matrix: {count - placed:,}."
    if measured < placed:
        meaning += f" Too far from the locus to have a temperature: {placed - measured:,}."
    plots = {
        "Chromaticity and the Planckian locus. Larger dots are more images.": lights.chromaticity(),
        "Correlated colour temperature. The end bins hold all beyond them.": lights.histogram(),
    }
    cards = [
        f"<figure>{svg}<figcaption>{text}</figcaption></figure>" for text, svg in plots.items()
    ]
    return section("Lights", meaning, cards)


def _card(row: Row, source: Path, target: Path, options: FileOptions) -> str:
    before = _thumbnail(source, options, "before")
    after = _thumbnail(target, replace(options, space=None, bayer=None), "after")
    return (
        f'<figure><div class="pair">{before}{after}</div>'
        f"<figcaption>{_name(row)}<br>{summary(row)}</figcaption></figure>\n"
    )


def _name(row: Row) -> str:
    return f"<code>{html.escape(row['image'].removeprefix('./'))}</code>"


def _thumbnail(path: Path, options: FileOptions, label: str) -> str:
    try:
        pixels = preview(options.read(path, quietly=True), 3 * _THUMBNAIL)
    except (OSError, ValueError):  # a row of an earlier run, whose file has gone
        return f"<div>{label}: not available</div>"
    return f"<div>{picture(pixels, label, _THUMBNAIL)}{label}</div>"
