"""The work of ``torchcc reflectance``."""

import importlib.util
import re
from pathlib import Path
from typing import cast

import torch
from torch import Tensor

from torchcc.balance.white_balance import WhiteBalance
from torchcc.chart.fit import IRREGULAR_LIGHT
from torchcc.chart.lighting import measure_lighting
from torchcc.cli.charting import FoundChart, layouts_of, lighting_notes, read_chart
from torchcc.cli.talking import check_exists, say
from torchcc.colorimetry.lab import to_lab
from torchcc.colorimetry.spectra import VISIBLE, Spectra
from torchcc.core.encoding import encode, to_float, to_linear
from torchcc.core.regions import region_colors
from torchcc.core.sampling import ABOVE_WHITE, CLIP_LEVEL
from torchcc.dataset.job import FileOptions, check_free
from torchcc.io.atomic import open_atomic
from torchcc.io.chart_table import read_chart_spectra
from torchcc.io.develop import thin
from torchcc.io.image import ImageFile
from torchcc.io.spectra import read_spectra, write_spectra
from torchcc.spectral.reflectance import Correction, WienerReflectance
from torchcc.spectral.rendering import render

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_LEAST_PATCHES = 6
_CLIPPED_SHARE = 0.05


def estimate_spectra(
    source: Path,
    files: FileOptions,
    *,
    region: list[str] | None,
    chart: bool,
    corners: str | None,
    chart_spectra: Path | None,
    correction: str,
    prior: Path | None,
    camera: Path | None,
    light: str | None,
    noise: float,
    bounded: bool,
    output: Path | None,
    plot: Path | None,
) -> None:
    """The command, whose options have these names."""
    check_exists(source)
    chart = chart or corners is not None
    if not chart and (chart_spectra is not None or correction != "fit"):
        raise ValueError("--chart-spectra and --correction need a chart; add --chart or --corners")
    if chart and correction == "fit" and (camera or light):
        raise ValueError(
            "the chart's fit replaces --camera and --light; leave them out, or add "
            "--correction ratio"
        )
    lamp = Path(light) if light and Path(light).suffix.lstrip(".").isalpha() else None
    output, plot = _outputs(
        source, output, plot, [prior, camera, chart_spectra, lamp], files.overwrite
    )
    typical, sensor = (read_spectra(path) if path else None for path in (prior, camera))
    known = layouts = None
    if chart_spectra is not None:
        table = read_chart_spectra(chart_spectra)
        known, layouts = cast(Spectra, table.values), layouts_of(table, chart_spectra)

    found = read_chart(source, corners, files, layouts) if chart else None
    image = files.read(source) if found is None else found.image
    if image.space.to_xyz is None and camera is None and (not chart or correction == "ratio"):
        raise ValueError(
            f"the colours of the camera that took {source} are unknown; give its sensitivities as "
            "--camera FILE, or fit a chart in the frame with --chart"
        )
    boxes = [_box(text, image) for text in region or ()] or [[0, 0, *image.pixels.shape[:0:-1]]]
    names = [f"region {i + 1}" for i in range(len(boxes))]
    layer = WienerReflectance(
        typical,
        sensitivities=sensor,
        light=_one_light(lamp) if lamp else light or "D65",
        wavelengths=_common_grid(known, typical, sensor),
        noise=noise,
        bounded=bounded,
        chart=known,
        correction=cast(Correction, correction),
        space=image.space,
    )
    colors, patches = region_colors(image.pixels, boxes, space=image.space), None
    if found is not None:
        patches, notes = _evenly_lit(found, Spectra(layer.chart, layer.wavelengths))
        notes.insert(0, _chart_note(layer, patches))
    else:
        notes = ["No chart: the light and the exposure are assumed, and the spectrum keeps both."]
        if image.as_shot is not None and camera is None and light is None:
            colors = colors @ WhiteBalance(space=image.space, illuminant=image.as_shot).matrix().T
    notes += [
        f"Part of {name} is clipped, so its spectrum is too low."
        for name, box in zip(names, boxes, strict=True)
        if _is_clipped(image, box)
    ]
    spectra = Spectra(layer.color_spectra(colors, patches=patches).values, layer.wavelengths, names)
    labs = to_lab(render(spectra, "D65", space="xyz"), space="xyz").tolist()
    labels = [
        f"{name}: L* {lightness:.1f}  a* {a:.1f}  b* {b:.1f}"
        for name, (lightness, a, b) in zip(names, labs, strict=True)
    ]

    output.parent.mkdir(parents=True, exist_ok=True)
    write_spectra(output, spectra)
    if plot is not None:
        _plot(plot, spectra, labels)
    where = f"spectrum: {output}\nplot: {plot or 'none; install the plot extra for one'}"
    say("\n".join(["CIELAB under D65", *labels, *notes, where]))


def _outputs(
    source: Path, output: Path | None, plot: Path | None, inputs: list[Path | None], overwrite: bool
) -> tuple[Path, Path | None]:
    if output is None or output.is_dir() or not output.suffix:
        output = (output or Path()) / f"{source.stem}.reflectance.csv"
    if output.suffix.lower() != ".csv":
        raise ValueError(f"the spectrum is CSV, so its name must end in .csv; got {output}")
    if importlib.util.find_spec("matplotlib") is not None:
        plot = plot or output.with_suffix(".png")
    elif plot is not None:
        raise ImportError("--plot needs matplotlib; install the plot extra")
    if plot is not None and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"the plot's name must end in {', '.join(_PLOT_SUFFIXES)}; got {plot}")
    for path in filter(None, (output, plot)):
        if path.exists() and any(p and p.exists() and path.samefile(p) for p in (source, *inputs)):
            raise ValueError(f"the output {path} is an input, and inputs are never overwritten")
        check_free(path, overwrite)
    return output, plot


def _box(text: str, image: ImageFile) -> list[int]:
    height, width = image.pixels.shape[-2:]
    words = re.findall(r"[^\s,;()\[\]]+", text)
    if len(words) == 4 and all(re.fullmatch(r"\d{1,9}\.?\d*", word) for word in words):
        left, top, right, bottom = box = [round(float(word)) for word in words]
        if left < right <= width and top < bottom <= height:
            return box
    raise ValueError(
        f"--region must be LEFT,TOP,RIGHT,BOTTOM inside the {width} by {height} image; got {text!r}"
    )


def _one_light(path: Path) -> Spectra:
    lights = read_spectra(path)
    if len(lights) != 1:
        raise ValueError(f"{path}: expected one light, got {len(lights)}; keep only its column")
    return lights[0]


def _common_grid(*tables: Spectra | None) -> list[float]:
    """The usual wavelengths, cut as far as 420 to 680 nm for tables that end early."""
    given = [table.wavelengths for table in tables if table is not None]
    low = min(max((grid[0] for grid in given), default=0), 420)
    high = max(min((grid[-1] for grid in given), default=VISIBLE[-1]), 680)
    return [nm for nm in VISIBLE if low <= nm <= high]


def _evenly_lit(found: FoundChart, known: Spectra) -> tuple[Tensor, list[str]]:
    """The chart's colours with uneven light divided out, and what there is to say of that."""
    space, usable = found.image.space, found.sample.usable
    seen = to_linear(found.sample.colors, space)
    lighting = measure_lighting(seen, render(known, space="linear"), usable, found.shape)
    if lighting.irregular:
        say(f"warning: {IRREGULAR_LIGHT}", error=True)
    evened = seen / lighting.shading * usable.unsqueeze(-1)  # black patches do not count
    return encode(evened) if space.encoded else evened, lighting_notes(lighting)


def _chart_note(layer: WienerReflectance, patches: Tensor) -> str:
    used = layer.used_patches(patches)
    if used.sum() < (_LEAST_PATCHES if layer.correction == "fit" else 1):
        raise ValueError(
            f"only {int(used.sum())} of the patches that the correction needs are free of clipping "
            "and glare; photograph the chart again with less exposure"
        )
    return f"Corrected by {int(used.sum())} of the chart's patches."


def _is_clipped(image: ImageFile, box: list[int]) -> bool:
    left, top, right, bottom = box
    values = to_float(thin(image.pixels[:, top:bottom, left:right], 256))
    clipped = ((values >= CLIP_LEVEL) & (values <= ABOVE_WHITE)).any(0)
    return bool(clipped.to(torch.float32).mean() > _CLIPPED_SHARE)


def _plot(path: Path, spectra: Spectra, labels: list[str]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    axes.plot(
        spectra.wavelengths, spectra.values.T.numpy(), label=labels if labels[1:] else labels[0]
    )
    axes.set(xlabel="wavelength (nm)", ylabel="estimated reflectance")
    axes.set_ylim(min(0.0, float(spectra.values.min())), max(1.0, float(spectra.values.max())))
    axes.margins(x=0)
    axes.grid(alpha=0.3)
    axes.legend(title="CIELAB under D65")
    path.parent.mkdir(parents=True, exist_ok=True)
    with open_atomic(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)
