"""The page about a run of ``balance`` or ``transfer``: its lights, failures and largest changes."""

from __future__ import annotations

import html
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch

from torchcc.colorimetry.chromaticity import from_xyz, xy_to_xyz
from torchcc.colorimetry.temperature import temperature_to_xy
from torchcc.core.encoding import encode
from torchcc.dataset.cautions import risk
from torchcc.dataset.manifest import COPIED, CORRECTED, FAILED, Row
from torchcc.dataset.options import FileOptions
from torchcc.io.image import SRGB
from torchcc.io.rgb import preview
from torchcc.report import picture, plot, section, write_page

_MAX_GROUPS, _MAX_ROWS = 50, 200
_OTHER = "other causes"
# What differs between the notes of one cause: names, sizes, first bytes and a decoder's words.
_DETAILS = re.compile(
    r"(?<=^it and ).*(?= would both)|(?<=would both become ).*(?= - rename)"
    r"|(?<=^the output ).*(?= exists already)|^\d+ x \d+|(?<=the file begins ).*|(?<=\().*(?=\))"
)


@dataclass
class Group:
    """The note that some rows share, with dots where they differ; and the first of those rows."""

    cause: str
    count: int = 0
    rows: list[Row] = field(default_factory=list)

    def details(self, row: Row) -> str:
        """What a row's note says beyond the cause."""
        if row["note"] == self.cause:
            return ""
        return row["note"] if self.cause == _OTHER else ", ".join(_DETAILS.findall(row["note"]))


class Causes:
    """Counts every row and keeps a few, so that memory does not grow with the data set."""

    def __init__(self) -> None:
        self._groups: dict[str, Group] = {}

    def add(self, row: Row) -> None:
        key = _DETAILS.sub("...", row["note"])
        if key not in self._groups and len(self._groups) >= _MAX_GROUPS:
            key = _OTHER
        group = self._groups.setdefault(key, Group(row["note"]))
        group.count += 1
        if group.cause != row["note"]:
            group.cause = key
        if len(group.rows) < _MAX_ROWS:
            group.rows.append(row)

    def largest_first(self) -> list[Group]:
        return sorted(self._groups.values(), key=lambda group: (-group.count, group.cause))


_XY_STEP = 0.002
_MIREDS, _MIRED_STEP = (500, 40), 10
_LABELLED = (2000, 2500, 3000, 4000, 5000, 6500, 10000, 25000)


class LightCounts:
    """Counts of lights in bins, whose number does not grow with that of the images."""

    def __init__(self) -> None:
        self.points: Counter[tuple[int, int]] = Counter()
        self.mireds: Counter[int] = Counter()

    def add(self, x: float, y: float, temperature: float | None) -> None:
        self.points[
            round(min(max(x, 0), 0.8) / _XY_STEP), round(min(max(y, 0), 0.9) / _XY_STEP)
        ] += 1
        if temperature is not None:
            mired = min(max(1e6 / temperature, _MIREDS[1]), _MIREDS[0] - 1)
            self.mireds[int(mired // _MIRED_STEP) * _MIRED_STEP] += 1

    def chromaticity(self, axes: Any) -> None:
        """The lights in CIE xy, beside the Planckian locus."""
        xy = torch.tensor(list(self.points)) * _XY_STEP
        low = xy.amin(0).minimum(torch.tensor([0.26, 0.26])).sub(0.015).tolist()
        high = xy.amax(0).maximum(torch.tensor([0.46, 0.42])).add(0.015).tolist()
        axes.plot(*temperature_to_xy(1e6 / torch.arange(5.0, 700, 5)).T.numpy(), "k", linewidth=1)
        sizes = [(6 + 2 * math.log2(count)) ** 2 for count in self.points.values()]
        axes.scatter(*xy.T.numpy(), sizes, _colors(xy), edgecolors="#444", linewidths=0.7, zorder=2)
        style = {"textcoords": "offset points", "ha": "center", "arrowprops": {"arrowstyle": "-"}}
        kelvins = _LABELLED[:-1]  # the last would cover the axis's labels
        for kelvin, point in zip(kelvins, temperature_to_xy(kelvins).tolist(), strict=True):
            axes.annotate(f"{kelvin} K", point, (14, -22), fontsize=8, **style)
        axes.set(xlabel="CIE x", ylabel="CIE y", xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    def histogram(self, axes: Any) -> None:
        """The temperatures, in bins of equal width in mireds."""
        middles = torch.tensor(list(self.mireds)) + _MIRED_STEP / 2
        colors = _colors(temperature_to_xy(1e6 / middles))
        axes.bar(middles.numpy(), list(self.mireds.values()), _MIRED_STEP, color=colors, ec="#444")
        axes.set_xticks([1e6 / kelvin for kelvin in _LABELLED], map(str, _LABELLED), fontsize=8)
        axes.yaxis.get_major_locator().set_params(integer=True)
        axes.set(xlabel="Temperature (K)", ylabel="Images", xlim=_MIREDS)


def _colors(xy: torch.Tensor) -> list[list[float]]:
    rgb = from_xyz(xy_to_xyz(xy.clamp(min=1e-3)), SRGB).clamp(min=0)
    return encode(rgb / rgb.amax(-1, keepdim=True)).clamp(max=1.0).tolist()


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
        "Chromaticity and the Planckian locus. Larger dots are more images.": lights.chromaticity,
        "Correlated colour temperature. The end bins hold all beyond them.": lights.histogram,
    }
    cards = [
        f"<figure>{plot(x)}<figcaption>{text}</figcaption></figure>" for text, x in plots.items()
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
