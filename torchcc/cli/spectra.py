"""``torchcc reflectance``, from its options and files to the estimate and back."""

import importlib.util
import re
from pathlib import Path
from typing import cast

from torchcc.chart.photographed import layouts_of
from torchcc.chart.region_spectra import common_grid, region_spectra
from torchcc.cli.charting import read_chart
from torchcc.cli.talking import check_file, say
from torchcc.colorimetry.spectra import Spectra
from torchcc.dataset.job import FileOptions, check_free
from torchcc.io.chart_table import read_chart_spectra
from torchcc.io.image import ImageFile
from torchcc.io.spectra import read_spectra, write_spectra
from torchcc.spectral.plot import lab_labels, plot_spectra
from torchcc.spectral.reflectance import Correction, WienerReflectance

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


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
    check_file(source)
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
    layer = WienerReflectance(
        typical,
        sensitivities=sensor,
        light=_one_light(lamp) if lamp else light or "D65",
        wavelengths=common_grid(known, typical, sensor),
        noise=noise,
        bounded=bounded,
        chart=known,
        correction=cast(Correction, correction),
        space=image.space,
    )
    spectra, notes, doubt = region_spectra(
        layer, image, boxes, found, camera is None and light is None
    )
    labels = lab_labels(spectra)
    if doubt:
        say(f"warning: {doubt}", error=True)
    output.parent.mkdir(parents=True, exist_ok=True)
    write_spectra(output, spectra)
    if plot is not None:
        plot_spectra(plot, spectra, labels)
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
