"""What is done with a batch of lights, in one launch where each definition takes up to thirty."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import Value
from torchcc.kernels.gpu.forward import highest, load_color, open_shoulder

_BLOCK = tl.constexpr(128)  # lights


def unit_light(light: Tensor, space: Any) -> Tensor | None:
    """The lights at unit length."""
    return _for_lights(_unit_lights, light, (), space.white)


def tone_matrix(
    source: Tensor,
    target: Tensor | None,
    space: Any,
    *,
    sensor_matrices: Callable[[Any], Any],
    numbers: tuple[float, ...],
    exposure: tuple[float, ...],
) -> Tensor | None:
    """From each light to white."""
    if target is not None:
        return None
    constants = space.white, space.luminance, *sensor_matrices(space), numbers, exposure
    return _for_lights(_tone_matrices, source, (3,), *constants)


def _for_lights(kernel: Any, lights: Tensor, shape: tuple[int, ...], *rest: Any) -> Tensor | None:
    if lights.dtype != torch.float32 or lights.numel() == 0 or lights.shape[-1:] != (3,):
        return None
    result, count = lights.new_empty(*lights.shape, *shape), lights.numel() // 3
    launch.run(kernel, triton.cdiv(count, _BLOCK.value), lights.contiguous(), result, count, *rest)
    return result


@triton.jit
def _load_unit(lights: Value, count: Value, white: Value) -> Value:
    b = tl.program_id(0).to(tl.int64) * _BLOCK + tl.arange(0, _BLOCK)
    x = load_color(lights + 3 * b, 1, b < count)
    lit = (highest(x) > 1e-18) & (x[0] == x[0]) & (x[1] == x[1]) & (x[2] == x[2])
    x = tl.where(lit, x[0], white[0]), tl.where(lit, x[1], white[1]), tl.where(lit, x[2], white[2])
    return b, _divided(x, tl.sqrt(_dot(x, x)))


@triton.jit
def _dot(x: Value, y: Value) -> Value:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


@triton.jit
def _divided(x: Value, by: Value) -> Value:
    return x[0] / by, x[1] / by, x[2] / by


@triton.jit
def _from_green(x: Value, weights: Value) -> Value:
    """A blend whose weights sum to 1, in a form that rounding cannot tint."""
    return x[1] + (x[0] - x[1]) * weights[0] + (x[2] - x[1]) * weights[2]


@launch.kernel
def _unit_lights(lights: Value, result: Value, count: Value, white: Value) -> None:
    b, x = _load_unit(lights, count, white)
    for c in tl.static_range(3):
        tl.store(result + 3 * b + c, x[c], b < count)


@launch.kernel
def _tone_matrices(
    lights: Value,
    result: Value,
    count: Value,
    white: Value,
    luminance: Value,
    to_sensor: Value,
    from_sensor: Value,
    numbers: Value,
    exposure: Value,
) -> None:
    shoulder, middle, weakest, least_luminance = numbers
    b, x = _load_unit(lights, count, white)
    level = tl.maximum(_dot(x, luminance), least_luminance * highest(luminance))
    x = open_shoulder(_divided(x, level / middle), shoulder)
    x = _from_green(x, to_sensor[0]), _from_green(x, to_sensor[1]), _from_green(x, to_sensor[2])
    least = weakest * highest(x)
    x = tl.maximum(x[0], least), tl.maximum(x[1], least), tl.maximum(x[2], least)
    held = _from_green(x, exposure)
    for row in tl.static_range(3):
        for column in tl.static_range(3):
            total = tl.full([_BLOCK], row == column, tl.float32)
            for k in tl.static_range(3):
                total += from_sensor[row][k] * to_sensor[k][column] * ((held - x[k]) / x[k])
            tl.store(result + 9 * b + 3 * row + column, total, b < count)
