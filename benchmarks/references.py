"""Multi-color balance with one spoiled reference: ``python -m benchmarks.references DATA``.

References are six patches of a photographed chart, drawn at random. One is covered by the colour
of another patch, or blown. The error is the mean CIEDE2000 of all 24 from the unspoiled result.
"""

import argparse
import json
from pathlib import Path

import torch
from torch import Tensor

import torchcc
import torchcc.functional as F
from benchmarks.tables import row, table
from torchcc.metrics import ciede2000

DRAWS, COUNT = 200, 6


def patches(data: Path, prefix: str, space: str) -> list[Tensor]:
    found = []
    for name, chart in json.loads((data / "patch_centres.json").read_bytes()).items():
        if name.startswith(prefix):
            boxes = [[x - 6, y - 6, x + 6, y + 6] for x, y in chart["centres_xy"]]
            found.append(F.region_colors(torchcc.io.read_rgb(data / name), boxes, space=space))
    return found


def errors(seen: Tensor, wanted: Tensor, space: str) -> Tensor:
    """For each draw, the table's columns."""
    order = torch.rand(DRAWS, 24).argsort(-1)
    source, target = seen[order[:, :COUNT]], wanted[order[:, :COUNT]]
    first = torch.arange(COUNT) == 0
    covered = torch.where(first[:, None], seen[order[:, -1:]], source)
    layer, image = torchcc.MultiColorBalance(target, space=space), seen.T[None, :, None]
    linear = (F.convert(x.mT[:, :, None], space, "linear")[:, :, 0].mT for x in (covered, target))
    results = [
        layer(image, source=source),
        F.apply_matrix(image, F.multi_color_matrix(*linear), space=space),
        layer(image, source=covered),
        layer(image, source=covered, weights=~first),
        layer(image, source=torch.where(first[:, None], 1.0, source)),
    ]
    sound, *others = (F.to_lab(x[:, :, 0].mT.clamp(0, 1), space=space) for x in results)
    lost = (~layer.fit(source=source).used & (source.amax(-1) < 0.98)).any(-1)
    return torch.stack([*(ciede2000(x, sound).mean(-1) for x in others), lost], -1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    torch.manual_seed(1)
    lights = patches(data, "sfu/", "linear")
    sets = {
        "Linear, to another light": [(x, lights[i - 1], "linear") for i, x in enumerate(lights)],
        "JPEGs, to published colours": [
            (x, F.chart_colors(), "srgb") for x in patches(data, "charts/", "srgb")
        ],
    }
    columns = ("Covered: least squares", "The layer", "Told which", "Blown", "A sound one is lost")
    table("Photographs", *columns)
    for name, cases in sets.items():
        *found, lost = torch.cat([errors(*case) for case in cases]).T
        row(
            name,
            *(f"{x.mean():.1f} ({(x > 3).float().mean():.0%})" for x in found),
            f"{lost.mean():.0%}",
        )


if __name__ == "__main__":
    main()
