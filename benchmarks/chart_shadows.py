"""How a chart's correction suffers from a shadow, drawn on each camera JPEG of the public data.

    python benchmarks/chart_shadows.py DATA

A correction is fitted to the shaded chart, and its CIEDE2000 is measured on the chart as it was
photographed. "Plain" is the same fit with the shadow left in. Means are taken by camera.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchcc.functional as F
from torchcc.chart.fit import fit_evenly_lit
from torchcc.chart.sampling import ChartSample
from torchcc.core.encoding import decode, encode
from torchcc.core.spaces import ColorSpace
from torchcc.io import read_image
from torchcc.io.tables import read_table
from torchcc.metrics import ciede2000

ACROSS, DOWN = torch.arange(24)[:, None] % 6 + 0.5, torch.arange(24)[:, None] // 6 + 0.5
LIGHTS = {
    "None": torch.ones(24, 1),
    "Right half at 0.4": torch.where(ACROSS > 3, 0.4, 1.0),
    "Lower half at 0.4": torch.where(DOWN > 2, 0.4, 1.0),
    "Left half blue, at 0.35": torch.where(ACROSS < 3, torch.tensor([0.28, 0.35, 0.47]), 1.0),
    "Right half at 0.7": torch.where(ACROSS > 3, 0.7, 1.0),
    "Gradient to 0.5": 1 - (ACROSS - 0.5) / 10,
    "Band at 0.4": torch.where((ACROSS - 3).abs() < 1, 0.4, 1.0),
}


def trial(chart: ChartSample, space: ColorSpace, light: Tensor) -> list[float]:
    """Whether the light was divided out, whether it was warned of, and the two errors."""
    target, shaded = F.chart_colors(space=space), encode(decode(chart.colors) * light)
    fit, lighting, _ = fit_evenly_lit(
        shaded, target, chart.usable, space, space, 1, None, False, trust_space=True
    )
    weights = chart.usable / (decode(target) @ torch.tensor(space.luminance)).clamp(min=0.02)
    plain = F.root_polynomial_matrix(decode(shaded), decode(target), degree=1, weights=weights)
    errors = []
    for matrix in (plain, fit.correction.matrix):
        corrected = encode((decode(chart.colors) @ matrix.T).clamp(0.0, 1.0))
        labs = (F.to_lab(colors, space=space) for colors in (corrected, target))
        errors.append(float(ciede2000(*labs)[chart.usable].mean()))
    return [lighting.ratio > 1, lighting.irregular, *errors]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data / "camera_jpegs"
    table = read_table(folder / "illuminants.csv", ["image", "camera"])
    corners = table.numbers(*(f"{axis}{i}" for i in range(4) for axis in "xy")).reshape(-1, 4, 2)
    trials: dict[str, dict[str, list[list[float]]]] = {name: defaultdict(list) for name in LIGHTS}
    for file, camera, quad in zip(table.text("image"), table.text("camera"), corners, strict=True):
        image = read_image(folder / file)
        chart = F.sample_chart(image.pixels, quad, space=image.space)
        for name, light in LIGHTS.items():
            trials[name][camera].append(trial(chart, image.space, light))

    print(
        f"{len(corners)} photographs\n\n"
        "| Shadow | Divided out | Warned | Neither | Plain | Evened |"
    )
    print("|---" * 6 + "|")
    for name, cameras in trials.items():
        flags = np.concatenate(list(cameras.values()))[:, :2] > 0
        counts = [*flags.sum(0), (~flags.any(1)).sum()]
        errors = np.mean([np.mean(rows, 0) for rows in cameras.values()], 0)[2:]
        print("|", " | ".join([name, *map(str, counts), *(f"{x:.2f}" for x in errors)]), "|")


if __name__ == "__main__":
    main()
