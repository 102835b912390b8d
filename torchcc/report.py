"""A report: one self-contained HTML page, with no script and no link."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from PIL import Image
from torch import Tensor

from torchcc.io.atomic import check_free, write_atomic
from torchcc.io.text import printable

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="generator" content="torchcc{}">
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
details { margin-top: .4rem; padding: .5rem .8rem; background: #fff; border: 1px solid #ddd }
summary { cursor: pointer }
ul { margin: .4rem 0 0; columns: 20rem; column-gap: 2rem }
li { break-inside: avoid }
svg text { font-size: 12px; fill: #222; stroke: #fff; stroke-width: 3; paint-order: stroke }
.plot { height: auto; background: none }
table { border-collapse: collapse; background: #fff; margin: .6rem 0 }
th, td { padding: .25rem .7rem; border: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
pre { padding: .6rem; background: #fff; border: 1px solid #ddd; white-space: pre-wrap }
.strip { display: grid; grid-auto-flow: column; grid-auto-columns: 1fr; gap: 6px;
  text-align: center }
.strip img { height: auto }
.view { position: relative }
.view svg { position: absolute; inset: 0; width: 100% }
.view rect { fill: none; stroke: #0f6; stroke-width: 2 }
.view .truth { stroke: #fff; stroke-width: 1.5; stroke-dasharray: 4 3 }
.answer { padding: .2rem 1rem; background: #fff; border-left: 5px solid #f28e2b; font-size: 1.1em }
.wide { grid-column: 1 / -1 }
</style>
<h1>torchcc report</h1>
"""


def check_path(page: Path, overwrite: bool, *, is_redrawn: bool = True) -> None:
    """Refuse a place for the page that holds anything but a data set's report, which is redrawn."""
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise ValueError(f"--report must name an .html file; got {page}")
    if page.exists():
        with page.open("rb") as file:
            is_ours = file.read(len(_HEAD)).startswith(_HEAD.format("").encode())
        check_free(page, overwrite or (is_redrawn and is_ours))


def page_bytes(parts: Iterable[str], kind: str = "") -> bytes:
    """A page whose body is these pieces of HTML."""
    head = _HEAD.format(kind and f" {kind}")
    return printable(head + _STYLE + "\n".join(parts) + "\n</html>\n").encode()


def write_page(page: Path, parts: Iterable[str]) -> None:
    page.parent.mkdir(parents=True, exist_ok=True)
    write_atomic(page, page_bytes(parts))


def section(title: str, meaning: str, cards: list[str]) -> str:
    body = f'<h2>{title}</h2>\n<p>{meaning}</p>\n<div class="cards">{"".join(cards)}</div>'
    return body if cards else ""


def picture(pixels: Tensor, label: str, size: int) -> str:
    """An ``img`` element that holds uint8 pixels, at most ``size`` on a side."""
    image, buffer = Image.fromarray(pixels.permute(1, 2, 0).numpy()), io.BytesIO()
    image.thumbnail((size, size))
    image.save(buffer, "jpeg", quality=85)
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{label}" src="data:image/jpeg;base64,{data}">'


def plot(draw: Callable[[Any], object]) -> str:
    """An ``img`` element that holds what ``draw`` puts on matplotlib's axes."""
    from matplotlib.figure import Figure

    figure, buffer = Figure((5.2, 4), layout="constrained"), io.BytesIO()
    draw(axes := figure.subplots())
    axes.grid(color="#e2e2e2")
    axes.set_axisbelow(True)
    figure.savefig(buffer, format="png", dpi=160)
    label = " against ".join(filter(None, (axes.get_ylabel(), axes.get_xlabel())))
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img class="plot" alt="{label}" src="data:image/png;base64,{data}">'
