"""One self-contained HTML page about a run."""

from __future__ import annotations

import base64
import html
import io
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from PIL import Image

from torchcc.dataset.develop import preview
from torchcc.dataset.job import FileOptions, check_free
from torchcc.dataset.manifest import COPIED, CORRECTED, FAILED, Row
from torchcc.dataset.plots import Lights
from torchcc.io.atomic import write_atomic

_SHOWN, _LISTED, _THUMBNAIL = 8, 200, 240

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="generator" content="torchcc">
"""
_STYLE = """<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>torchcc report</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #f4f4f4;
  max-width: 1100px; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2rem 0 .3rem }
.cards { display: grid; gap: 1rem;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 420px), 1fr)) }
figure { margin: 0; padding: .8rem; background: #fff; border: 1px solid #ddd }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 6px; text-align: center }
img { display: block; width: 100%; height: 180px; object-fit: contain; background: #777 }
code { overflow-wrap: anywhere; unicode-bidi: isolate }
figcaption { margin-top: .4rem }
svg text { font-size: 12px; fill: #222; stroke: #fff; stroke-width: 3; paint-order: stroke }
circle, rect { stroke: #444; stroke-width: .7 }
.grid { stroke: #e2e2e2 }
.locus { fill: none; stroke: #222; stroke-width: 1.2 }
</style>
<h1>torchcc report</h1>
"""


def check_path(page: Path, overwrite: bool) -> None:
    """Refuse a place for the page that holds anything but an earlier report."""
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise ValueError(f"--report must name an .html file; got {page}")
    if page.exists():
        with page.open("rb") as file:
            check_free(page, overwrite or file.read(len(_HEAD)) == _HEAD.encode())


def write(
    page: Path,
    rows: Iterable[Row],
    files: Callable[[Row], tuple[Path, Path]],
    options: FileOptions,
) -> None:
    """Write the page in one pass over the rows; ``files`` gives a row's input and output."""
    counts: Counter[str] = Counter()
    lights = Lights()
    largest: list[Row] = []
    doubtful: list[Row] = []
    failures: list[Row] = []
    for row in rows:
        counts[row["status"]] += 1
        if row["status"] == FAILED and len(failures) < _LISTED:
            failures.append(row)
        if row["x"]:
            lights.add(float(row["x"]), float(row["y"]), float(row["temperature"] or 0) or None)
        if row["delta_e"]:
            largest = sorted([*largest, row], key=lambda r: -float(r["delta_e"]))[:_SHOWN]
        if row["confidence"]:
            doubtful = sorted([*doubtful, row], key=lambda r: float(r["confidence"]))[:_SHOWN]

    parts = [
        f"<p>Images: {counts[CORRECTED]:,} corrected, {counts[COPIED]:,} gray or palette copied. "
        f"Failures: {counts[FAILED]:,}.</p>",
        _failures(failures, counts[FAILED]),
        _lights(lights, counts[CORRECTED]),
    ]
    for title, meaning, chosen in (
        ("Largest corrections", "By mean CIEDE2000 (ΔE). RAW is shown as shot.", largest),
        ("Least certain", "By the confidence in the light, from 0 to 1.", doubtful),
    ):
        cards = [_card(row, *files(row), options) for row in chosen]
        parts.append(_section(title, meaning, cards))
    page.parent.mkdir(parents=True, exist_ok=True)
    write_atomic(page, (_HEAD + _STYLE + "\n".join(parts) + "\n</html>\n").encode())


def summary(row: Row) -> str:
    """An image's light, confidence and change in a few words."""
    facts = {
        "light {r:.3f} {g:.3f} {b:.3f}": ("r", "g", "b"),
        "{temperature:.0f} K, tint {tint:+.4f}": ("temperature", "tint"),
        "confidence {confidence:.2f}": ("confidence",),
        "mean change {delta_e:.1f} CIEDE2000": ("delta_e",),
    }
    return ", ".join(
        text.format(**{column: float(row[column]) for column in columns})
        for text, columns in facts.items()
        if row[columns[0]]
    )


def _section(title: str, meaning: str, cards: list[str]) -> str:
    body = f'<h2>{title}</h2>\n<p>{meaning}</p>\n<div class="cards">{"".join(cards)}</div>'
    return body if cards else ""


def _failures(rows: list[Row], count: int) -> str:
    items = [f"<li>{_name(row)}: {html.escape(row['note'])}</li>" for row in rows]
    if count > len(rows):
        items.append(f"<li>and {count - len(rows):,} more, in the manifest</li>")
    return f"<h2>Failures</h2>\n<ul>{''.join(items)}</ul>" if rows else ""


def _lights(lights: Lights, count: int) -> str:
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
    return _section("Lights", meaning, cards)


def _card(row: Row, source: Path, target: Path, options: FileOptions) -> str:
    before = _thumbnail(source, options, "before")
    after = _thumbnail(target, replace(options, space=None), "after")
    return (
        f'<figure><div class="pair">{before}{after}</div>'
        f"<figcaption>{_name(row)}<br>{summary(row)}</figcaption></figure>\n"
    )


def _name(row: Row) -> str:
    return f"<code>{html.escape(row['image'].removeprefix('./'))}</code>"


def _thumbnail(path: Path, options: FileOptions, label: str) -> str:
    try:
        pixels = preview(options.read(path), 3 * _THUMBNAIL)
    except (OSError, ValueError):  # a row of an earlier run, whose file has gone
        return f"<div>{label}: not available</div>"
    picture, buffer = Image.fromarray(pixels.permute(1, 2, 0).numpy()), io.BytesIO()
    picture.thumbnail((_THUMBNAIL, _THUMBNAIL))
    picture.save(buffer, "jpeg", quality=85)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<div><img alt="{label}" src="data:image/jpeg;base64,{data}">{label}</div>'
