"""The reflectances of regions of a photograph, with or without a chart in it."""

from __future__ import annotations

import os
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import torch
from torch import Tensor

from torchcc.balance.white_balance import WhiteBalance
from torchcc.chart import summary
from torchcc.chart.fit import developed_space
from torchcc.chart.overlay import overlay_of
from torchcc.chart.photographed import Fitted, FoundChart, chart_in, fit_found, layouts_of
from torchcc.colorimetry.gray_row import with_gamma
from torchcc.colorimetry.lab import to_lab
from torchcc.colorimetry.lights import Light
from torchcc.colorimetry.spectra import VISIBLE, Spectra
from torchcc.core.checks import warn
from torchcc.core.encoding import to_float
from torchcc.core.images import check_image
from torchcc.core.regions import as_regions, region_means
from torchcc.core.sampling import ABOVE_WHITE, CLIP_LEVEL
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import Values
from torchcc.io.atomic import open_atomic
from torchcc.io.chart_table import read_chart_spectra
from torchcc.io.image import SRGB, ImageFile
from torchcc.io.reading import read_image
from torchcc.io.spectra import read_spectra, write_spectra
from torchcc.metrics import ciede2000
from torchcc.spectral.reflectance import Correction, WienerReflectance
from torchcc.spectral.rendering import render

File = str | os.PathLike[str]

_CLIPPED_SHARE = 0.05


@dataclass(frozen=True, repr=False)
class Reflectances:
    """What :func:`measure_reflectance` found. Printing it gives the command's text.

    Attributes:
        spectra: One for each region.
        notes: How they were found.
        doubt: Why they should not be trusted, or "".
        held_out: With a chart, the RMSE and the CIEDE2000 ``(N, 2)`` of each patch when it is
            estimated from the others; NaN for one that was left out.
        overlay: With a chart, a picture of where its patches were read.
    """

    spectra: Spectra
    notes: list[str] = field(default_factory=list)
    doubt: str = ""
    held_out: Tensor | None = None
    overlay: Tensor | None = None

    @property
    def lab(self) -> Tensor:
        """Each region's CIELAB ``(N, 3)`` under D65."""
        return _lab(self.spectra)

    def save(self, path: File) -> None:
        """Write the spectra as a CSV table, a column for each region."""
        write_spectra(path, self.spectra)

    def plot(self, path: File) -> None:
        """Write a plot, as PNG, SVG or PDF."""
        from matplotlib.figure import Figure

        figure, values = Figure(figsize=(7, 4), layout="constrained"), self.spectra.values
        axes = figure.subplots()
        for row, label in zip(values.numpy(), self._labels(), strict=True):
            axes.plot(self.spectra.wavelengths, row, label=label)
        axes.set(xlabel="wavelength (nm)", ylabel="estimated reflectance")
        axes.set_ylim(min(0.0, float(values.min())), max(1.0, float(values.max())))
        axes.margins(x=0)
        axes.grid(alpha=0.3)
        axes.legend(title="CIELAB under D65")
        with open_atomic(Path(path)) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)

    def __repr__(self) -> str:
        return "\n".join(["CIELAB under D65", *self._labels(), *self.notes])

    def _labels(self) -> list[str]:
        return [
            f"{name}: L* {lightness:.1f}  a* {a:.1f}  b* {b:.1f}"
            for name, (lightness, a, b) in zip(self.spectra.names, self.lab.tolist(), strict=True)
        ]


def measure_reflectance(
    image: File | ImageFile | Tensor,
    regions: Values | None = None,
    *,
    chart: bool = True,
    corners: Values | None = None,
    skip: Collection[int] = (),
    chart_spectra: File | None = None,
    correction: Correction = "fit",
    prior: Spectra | File | None = None,
    camera: Spectra | File | None = None,
    light: Light | None = None,
    noise: float = 0.0,
    bounded: bool = True,
) -> Reflectances:
    """The reflectance spectra of regions of one photograph, corrected by the chart in it.

    The chart is read as ``torchcc chart`` reads it. Patches that are clipped, covered or in glare
    are left out, uneven light is divided out, and a camera's own tone curve is undone.

    Args:
        image: A file, the result of ``read_image``, or an sRGB tensor ``(3, H, W)``.
        regions: A box as left, top, right, bottom; boxes ``(N, 4)``; or masks ``(N, H, W)``. By
            default, the whole picture.
        chart: Without one, the picture is taken as balanced and exposed with a perfect white at 1.
        corners: Roughly where the chart's patches end. By default they are found.
        skip: Patches to leave out, by their numbers on the overlay, which start at 1.
        chart_spectra: A table of your chart's measured reflectances, of any make.
        correction: As for :class:`WienerReflectance`; so are ``noise`` and ``bounded``.
        prior: Reflectances like the subject's, or their table.
        camera: The sensor's sensitivities, or their table, where no chart is fitted.
        light: The light, where no chart is fitted and the picture is not balanced for it.
    """
    if isinstance(image, Tensor):
        image = ImageFile(check_image(image, SRGB).detach().cpu(), SRGB)
    found = measure(
        image if isinstance(image, ImageFile) else read_image(image),
        regions,
        ChartOptions(corners, skip, chart_spectra) if chart else None,
        correction=correction,
        prior=prior,
        camera=camera,
        light=light,
        noise=noise,
        bounded=bounded,
    )
    if found.doubt:
        warn(found.doubt)
    return found


@dataclass(frozen=True)
class ChartOptions:
    corners: Any
    skip: Collection[int]
    spectra: File | None
    trust_space: bool = False


def measure(
    image: ImageFile,
    regions: Values | None,
    chart: ChartOptions | None,
    *,
    prior: Spectra | File | None,
    camera: Spectra | File | None,
    light: Light | None,
    **options: Any,
) -> Reflectances:
    """:func:`measure_reflectance`, which leaves it to the caller to tell of a doubt."""
    is_fitted = chart is not None and options["correction"] == "fit"
    if is_fitted and not (camera is None and light is None):
        raise ValueError(
            "the chart's fit replaces --camera and --light; leave them out, or add "
            "--correction ratio"
        )
    if image.space.to_xyz is None and camera is None and not is_fitted:
        raise ValueError(
            "the colours of this camera are unknown; give its sensitivities as --camera FILE, or "
            "fit a chart in the frame with --chart"
        )
    typical, sensor = (
        read_spectra(x) if isinstance(x, (str, os.PathLike)) else x for x in (prior, camera)
    )
    known = layouts = None
    if chart is not None and chart.spectra is not None:
        table = read_chart_spectra(Path(chart.spectra))
        known, layouts = cast(Spectra, table.values), layouts_of(table, Path(chart.spectra))
    linear = (
        ColorSpace(image.space.name, image.space.to_xyz) if image.space.encoded else image.space
    )
    layer = WienerReflectance(
        typical,
        sensitivities=sensor,
        light="D65" if light is None else light,
        wavelengths=_common_grid(known, typical, sensor),
        chart=known,
        space=linear,
        **options,
    )
    regions = _as_regions(regions, image.pixels)
    names = [f"region {i + 1}" for i in range(len(regions))]
    clipped = [
        f"Part of {name} is clipped, so its spectrum is too low."
        for name, share in zip(names, _clipped(image.pixels, regions, linear), strict=True)
        if share > _CLIPPED_SHARE
    ]
    if chart is None:
        colors = region_means(image.pixels, regions, image.space)[0]
        if image.as_shot is not None and camera is None and light is None:
            colors = colors @ WhiteBalance(space=image.space, illuminant=image.as_shot).matrix().T
        note = "No chart: the light and the exposure are assumed, and the spectrum keeps both."
        values = layer.color_spectra(colors).values
        return Reflectances(Spectra(values, layer.wavelengths, names), [note, *clipped])

    found = chart_in(image, chart.corners, layouts, chart.skip)
    truth = Spectra(layer.chart, layer.wavelengths)
    wanted = render(truth, space=developed_space(image.space))
    fitted = fit_found(
        found, wanted, skip=chart.skip, trust_space=chart.trust_space, is_measured=True
    )
    values, held_out = _by_chart(layer, found, fitted, regions)
    count = int(fitted.fit.used.sum())
    notes = [
        f"Corrected by {count} of the chart's patches. Held out in turn, they are off by "
        "{:.3f} in reflectance (RMSE) and {:.1f} in CIEDE2000.".format(*held_out.nanmean(0)),
        *summary.left_out(fitted),
        *summary.reading_notes(fitted),
    ]
    spectra, overlay = (
        Spectra(values, layer.wavelengths, names),
        overlay_of(found, fitted.fit, wanted),
    )
    return Reflectances(spectra, notes + clipped, summary.doubt(fitted), held_out, overlay)


def _by_chart(
    layer: WienerReflectance, found: FoundChart, fitted: Fitted, regions: Tensor
) -> tuple[Tensor, Tensor]:
    """The regions' spectra, and the patches' held-out errors."""
    pixels, space = found.image.pixels, found.image.space
    if (gamma := fitted.fit.correction.gamma) is not None:
        pixels, space = with_gamma(to_float(pixels), gamma), layer.space
    used, count = fitted.fit.used, len(fitted.fit.used)
    # Black patches do not count, and at this scale no other looks clipped.
    scale = 0.5 / fitted.linear[:, used].max().float()
    linear = scale * fitted.linear.float()
    patches = linear * (used * (1 - torch.eye(count + 1, count))).unsqueeze(-1)
    layer.noise = scale * layer.noise
    if not layer.used_patches(patches[-1]).any():
        raise ValueError("the ratio needs a gray patch that is free of clipping and glare")
    colors = scale * region_means(pixels, regions, space)[0].float()
    values = layer.color_spectra(colors, patches=patches[-1]).values
    own = linear[:-1].diagonal().T.unsqueeze(1)
    guessed = layer.color_spectra(own, patches=patches[:-1])[:, 0]
    rmse = (guessed.values - layer.chart).square().mean(-1).sqrt()
    difference = ciede2000(_lab(guessed), _lab(Spectra(layer.chart, layer.wavelengths)))
    return values, torch.where(used, torch.stack([rmse, difference]), torch.nan).T


def _as_regions(regions: Values | None, pixels: Tensor) -> Tensor:
    if pixels.ndim != 3:
        raise ValueError(f"expected one image (3, H, W); got {tuple(pixels.shape)}. Loop over them")
    found = as_regions([0, 0, *pixels.shape[:0:-1]] if regions is None else regions, pixels)
    return found[None] if found.ndim == 1 or found.shape == pixels.shape[1:] else found


def _clipped(pixels: Tensor, regions: Tensor, linear: ColorSpace) -> list[float]:
    """The share of each region's pixels that are. A region with no pixel is an error."""
    white = 1 if pixels.is_floating_point() else torch.iinfo(pixels.dtype).max
    values = pixels.float().numpy() if pixels.dtype == torch.bfloat16 else pixels.numpy()
    at_top = ((values >= CLIP_LEVEL * white) & (values <= ABOVE_WHITE * white)).any(0)
    flags = (255 * torch.from_numpy(at_top).byte()).expand(3, -1, -1)
    shares, areas = region_means(flags, regions, linear)
    if not areas.all():
        raise ValueError(f"region {int(areas.argmin()) + 1} covers no pixel of the picture")
    return shares[:, 0].tolist()


def _common_grid(*tables: Spectra | None) -> list[float]:
    """The usual wavelengths, cut as far as 420 to 680 nm for tables that end early."""
    given = [table.wavelengths for table in tables if table is not None]
    low = min(max((grid[0] for grid in given), default=0), 420)
    high = max(min((grid[-1] for grid in given), default=VISIBLE[-1]), 680)
    return [nm for nm in VISIBLE if low <= nm <= high]


def _lab(spectra: Spectra) -> Tensor:
    return to_lab(render(spectra, "D65", space="xyz"), space="xyz")
