"""``estimators.learned.photo_network`` in six launches: features, four convolutions, and the rest.

A point has 16 numbers: the network's inputs, the last of which is its presence, and then its vote.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchcc.kernels.gpu import launch
from torchcc.kernels.gpu.blocks import INFINITY, Value, clamp
from torchcc.kernels.gpu.forward import close_shoulder, highest, load_color, mix, open_shoulder

_INPUTS, _WIDE, _POINTS = tl.constexpr(10), tl.constexpr(16), tl.constexpr(32)
_HEADS, _POINT, _STATE = tl.constexpr(4), tl.constexpr(32), tl.constexpr(128)
_ROUND = ("query", "point1", "point2", "attention", "state", "step")


def light_from_samples(
    flat: Tensor,
    samples: tuple[Tensor, Tensor],
    *,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
    strides: tuple[int, ...],
    grids: tuple[tuple[int, int], ...],
    features: Any,
    feature_bias: Any,
    colors: Any,
    numbers: tuple[float, ...],
) -> tuple[Tensor, Tensor] | None:
    """Each image's light and confidence."""
    count, side, sizes = len(samples[0]), samples[0].shape[-1] // 2 - 1, dict(shapes)
    starts = [0, *itertools.accumulate(map(math.prod, sizes.values()))]
    if samples[0].dtype != torch.float32 or not count or flat.shape != (starts[-1],):
        return None
    start, flat = dict(zip(sizes, starts, strict=False)), flat.contiguous()

    def at(*names: str) -> tuple[int, ...]:
        return tuple(start.get(name + part, 0) for name in names for part in ("", "_bias"))

    tables = launch.on_device(flat.device, colors, features, feature_bias)
    points, found = flat.new_empty(count, side, side, _WIDE.value), flat.new_empty(count, 4)
    pixels, weight = (x.contiguous() for x in samples)
    launch.run(_features, count, pixels, weight, points, found, side, *tables, numbers, num_warps=8)
    scene = points
    for number, stride in enumerate(strides, 1):
        (outputs, inputs, *_), (_, before, _, apart) = sizes[f"scene{number}"], scene.shape
        after = (before - 3) // stride + 1
        result = flat.new_empty(count, after, after, outputs)
        widths: Any = {"IN": inputs, "OUT": outputs, "APART": apart}
        widths |= {"INS": triton.next_power_of_2(inputs), "OUTS": triton.next_power_of_2(outputs)}
        given: Any = scene, result, found, flat, *at(f"scene{number}"), before, after, stride
        launch.run(_convolve, count * triton.cdiv(after**2, _POINTS.value), *given, **widths)
        scene = result
    light, confidence = flat.new_empty(count, 3), flat.new_empty(count)
    rounds = [at(*(f"{name}_{part}" for part in _ROUND)) for name in ("coarse", "fine")]
    given = scene, points, found, flat, light, confidence, side, tables[0], numbers, grids, *rounds
    constants: Any = {"CELLS": after**2, "SCENE": outputs, "num_warps": 16}
    launch.run(_decide, count, *given, at("state", "guess", "review", "verdict"), **constants)
    return light, confidence


@triton.jit
def _thumbnail(pixels: Value, weights: Value, y: Value, x: Value, side: Value) -> Value:
    """The mean of four samples, and their weight."""
    red = tl.zeros(y.shape, tl.float32)
    green, blue, total = red, red, red
    for corner in tl.static_range(4):
        at = (2 * y + corner // 2) * 2 * side + 2 * x + corner % 2
        weight, color = tl.load(weights + at), load_color(pixels + at, 4 * side * side, y >= 0)
        red, green, blue = (
            red + weight * color[0],
            green + weight * color[1],
            blue + weight * color[2],
        )
        total += weight
    scale = tl.maximum(total, 1e-6)
    return red / scale, green / scale, blue / scale, total / 4


@launch.kernel
def _features(
    pixels: Value,
    weights: Value,
    points: Value,
    found: Value,
    side: Value,
    colors: Value,
    features: Value,
    bias: Value,
    numbers: Value,
) -> None:
    """``found`` gets the mean place, and whether any pixel votes, and has a colour."""
    b, whole = tl.program_id(0).to(tl.int64), side + 1
    pixels, weights = pixels + b * 12 * whole * whole, weights + b * 4 * whole * whole
    u = tl.zeros((256,), tl.float32)
    v, total, lit, colored, start = u, u, u, u, 0 * side
    while start < whole * whole:
        index = start + tl.arange(0, 256)
        y, x = tl.minimum(index // whole, side), index % whole
        real, up, left = (index < whole * whole) & (y > 0) & (x > 0), y - (y > 0), x - (x > 0)
        own = _thumbnail(pixels, weights, y, x, whole)
        lit += own[3]
        colored += (own[1] != own[0]) | (own[2] != own[0])
        here = mix(open_shoulder(own, numbers[0]), colors, 3, 1)
        far = mix(
            open_shoulder(_thumbnail(pixels, weights, up, left, whole), numbers[0]), colors, 3, 1
        )
        beside = mix(
            open_shoulder(_thumbnail(pixels, weights, y, left, whole), numbers[0]), colors, 3, 1
        )
        above = mix(
            open_shoulder(_thumbnail(pixels, weights, up, x, whole), numbers[0]), colors, 3, 1
        )
        presence = tl.where(real, tl.minimum(own[3] * numbers[2], 1.0), 0.0)
        column = tl.arange(0, _WIDE)[None, :]
        point = tl.zeros((256, _WIDE), tl.float32) + tl.load(bias + column, column < 8, other=0.0)
        for c in tl.static_range(3):
            edge = tl.abs(here[c] - far[c]) + tl.abs(beside[c] - above[c])
            of_pixel = tl.load(features + 6 * column + c, column < 8, other=0.0)
            of_edge = tl.load(features + 6 * column + 3 + c, column < 8, other=0.0)
            point += tl.log(here[c] + numbers[1])[:, None] * of_pixel
            point += tl.log(edge + numbers[1])[:, None] * of_edge
        point = tl.where(column == 8, 2 * highest(own)[:, None], tl.where(column == 9, 1.0, point))
        point *= presence[:, None]
        u += tl.sum(tl.where(column == 0, point, 0.0), 1)
        v += tl.sum(tl.where(column == 1, point, 0.0), 1)
        total += presence
        point = tl.where(column == _INPUTS, tl.log(tl.maximum(own[3], 1e-12))[:, None], point)
        there = points + ((b * side + up) * side + left)[:, None] * _WIDE + column
        tl.store(there, point, real[:, None])
        start += 256
    tl.store(found + 4 * b, tl.sum(u) / tl.maximum(tl.sum(total), 1e-6))
    tl.store(found + 4 * b + 1, tl.sum(v) / tl.maximum(tl.sum(total), 1e-6))
    tl.store(found + 4 * b + 2, tl.where(tl.sum(lit) > 0, 1.0, 0.0))
    tl.store(found + 4 * b + 3, tl.where(tl.sum(colored) > 0, 1.0, 0.0))


@triton.jit
def _shifted(at: Value, real: Value, u: Value, v: Value) -> Value:
    """The inputs of the points ``at (P, 1)``, as they are under the light at a place."""
    column = tl.arange(0, _WIDE)[None, :]
    shift = tl.where(column < 4, tl.where(column % 2 == 0, u, v), 0.0)
    point = tl.load(at + column, real & (column < _INPUTS), other=0.0)
    return point - tl.load(at + _INPUTS - 1, real, other=0.0) * shift


@launch.kernel
def _convolve(
    scene: Value,
    result: Value,
    found: Value,
    flat: Value,
    weights: Value,
    bias: Value,
    before: Value,
    after: Value,
    stride: Value,
    IN: tl.constexpr,
    OUT: tl.constexpr,
    APART: tl.constexpr,
    INS: tl.constexpr,
    OUTS: tl.constexpr,
) -> None:
    """Three by three, and rectified. ``INS`` and ``OUTS`` are the next powers of two."""
    each = (after * after + _POINTS - 1) // _POINTS
    b = (tl.program_id(0) // each).to(tl.int64)
    index = (tl.program_id(0) % each * _POINTS + tl.arange(0, _POINTS))[:, None]
    real, inputs, outputs = index < after * after, tl.arange(0, INS), tl.arange(0, OUTS)[None, :]
    corner = (b * before + index // after * stride) * before + index % after * stride
    total = tl.zeros((_POINTS, OUTS), tl.float32) + tl.load(flat + bias + outputs, outputs < OUT)
    for tap in range(9):
        at = scene + (corner + tap // 3 * before + tap % 3) * APART
        if IN == _INPUTS:
            values = _shifted(at, real, tl.load(found + 4 * b), tl.load(found + 4 * b + 1))
        else:
            values = tl.load(at + inputs[None, :], real & (inputs[None, :] < IN), other=0.0)
        place = flat + weights + (outputs * IN + inputs[:, None]) * 9 + tap
        matrix = tl.load(place, (outputs < OUT) & (inputs[:, None] < IN), other=0.0)
        total += tl.dot(values, matrix, input_precision="ieee")
    there = result + (b * after * after + index) * OUT + outputs
    tl.store(there, tl.maximum(total, 0.0), real & (outputs < OUT))


@triton.jit
def _product(at: Value, apart: Value, rows: Value, x: Value, used: Value, R: tl.constexpr) -> Value:
    """``(R,)``: a matrix of so many ``rows`` times the first ``used`` of ``x``."""
    row, column = tl.arange(0, R)[:, None], tl.arange(0, x.shape[0])[None, :]
    matrix = tl.load(at + row * apart + column, (row < rows) & (column < used), other=0.0)
    return tl.sum(matrix * x[None, :], 1)


@triton.jit
def _dense(
    at: Value, bias: Value, apart: Value, x: Value, used: Value, place: Value, R: tl.constexpr
) -> Value:
    """A layer whose inputs begin with ``x`` and a place."""
    row = tl.arange(0, R)
    u, v = tl.load(at + row * apart + used), tl.load(at + row * apart + used + 1)
    return _product(at, apart, R, x, used, R) + u * place[0] + v * place[1] + tl.load(bias + row)


@triton.jit
def _small(at: Value, bias: Value, rows: Value, x: Value) -> Value:
    """A layer with at most 16 outputs."""
    row = tl.arange(0, _WIDE)
    total = _product(at, x.shape[0], rows, x, x.shape[0], _WIDE)
    return total + tl.load(bias + row, row < rows, other=0.0)


@triton.jit
def _pick(values: Value, index: Value) -> Value:
    return tl.sum(tl.where(tl.arange(0, _WIDE) == index, values, 0.0))


@triton.jit
def _attend(
    points: Value, side: Value, grid: Value, flat: Value, at: Value, state: Value, place: Value
) -> Value:
    """As ``attention.attend``, with a softmax that goes through the points once."""
    wide, inner = tl.arange(0, _WIDE), tl.arange(0, _POINT)
    query = _dense(flat + at[0], flat + at[1], _STATE + 2, state, _STATE, place, _POINT)
    query += tl.load(flat + at[3] + inner)
    first = flat + at[2] + inner[None, :] * _INPUTS + wide[:, None]
    first = tl.load(first, wide[:, None] < _INPUTS, other=0.0)
    second = tl.load(flat + at[4] + inner[None, :] * _POINT + inner[:, None])
    heads = flat + at[6] + wide[None, :] * _POINT + inner[:, None]
    heads = tl.load(heads, wide[None, :] < _HEADS, other=0.0)
    top, total = tl.full((_WIDE,), -INFINITY, tl.float32), tl.zeros((_WIDE,), tl.float32)
    chosen, summary = tl.zeros((_WIDE, _WIDE), tl.float32), tl.zeros((_WIDE, _POINT), tl.float32)
    count, start = (side - grid[0] + grid[1] - 1) // grid[1], 0 * side
    while start < count * count:
        index = (start + tl.arange(0, 64))[:, None]
        y, x = grid[0] + index // count * grid[1], grid[0] + index % count * grid[1]
        there, real = points + (y * side + x) * _WIDE, index < count * count
        values = _shifted(there, real, place[0], place[1])
        seen = tl.maximum(tl.dot(values, first, input_precision="ieee") + query[None, :], 0.0)
        seen = tl.dot(seen, second, input_precision="ieee") + tl.load(flat + at[5] + inner)[None, :]
        seen = tl.maximum(seen, 0.0)
        scores = tl.dot(seen, heads, input_precision="ieee")
        scores = tl.where(real, scores + tl.load(there + _INPUTS, real, other=0.0), -INFINITY)
        higher = tl.maximum(top, tl.max(scores, 0))
        odds, kept = tl.trans(tl.exp(scores - higher[None, :])), tl.exp(top - higher)
        chosen = chosen * kept[:, None] + tl.dot(odds, values, input_precision="ieee")
        summary = summary * kept[:, None] + tl.dot(odds, seen, input_precision="ieee")
        top, total, start = higher, total * kept + tl.sum(odds, 1), start + 64
    chosen, summary = chosen / total[:, None], summary / total[:, None]
    apart, rest = _STATE + 2 + _HEADS * (_INPUTS + _POINT), flat + at[8] + _STATE + 2
    state = _dense(flat + at[8], flat + at[9], apart, state, _STATE, place, _STATE)
    for head in range(_HEADS):
        own = tl.sum(tl.where(wide[:, None] == head, chosen, 0.0), 0)
        state += _product(rest + head * _INPUTS, apart, _STATE, own, _INPUTS, _STATE)
        more = tl.sum(tl.where(wide[:, None] == head, summary, 0.0), 0)
        state += _product(
            rest + _HEADS * _INPUTS + head * _POINT, apart, _STATE, more, _POINT, _STATE
        )
    state = tl.maximum(state, 0.0)
    trust = _small(flat + at[10] + 2 * _STATE, flat + at[11] + 2, _HEADS, state)
    trust = tl.where(wide < _HEADS, trust, -INFINITY)
    trust = tl.exp(trust - tl.max(trust))
    gray = tl.sum(chosen * trust[:, None], 0) / tl.sum(trust)
    return state, gray, _small(flat + at[10], flat + at[11], 2, state)


@launch.kernel
def _decide(
    scene: Value,
    points: Value,
    found: Value,
    flat: Value,
    light: Value,
    confidence: Value,
    side: Value,
    colors: Value,
    numbers: Value,
    grids: Value,
    coarse: Value,
    fine: Value,
    at: Value,
    CELLS: tl.constexpr,
    SCENE: tl.constexpr,
) -> None:
    shoulder, _, _, nudge, gate, gain, reach, dimmest, middle, weakest = numbers
    b, channel = tl.program_id(0).to(tl.int64), tl.arange(0, _STATE)[None, :]
    points, found = points + b * side * side * _WIDE, found + 4 * b
    cells = scene + (b * CELLS + tl.arange(0, CELLS)[:, None]) * SCENE + channel
    summary = tl.sum(tl.load(cells, channel < SCENE, other=0.0), 0) / CELLS
    u, v = tl.load(found), tl.load(found + 1)
    state = _dense(flat + at[0], flat + at[1], SCENE + 2, summary, SCENE, (u, v), _STATE)
    state = tl.maximum(state, 0.0)
    step = _small(flat + at[2], flat + at[3], 2, state)
    u, v = u + _pick(step, 0), v + _pick(step, 1)
    state, gray, step = _attend(points, side, grids[0], flat, coarse, state, (u, v))
    u, v = u + _pick(gray + nudge * step, 0), v + _pick(gray + nudge * step, 1)
    state, gray, step = _attend(points, side, grids[1], flat, fine, state, (u, v))
    u, v = u + _pick(gray + nudge * step, 0), v + _pick(gray + nudge * step, 1)
    review = _dense(flat + at[4], flat + at[5], _STATE + 2, state, _STATE, (u, v), 64)
    verdict = _small(flat + at[6], flat + at[7], 2, tl.maximum(review, 0.0))

    share = clamp(_pick(verdict, 0) / gate + 0.5, 0.0, 1.0) * tl.load(found + 3)
    u, v = clamp(u * share, -reach, reach), clamp(v * share, -reach, reach)
    x = mix((tl.exp(u / gain) - 1, 0 * u, tl.exp(v / gain) - 1), colors + 9, 3, 1)
    x = tl.maximum(x[0] + 1, dimmest), tl.maximum(x[1] + 1, dimmest), tl.maximum(x[2] + 1, dimmest)
    scale = middle / _luminance(x, colors)
    x = close_shoulder((x[0] * scale, x[1] * scale, x[2] * scale), shoulder)
    least, lit = weakest * _luminance(x, colors), tl.load(found + 2)
    for c in tl.static_range(3):
        tl.store(light + 3 * b + c, tl.maximum(x[c], least) * lit)
    tl.store(confidence + b, lit / (1 + tl.exp(-_pick(verdict, 1))))


@triton.jit
def _luminance(x: Value, colors: Value) -> Value:
    return x[0] * tl.load(colors + 18) + x[1] * tl.load(colors + 19) + x[2] * tl.load(colors + 20)
