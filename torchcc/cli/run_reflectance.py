"""``torchcc reflectance``, from its options and files to the estimate and back."""

import re
from pathlib import Path

from torchcc.chart.measuring import ChartOptions, measure
from torchcc.cli.console import check_file, say
from torchcc.cli.run_chart import parse_corners
from torchcc.colorimetry.spectra import Spectra
from torchcc.dataset.job import FileOptions
from torchcc.dataset.single import output_path
from torchcc.io.atomic import check_free
from torchcc.io.image import ImageFile
from torchcc.io.spectra import read_spectra
from torchcc.io.writing import write_image

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def estimate_spectra(
    source: Path,
    files: FileOptions,
    *,
    region: list[str] | None,
    chart: bool,
    corners: str | None,
    skip: list[int] | None,
    overlay: Path | None,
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
    if not chart and (chart_spectra or skip or overlay or correction != "fit"):
        raise ValueError(
            "--skip, --overlay, --chart-spectra and --correction need a chart; add --chart or "
            "--corners"
        )
    lamp = Path(light) if light and Path(light).suffix.lstrip(".").isalpha() else None
    inputs = [path for path in (source, prior, camera, chart_spectra, lamp) if path is not None]
    output, plot = _outputs(source, output, plot, inputs, files.overwrite)
    seeking = None
    if chart:
        near = None if corners is None else parse_corners(corners)
        seeking = ChartOptions(near, skip or [], chart_spectra, files.space is not None)
        overlay = overlay or output.with_suffix(".overlay.png")
        overlay = output_path(source, overlay, files, [x for x in inputs if x.exists()])
    image = files.with_known_white(files.read(source))
    found = measure(
        image,
        [_box(text, image) for text in region] if region else None,
        seeking,
        correction=correction,
        prior=prior,
        camera=camera,
        light=_one_light(lamp) if lamp else light,
        noise=noise,
        bounded=bounded,
    )
    if found.doubt:
        say(f"warning: {found.doubt}", error=True)
    for path in filter(None, (output, plot, overlay)):
        path.parent.mkdir(parents=True, exist_ok=True)
    found.save(output)
    found.plot(plot)
    say(f"{found}\nspectrum: {output}\nplot: {plot}")
    if overlay is not None and found.overlay is not None:
        write_image(overlay, found.overlay)
        say(f"overlay: {overlay}")


def _outputs(
    source: Path, output: Path | None, plot: Path | None, inputs: list[Path], overwrite: bool
) -> tuple[Path, Path]:
    if output is None or output.is_dir() or not output.suffix:
        output = (output or Path()) / f"{source.stem}.reflectance.csv"
    if output.suffix.lower() != ".csv":
        raise ValueError(f"the spectrum is CSV, so its name must end in .csv; got {output}")
    plot = plot or output.with_suffix(".png")
    if plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise ValueError(f"the plot's name must end in {', '.join(_PLOT_SUFFIXES)}; got {plot}")
    for path in (output, plot):
        if path.exists() and any(p.exists() and path.samefile(p) for p in inputs):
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
