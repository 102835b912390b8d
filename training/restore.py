"""Tune the level of ``RestoreLight``: ``python -m training.restore NIGHT``.

Each of a few constants moves in turn while that raises the PSNR on LOL's tuning pairs. They are
every other run of twenty, since neighbours show one scene; ``benchmarks.dark`` scores the rest.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchcc.balance import restore_light as layer
from torchcc.core.sampling.cells import measure_cells
from torchcc.core.spaces import SPACES
from torchcc.io import read_rgb

# The constants for nights are judged by eye and by a detector, as they have no pairs.
TUNED = ("_FLOOR", "_GOOD", "_BRIGHTER", "_FLATTER", "_LOCAL", "_CAST", "_FADING", "_SHOULDER")
_RUN, _SMALL, _LEAST_GAIN = 20, (32, 48), 0.01


def pairs(night: Path, tuning: bool) -> list[tuple[Path, Path]]:
    """The dark and the good file of each."""
    files = sorted((night / "pairs/our485/low").iterdir(), key=lambda file: int(file.stem))
    chosen = [file for index, file in enumerate(files) if (index // _RUN % 2 == 0) == tuning]
    return [(file, file.parent.with_name("high") / file.name) for file in chosen]


def psnr(found: Tensor, wanted: Tensor) -> Tensor:
    return -10 * (found - wanted).square().mean((-3, -2, -1)).log10()


def scaled(value: Any, factor: float) -> Any:
    """Of a pair, only the first, which is for underexposed pictures."""
    return (scaled(value[0], factor), value[1]) if isinstance(value, tuple) else value * factor


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("night", type=Path, help="the folder that holds pairs/")
    columns = []
    for files in pairs(parser.parse_args().night, tuning=True):
        dark, good = map(read_rgb, files)
        small = (adaptive_avg_pool2d(x / 255, _SMALL) for x in (dark, good))
        columns.append((measure_cells(dark, None, SPACES["srgb"])[0], *small))
    cells, dark, good = map(torch.stack, zip(*columns, strict=True))
    box = torch.tensor([0.0, 0.0, *_SMALL]).expand(len(cells), -1)

    def score() -> float:
        gains, numbers = layer._plan(cells, torch.ones(()))
        numbers[:, -1] = 0  # small pictures have no noise left
        return float(psnr(layer._apply(dark, gains, numbers, box, SPACES["srgb"]), good).mean())

    best, constants = score(), vars(layer)
    print(f"As they are: {best:.2f} dB")
    for step in (1.4, 1.4, 1.2, 1.2, 1.1, 1.05):
        for name, factor in ((x, y) for x in TUNED for y in (step, 1 / step)):
            before, constants[name] = constants[name], scaled(constants[name], factor)
            if (found := score()) > best + _LEAST_GAIN:
                best = found
            else:
                constants[name] = before
    print(f"Tuned: {best:.2f} dB", *(f"{name} = {constants[name]}" for name in TUNED), sep="\n")


if __name__ == "__main__":
    main()
