"""The reflectances of regions of a photograph, with or without a chart in it."""

import torch
from torch import Tensor

from torchcc.balance.white_balance import WhiteBalance
from torchcc.chart.fit import IRREGULAR_LIGHT
from torchcc.chart.lighting import Lighting, measure_lighting
from torchcc.chart.photographed import FoundChart
from torchcc.chart.summary import lighting_notes
from torchcc.colorimetry.spectra import VISIBLE, Spectra
from torchcc.core.encoding import encode, to_float, to_linear
from torchcc.core.regions import region_colors
from torchcc.core.sampling import ABOVE_WHITE, CLIP_LEVEL
from torchcc.io.develop import thin
from torchcc.io.image import ImageFile
from torchcc.spectral.reflectance import WienerReflectance
from torchcc.spectral.rendering import render

_LEAST_PATCHES = 6
_CLIPPED_SHARE = 0.05


def region_spectra(
    layer: WienerReflectance,
    image: ImageFile,
    boxes: list[list[int]],
    found: FoundChart | None,
    is_as_shot: bool,
) -> tuple[Spectra, list[str], str]:
    """The spectra, notes on how they were found, and any reason to doubt them.

    With ``is_as_shot`` and no chart, RAW values are first balanced as the camera would.
    """
    names = [f"region {i + 1}" for i in range(len(boxes))]
    colors, patches, doubt = region_colors(image.pixels, boxes, space=image.space), None, ""
    if found is not None:
        patches, lighting = _evenly_lit(found, Spectra(layer.chart, layer.wavelengths))
        notes = [_chart_note(layer, patches), *lighting_notes(lighting)]
        doubt = IRREGULAR_LIGHT if lighting.irregular else ""
    else:
        notes = ["No chart: the light and the exposure are assumed, and the spectrum keeps both."]
        if image.as_shot is not None and is_as_shot:
            colors = colors @ WhiteBalance(space=image.space, illuminant=image.as_shot).matrix().T
    notes += [
        f"Part of {name} is clipped, so its spectrum is too low."
        for name, box in zip(names, boxes, strict=True)
        if _is_clipped(image, box)
    ]
    values = layer.color_spectra(colors, patches=patches).values
    return Spectra(values, layer.wavelengths, names), notes, doubt


def common_grid(*tables: Spectra | None) -> list[float]:
    """The usual wavelengths, cut as far as 420 to 680 nm for tables that end early."""
    given = [table.wavelengths for table in tables if table is not None]
    low = min(max((grid[0] for grid in given), default=0), 420)
    high = max(min((grid[-1] for grid in given), default=VISIBLE[-1]), 680)
    return [nm for nm in VISIBLE if low <= nm <= high]


def _evenly_lit(found: FoundChart, known: Spectra) -> tuple[Tensor, Lighting]:
    """The chart's colours with uneven light divided out, and that light."""
    space, usable = found.image.space, found.sample.usable
    seen = to_linear(found.sample.colors, space)
    lighting = measure_lighting(seen, render(known, space="linear"), usable, found.shape)
    evened = seen / lighting.shading * usable.unsqueeze(-1)  # black patches do not count
    return encode(evened) if space.encoded else evened, lighting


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
