"""``kernels.light_draws`` under numba."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels import light_draws
from torchcc.kernels.cpu.blocks import as_table
from torchcc.kernels.cpu.jit import kernel, step

_scalar = light_draws.compiled(step)
_draw_one, _place, _from_table = _scalar.draw, _scalar.place, _scalar.from_table
_light_one, _second_share, _three = _scalar.light, _scalar.second_share, _scalar.three


def _rows(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True)).reshape(-1, values.shape[-1])


def draw(numbers: Tensor, recipe: Any, *, constants: Any, count: int) -> Tensor | None:
    """The drawn values ``(..., count)``."""
    if numbers.dtype != torch.float32:
        return None
    drawn = np.empty((*numbers.shape[:-1], count), f32)
    _draw(_rows(numbers), as_table(recipe + constants), drawn.reshape(-1, count))
    return torch.from_numpy(drawn)


@kernel
def _draw(numbers: np.ndarray, constants: np.ndarray, drawn: np.ndarray) -> None:
    for b in range(len(numbers)):
        _draw_one(numbers[b], constants, drawn[b])


def light(
    drawn: Tensor, table: Tensor, lights: Any, space: Any, *, constants: Any, waves: Any, srgb: Any
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The matrix, the grid of gains and the camera."""
    if drawn.dtype != torch.float32 or space.to_xyz != srgb:
        return None
    batch, rows, cells = drawn.shape[:-1], _rows(drawn), len(waves)
    matrices, grids = np.empty((len(rows), 9), f32), np.empty((len(rows), 3, cells, cells), f32)
    _light(
        rows, table.numpy().reshape(4, -1), as_table(constants), as_table(waves), matrices, grids
    )
    found = matrices.reshape(*batch, 3, 3), grids.reshape(*batch, 3, cells, cells)
    return torch.from_numpy(found[0]), torch.from_numpy(found[1]), drawn[..., 8:17]


@kernel
def _light(
    rows: np.ndarray,
    table: np.ndarray,
    constants: np.ndarray,
    waves: np.ndarray,
    matrices: np.ndarray,
    grids: np.ndarray,
) -> None:
    columns = table.shape[1] // 2
    for b in range(len(rows)):
        across, down = _place(rows[b], columns, constants)
        lamp = np.empty(4)
        for plane in range(4):
            lamp[plane] = _from_table(table[plane], columns, across, down)
        first, second = _light_one(rows[b], lamp, constants, matrices[b])
        for y in range(len(waves)):
            for x in range(len(waves)):
                share = _second_share(rows[b], _three(waves[y], 0), _three(waves[x], 0))
                for c in range(3):
                    grids[b, c, y, x] = first[c] + share * (second[c] - first[c])
