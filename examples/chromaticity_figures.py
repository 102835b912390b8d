"""Draw how the gamut and dichromatic estimators reach their answers, as their papers do.

    python examples/chromaticity_figures.py figure.png [PHOTOGRAPH]

With no photograph it renders glossy balls under tungsten light. The steps it calls are internal,
and may change between releases.
"""

import argparse
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.spatial import ConvexHull
from torch import Tensor

import torchcc.functional as F
from torchcc.colorimetry.chromaticity import to_xyz, uv_prime_to_xyz, xyz_to_xy
from torchcc.core.encoding import encode, to_float
from torchcc.core.sampling import sample
from torchcc.core.spaces import SPACES
from torchcc.estimators.dichromatic import highlights, surface_lines
from torchcc.estimators.gamut import gamut_tables, opponent_picks, two_gamuts
from torchcc.estimators.segmentation import find_regions
from torchcc.io import read_image

SRGB = SPACES["srgb"]
LIGHT = F.temperature_to_illuminant(3600.0)


def balls() -> Tensor:
    """Six plastic balls, one of them gray, under ``LIGHT``."""
    y, x = torch.meshgrid(*[torch.linspace(-1.1, 1.1, 200)] * 2, indexing="ij")
    z = (1 - x * x - y * y).clamp(min=0).sqrt()
    body, gloss = (0.9 * z - 0.4 * x).clamp(min=0.1), (0.98 * z - 0.2 * x).clamp(min=0) ** 40
    colors = torch.tensor([[6, 1, 1], [1, 4, 1], [1, 2, 7], [6, 5, 1], [5, 1, 5], [5, 5, 5]]) / 10
    tiles = (colors[..., None, None] * body + 0.45 * gloss) * LIGHT.view(3, 1, 1)
    tiles = tiles * (1 + 0.005 * torch.randn(tiles.shape)) * (z > 0)
    return encode(tiles.view(2, 3, 3, 200, 200).permute(2, 0, 3, 1, 4).reshape(3, 400, 600))


def rgb_xy(rgb: Tensor) -> np.ndarray:
    return xyz_to_xy(to_xyz(rgb, SRGB)).movedim(-1, 0).numpy()


def uv_xy(uv: Tensor) -> np.ndarray:
    return xyz_to_xy(uv_prime_to_xyz(uv)).movedim(-1, 0).numpy()


def outline(axes: Axes, corners: Tensor, **style: Any) -> None:
    axes.fill(*uv_xy(corners[ConvexHull(corners.numpy()).vertices]), fill=False, **style)


def draw_gamut(axes: Axes, image: Tensor) -> Tensor:
    """The clusters, the candidates' low-chroma gamuts, and the winner's high-chroma gamut."""
    ours: Any = two_gamuts.Gamut()  # its attributes are the default options
    colors = opponent_picks.cluster(sample(image, SRGB), SRGB)
    chosen, inside = two_gamuts.vote(colors, ours.candidates)
    joined = two_gamuts.add_colors(colors, chosen, inside, ours.added)
    _, winner = two_gamuts.best_result(joined, chosen, ours.locus_tolerance, ours.spread_tolerance)
    low, high = (
        torch.from_numpy(gamut_tables.gamut_corners(floor))
        for floor in (gamut_tables.LOW_CHROMA, gamut_tables.HIGH_CHROMA)
    )
    used = colors.odds > 0
    sizes = (6 + 90 * colors.odds[used] / colors.odds.max()).numpy()
    x, y = uv_xy(colors.uv[used])
    axes.scatter(x, y, s=sizes, c="black", alpha=0.6, label="clusters, by odds")
    x, y = uv_xy(gamut_tables.added_colors(colors.uv)[winner])
    axes.scatter(x, y, s=9, c="none", edgecolors="tab:green", label="added colours")
    for i, light in enumerate(chosen):
        outline(axes, low[light], color="tab:blue", label=None if i else "low-chroma gamuts")
    outline(axes, high[winner], color="tab:green", linestyle="--", label="high-chroma gamut")
    return F.gamut(image)


def draw_lines(axes: Axes, image: Tensor) -> Tensor:
    """The pixels of the regions, and their lines, darker for more weight."""
    pixels, _ = highlights.average_cells(sample(image, SRGB, size=highlights.PIXELS), None)
    difference = highlights.DIFFERENCES["default"]
    regions = find_regions(pixels, SRGB, None, difference, highlights.MIN_AREA)
    fit = surface_lines.fit_lines(regions.by_brightness(), denoise=True)
    lines = surface_lines.by_gloss(regions, fit, highlights.LINE_RATIO)
    colors = pixels.pixels[:, regions.weight[0] > 0].T[::2]
    shown = encode(0.8 * colors / colors.amax(-1, keepdim=True)).numpy()
    x, y = rgb_xy(colors)
    axes.scatter(x, y, s=3, c=shown, label="pixels")
    for center, tangent, weight in zip(lines.center, lines.tangent, lines.weight, strict=True):
        step = 0.01 * tangent
        ends = rgb_xy(surface_lines.to_color(torch.stack([center, center + step])) * regions.gains)
        if weight > 0:
            alpha = float(0.6 * weight / lines.weight.max())
            axes.axline(*ends.T.tolist(), color="black", linewidth=0.6, alpha=alpha)
    return F.dichromatic(image)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output")
    parser.add_argument("photograph", nargs="?")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    if arguments.photograph:
        file = read_image(arguments.photograph)
        image = F.convert(file.pixels, file.space, SRGB)
    else:
        image = balls()

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    picture, *diagrams = figure.subplots(1, 3, width_ratios=(3, 5, 5))
    picture.imshow(to_float(image).clamp(0, 1).movedim(0, -1).numpy())
    picture.set_axis_off()
    for axes, draw, name in zip(
        diagrams, (draw_gamut, draw_lines), ("gamut", "dichromatic"), strict=True
    ):
        axes.plot(*uv_xy(gamut_tables.lights(LIGHT)), ":", color="gray", label="Planckian locus")
        axes.plot(*rgb_xy(draw(axes, image)), "r+", markersize=16, mew=2, label="estimate")
        if not arguments.photograph:
            axes.plot(*rgb_xy(LIGHT), "o", color="orange", mec="black", ms=5, label="true light")
        axes.set(title=name, xlabel="x", ylabel="y", xlim=(0.1, 0.75), ylim=(0.1, 0.75))
        axes.legend(fontsize=8, loc="upper right")
    figure.savefig(arguments.output, dpi=85)


if __name__ == "__main__":
    main()
