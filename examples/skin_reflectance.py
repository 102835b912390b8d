"""Skin under changing light: a chart in the frame keeps its estimated reflectance steady.

    python examples/skin_reflectance.py [OUTPUT.png] [--skin SPECTRA.csv]

The photographs are simulated from known spectra, so the truth can be drawn beside the estimates.
The subject is the ColorChecker's light skin, or the last spectrum of a table whose other spectra
become the prior. This measures colour; it says nothing about anyone's health.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchcc
import torchcc.functional as F

LIGHTS = ("D65", "A", "FL2", "LED-B3")
WAVELENGTHS = range(420, 701, 10)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, nargs="?", default="skin_reflectance.png")
    parser.add_argument("--skin", type=Path, help="a table of skin reflectances")
    arguments = parser.parse_args()

    chart, prior = F.chart_reflectances().resample(WAVELENGTHS), None
    if arguments.skin is None:
        cheek = chart["light skin"]
        chart = chart[2:]  # the subject must not be among the patches that correct it
    else:
        cheeks = torchcc.io.read_spectra(arguments.skin).resample(WAVELENGTHS)
        cheek, prior = cheeks[-1], cheeks[:-1]

    # Each photograph is one row of pixels: the patches, then the cheek. None is white-balanced.
    scene = 0.5 * torch.cat([chart.values, cheek.values[None]]).T.unsqueeze(1)
    photos = torch.stack(
        [F.render_image(scene, light, wavelengths=WAVELENGTHS, space="linear") for light in LIGHTS]
    )
    *patches, subject = [[x, 0, x + 1, 1] for x in range(len(chart) + 1)]

    layer = torchcc.WienerReflectance(prior, chart=chart, wavelengths=WAVELENGTHS, space="linear")
    estimates = {
        "without the chart": layer.region_spectra(2 * photos, [subject]),
        "with the chart": layer.region_spectra(photos, [subject], regions=patches),
    }

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, spectra) in zip(panels, estimates.items(), strict=True):
        curves = spectra.values[:, 0]
        print(f"{title}: RMSE {(curves - cheek.values).square().mean(-1).sqrt().mean():.3f}")
        axes.plot(WAVELENGTHS, curves.T.numpy(), label=LIGHTS)
        axes.plot(WAVELENGTHS, cheek.values.numpy(), "k--", label="truth")
        axes.set(title=title, xlabel="wavelength (nm)")
    panels[0].set_ylabel("reflectance")
    panels[1].legend()
    figure.savefig(arguments.output, dpi=100)


if __name__ == "__main__":
    main()
