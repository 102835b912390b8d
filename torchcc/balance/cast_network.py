"""The small network by which ``RestoreLight`` tells a cast from a colourful scene.

``training.cast`` fits its weights, on photographs under CC BY 2.0 alone.
"""

from __future__ import annotations

from collections.abc import Mapping

import torch
from torch import Tensor

from torchcc.core.planes import ramp
from torchcc.core.tensors import beside
from torchcc.estimators.learned.weight_files import FOLDER, read_weights

_CELL, _HEAD = 24, 48
# Each is a layer's outputs and inputs. `context` is added to `second`, and has the bias of both.
_LAYERS = {
    "first": (_CELL, 6),
    "context": (_CELL, _CELL),
    "second": (_CELL, _CELL),
    "head": (_HEAD, _CELL),
    "answer": (4, _HEAD),
}
SHAPES = _LAYERS | {f"{name}.bias": _LAYERS[name][:1] for name in _LAYERS if name != "second"}
METHOD, FILE = "cast", FOLDER / "cast.safetensors"

# The log odds of a cast at which none of it is removed, and all of it. Half of the training
# examples have one, and these suit pictures of which one in eight does.
_SURE = (2.0, 3.0)
_ROUNDING, _BLACK = 32.0, (0.02, 0.06)  # codes at white; and where a cell begins to vote
_GRAY = 0.02  # a picture whose channels' logarithms differ by less has less of a cast

with torch.inference_mode(False):  # on import, so that a compiled function never opens a file
    _WEIGHTS = read_weights(FILE, METHOD, SHAPES)


def cast_gains(colors: Tensor, variances: Tensor, weight: Tensor) -> Tensor:
    """The logarithms ``(..., 3, 1, 1)`` of gains that remove a cast, and 0 where there is none.

    The arguments are those of :func:`inputs`. A gain acts on the odds ``x / (1 - x)`` of a value.
    """
    cells, votes = inputs(colors, variances, weight)
    weights = {name: beside(table, cells) for name, table in _WEIGHTS.items()}
    gains, odds = predict(weights, cells, votes).split((3, 1), -1)
    coloured = (votes @ (cells[..., :3] - cells[..., 1:2]).abs()).sum(-1, True)
    gains = gains * ramp(odds, *_SURE) * (coloured / _GRAY).clamp(max=1.0)
    return gains.transpose(-2, -1).unsqueeze(-1)


def inputs(colors: Tensor, variances: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Features ``(..., N, 6)`` and votes ``(..., 1, N)`` that sum to 1, from planes of cells.

    ``colors`` are encoded, with white at 1, and each channel's ``variances`` are in squared codes.
    """
    # Half precision rounds a bright cell's variance by tens of codes, which must not matter.
    floor = 16 + (_ROUNDING * colors.clamp(max=1.0)).square()
    cells = torch.cat([colors + 0.02, variances + floor], -3).log().flatten(-2)
    votes = (weight * (ramp(colors.amax(-3, True), *_BLACK) + 1e-3)).flatten(-2)
    return cells.transpose(-2, -1), votes / votes.sum(-1, True).clamp(min=1e-12)


def predict(weights: Mapping[str, Tensor], cells: Tensor, votes: Tensor) -> Tensor:
    """``(..., 1, 4)``: the logarithms of the gains if there is a cast, and the log odds of one."""

    def layer(name: str, values: Tensor) -> Tensor:
        return torch.nn.functional.linear(values, weights[name], weights.get(f"{name}.bias"))

    alone = layer("first", cells).relu()
    together = (layer("second", alone) + layer("context", votes @ alone)).relu()
    return layer("answer", layer("head", votes @ together).relu())
