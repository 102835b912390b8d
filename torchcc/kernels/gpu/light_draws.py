"""``kernels.light_draws`` under Triton, with one program for each image."""

from __future__ import annotations

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels import light_draws
from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value


@triton.jit
def _read(values: Value, index: Value) -> Value:
    return tl.load(values + index)


@triton.jit
def _write(values: Value, index: Value, value: Value) -> None:
    tl.store(values + index, value)


@triton.jit
def _where(condition: Value, chosen: Value, other: Value) -> Value:
    return tl.where(condition, chosen, other)


@triton.jit
def _whole(value: Value) -> Value:
    return value.to(tl.int32)


@triton.jit
def _exp(value: Value) -> Value:
    return tl.exp(value)


@triton.jit
def _cos(value: Value) -> Value:
    return tl.cos(value)


@triton.jit
def _sqrt(value: Value) -> Value:
    return tl.sqrt(value)


_OWN = {"read": _read, "write": _write, "where": _where, "whole": _whole, "tl": tl, "Value": Value}
_scalar = light_draws.compiled(triton.jit, exp=_exp, cos=_cos, sqrt=_sqrt, **_OWN)
_draw_one, _place, _from_table = _scalar.draw, _scalar.place, _scalar.from_table
_light_one, _second_share, _three = _scalar.light, _scalar.second_share, _scalar.three


def draw(numbers: Tensor, recipe: Any, *, constants: Any, count: int) -> Tensor | None:
    """The drawn values ``(..., count)``."""
    if numbers.dtype != torch.float32 or numbers.numel() == 0:
        return None
    rows, drawn = (
        numbers.reshape(-1, numbers.shape[-1]),
        numbers.new_empty(*numbers.shape[:-1], count),
    )
    arguments = rows.stride(0), *launch.on_device(rows.device, recipe + constants), drawn
    launch.run(_draw, len(rows), rows, *arguments, count)
    return drawn


@launch.kernel
def _draw(
    numbers: Value,
    apart: Value,
    constants: Value,
    drawn: Value,
    count: Value,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    _draw_one(numbers + b * apart, constants, drawn + b * count)


def light(
    drawn: Tensor, table: Tensor, lights: Any, space: Any, *, constants: Any, waves: Any, srgb: Any
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The matrix, the grid of gains and the camera."""
    if drawn.dtype != torch.float32 or space.to_xyz != srgb or drawn.numel() == 0:
        return None
    batch, cells = drawn.shape[:-1], len(waves)
    found = [drawn.new_empty((*batch, *shape)) for shape in ((3, 3), (3, cells, cells), (9,))]
    tables = table, table.shape[-1], *launch.on_device(drawn.device, constants, waves)
    launch.run(
        _light, batch.numel(), drawn.contiguous(), drawn.shape[-1], *tables, *found, CELLS=cells
    )
    return found[0], found[1], found[2]


@launch.kernel
def _light(
    drawn: Value,
    count: Value,
    table: Value,
    columns: Value,
    constants: Value,
    waves: Value,
    matrices: Value,
    grids: Value,
    cameras: Value,
    CELLS: tl.constexpr,
) -> None:
    b = tl.program_id(0).to(tl.int64)
    drawn += b * count
    across, down = _place(drawn, columns, constants)
    lamp = (
        _from_table(table, columns, across, down),
        _from_table(table + 2 * columns, columns, across, down),
        _from_table(table + 4 * columns, columns, across, down),
        _from_table(table + 6 * columns, columns, across, down),
    )
    first, second = _light_one(drawn, lamp, constants, matrices + 9 * b)
    cell = tl.arange(0, CELLS * CELLS)
    share = _second_share(drawn, _three(waves, cell // CELLS * 3), _three(waves, cell % CELLS * 3))
    for c in tl.static_range(3):
        gain = first[c] + share * (second[c] - first[c])
        tl.store(grids + (3 * b + c) * CELLS * CELLS + cell, gain)
    own = tl.arange(0, 16)
    tl.store(cameras + 9 * b + own, tl.load(drawn + 8 + own, own < 9), own < 9)
