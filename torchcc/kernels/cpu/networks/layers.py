"""The steps that both networks' kernels are made of.

On one image, calling a network's 150 small torch operations costs more than computing them. Planes
are ``(channels, pixels)``. Layers come from the packed weights, in their order, and every width is
read from their shapes.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from numpy import float32 as f32

from torchcc.kernels.cpu.jit import step, summing_step, use_wide_registers
from torchcc.kernels.cpu.networks.arithmetic import LANES, copy_lanes, log, multiply

_ZERO = f32(0)


def layer_table(shapes: dict[str, tuple[int, ...]]) -> np.ndarray:
    """For each layer: where its matrix and its bias start (-1 for none), its rows and columns."""
    ends = itertools.accumulate(map(math.prod, shapes.values()), initial=0)
    starts = dict(zip(shapes, ends, strict=False))
    return np.array(
        [
            (starts[name], starts.get(name + "_bias", -1), shape[0], math.prod(shape[1:]))
            for name, shape in shapes.items()
            if len(shape) > 1
        ]
    )


@step
def thumbnail(samples: np.ndarray, votes: np.ndarray, pixels: np.ndarray) -> bool:
    """Fill ``pixels``, and tell whether any votes."""
    lit, size = False, len(votes) // 2
    for y in range(size):
        up, down = votes[2 * y], votes[2 * y + 1]
        weight = pixels[3, y * size :]
        for x in range(size):
            weight[x] = (up[2 * x] + down[2 * x] + (up[2 * x + 1] + down[2 * x + 1])) / f32(4)
            lit |= weight[x] > 0
        for c in range(3):
            upper, lower, row = samples[c, 2 * y], samples[c, 2 * y + 1], pixels[c, y * size :]
            for x in range(size):
                left = upper[2 * x] * up[2 * x] + lower[2 * x] * down[2 * x]
                right = upper[2 * x + 1] * up[2 * x + 1] + lower[2 * x + 1] * down[2 * x + 1]
                row[x] = (left + right) / max(f32(4) * weight[x], f32(1e-6))
    return lit


@summing_step
def dot(left: np.ndarray, right: np.ndarray) -> f32:
    use_wide_registers()
    total = _ZERO
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@step
def new_planes(count: int, size: int) -> np.ndarray:
    """With room after the last, since :func:`gather` reads and writes whole registers."""
    return np.empty(count * size + 2 * LANES, f32)[: count * size].reshape(count, size)


@step
def new_state(layers: np.ndarray) -> np.ndarray:
    """Room for the widest layer's input. numba takes a second to compile an array's ``max``."""
    widest = 0
    for index in range(len(layers)):
        widest = max(widest, layers[index, 3])
    return np.empty(widest, f32)


@step
def gather(
    planes: np.ndarray, first: int, pitch: int, side: int, stride: int, window: int
) -> np.ndarray:
    """The windows at ``side`` by ``side`` places, a column each, and zeros to fill a register."""
    use_wide_registers()
    count, k = side * side, 0
    patches = new_planes(len(planes) * window * window, -(-count // LANES) * LANES)
    zeros = np.empty(LANES, f32)
    for i in range(LANES):
        zeros[i] = _ZERO
    for plane in range(len(planes)):
        for down in range(window):
            for across in range(window):
                start = plane * planes.shape[1] + first + down * pitch + across
                at = k * patches.shape[1]
                for _ in range(side):
                    x = 0
                    while x < side:
                        if stride <= 2:  # what runs past the row is overwritten by the next
                            copy_lanes(planes, start + x * stride, stride, patches, at + x)
                        else:
                            patches.flat[at + x] = planes.flat[start + x * stride]
                        x += LANES if stride <= 2 else 1
                    start, at = start + stride * pitch, at + side
                copy_lanes(zeros, 0, 1, patches, at)
                k += 1
    return patches


@step
def _attend(
    scores: np.ndarray, weight: np.ndarray, points: np.ndarray, seen: np.ndarray, found: np.ndarray
) -> None:
    """Fill ``found`` with each head's mean of ``points``, and then with its mean of ``seen``."""
    heads, inputs, width, count = len(scores), len(points), len(seen), len(weight)
    for head in range(heads):
        attention, top, total = scores[head, :count], f32(-np.inf), _ZERO
        for i in range(count):
            attention[i] += log(max(weight[i], f32(1e-12)))
        for i in range(count):
            top = max(top, attention[i])
        for i in range(count):
            attention[i] = np.exp(max(attention[i] - top, f32(-60)))  # denormals are slow
            total += attention[i]
        for c in range(inputs):
            found[inputs * head + c] = dot(attention, points[c]) / total
        for c in range(width):
            found[inputs * heads + width * head + c] = dot(attention, seen[c]) / total


@step
def dense(flat: np.ndarray, layer: np.ndarray, values: np.ndarray) -> np.ndarray:
    matrix, bias, rows, columns = layer[0], layer[1], layer[2], layer[3]
    result = np.empty(rows, f32)
    for row in range(rows):
        result[row] = flat[bias + row] + dot(values[:columns], flat[matrix + row * columns :])
    return result


@step
def update_state(flat: np.ndarray, layer: np.ndarray, state: np.ndarray) -> None:
    values = dense(flat, layer, state)
    for i in range(len(values)):
        state[i] = max(values[i], _ZERO)


@step
def pointwise(
    flat: np.ndarray, layer: np.ndarray, planes: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """A layer on each column, plus any ``offsets``; with a bias it also has a ReLU."""
    matrix, bias, rows = layer[0], layer[1], layer[2]
    result = new_planes(rows, planes.shape[1])
    starts = np.empty(rows, f32)
    for row in range(rows):
        starts[row] = flat[bias + row] if bias >= 0 else _ZERO
        starts[row] += offsets[row] if len(offsets) else _ZERO
    multiply(flat[matrix:], planes, starts, _ZERO if bias >= 0 else f32(-np.inf), result)
    return result


@step
def mean_of_planes(planes: np.ndarray, count: int, means: np.ndarray) -> None:
    for c in range(len(planes)):
        total = _ZERO
        for i in range(count):
            total += planes[c, i]
        means[c] = total / f32(count)


@step
def attention_round(
    flat: np.ndarray,
    layers: np.ndarray,
    points: np.ndarray,
    weight: np.ndarray,
    count: int,
    state: np.ndarray,
    nudge: f32,
) -> tuple[f32, f32]:
    """Update ``state`` from ``count`` points, and give the round's step in their first two planes.

    ``layers`` begins with the query, two layers on points, the attention, the state and the step.
    """
    seen = pointwise(flat, layers[1], points, dense(flat, layers[0], state))
    seen = pointwise(flat, layers[2], seen, state[:0])
    found = state[layers[0, 3] :]
    _attend(pointwise(flat, layers[3], seen, state[:0]), weight[:count], points, seen, found)
    update_state(flat, layers[4], state)
    move = dense(flat, layers[5], state)
    top, inputs = move[2], len(points)
    for head in range(3, len(move)):
        top = max(top, move[head])
    gray_u = gray_v = total = _ZERO
    for head in range(len(move) - 2):
        trust = np.exp(move[2 + head] - top)
        gray_u += trust * found[inputs * head]
        gray_v += trust * found[inputs * head + 1]
        total += trust
    return gray_u / total + nudge * move[0], gray_v / total + nudge * move[1]
