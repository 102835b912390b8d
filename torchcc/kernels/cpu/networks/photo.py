"""The kernel of ``estimators.learned.photo_network.light_from_samples``."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import threads
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp
from torchcc.kernels.cpu.jit import kernel, step, use_wide_registers
from torchcc.kernels.cpu.networks.arithmetic import log
from torchcc.kernels.cpu.networks.layers import (
    attention_round,
    dense,
    dot,
    gather,
    layer_table,
    mean_of_planes,
    new_planes,
    new_state,
    pointwise,
    thumbnail,
    update_state,
)

_ROUND_LAYERS = 6


def light_from_samples(
    flat: Tensor, samples: tuple[Tensor, Tensor], **constants: Any
) -> tuple[Tensor, Tensor] | None:
    """Each image's light and confidence, from packed weights."""
    if flat.dtype != torch.float32:
        return None
    count = len(samples[0])
    lights, confidences = np.zeros((count, 3), f32), np.zeros(count, f32)
    arrays = (tensor.contiguous().numpy(force=True) for tensor in (flat, *samples))
    threads.run(_find_lights, count, 1, *arrays, *_arguments(**constants), lights, confidences)
    return torch.from_numpy(lights), torch.from_numpy(confidences)


@functools.lru_cache(1)
def _arguments(
    *,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
    strides: tuple[int, ...],
    grids: tuple[tuple[int, int], ...],
    features: tuple[tuple[float, ...], ...],
    feature_bias: tuple[float, ...],
    colors: tuple[tuple[float, ...], ...],
    numbers: tuple[float, ...],
) -> tuple[object, ...]:
    """``colors`` has the rows to the sensor, from it, and to luminance."""
    network = layer_table(dict(shapes)), np.array(strides), np.array(grids)
    affine = np.column_stack([features, feature_bias]).astype(f32)
    return *network, affine, np.array(colors, f32), *map(f32, numbers)


@kernel
def _find_lights(
    first: int,
    stop: int,
    flat: np.ndarray,
    samples: np.ndarray,
    votes: np.ndarray,
    layers: np.ndarray,
    strides: np.ndarray,
    grids: np.ndarray,
    affine: np.ndarray,
    colors: np.ndarray,
    shoulder: f32,
    floor: f32,
    present: f32,
    nudge: f32,
    gate: f32,
    gain: f32,
    reach: f32,
    dimmest: f32,
    middle: f32,
    weakest: f32,
    lights: np.ndarray,
    confidences: np.ndarray,
) -> None:
    size = samples.shape[-1] // 2
    pixels = np.empty((4, size * size), f32)  # the last plane is the weight
    for image in range(first, stop):
        if not thumbnail(samples[image], votes[image, 0], pixels):
            continue
        features = _features(pixels, size, affine, colors, shoulder, floor, present)
        u, v, cast, close = _predict(flat, layers, strides, grids, nudge, features, size)
        share = clamp(cast / gate + f32(0.5), ZERO, ONE) if _has_color(pixels) else ZERO
        red = math.exp(clamp(u * share, -reach, reach) / gain) - 1
        blue = math.exp(clamp(v * share, -reach, reach) / gain) - 1
        light = lights[image]
        for c in range(3):
            light[c] = max(1 + colors[3 + c, 0] * red + colors[3 + c, 2] * blue, dimmest)
        scale = middle / dot(light, colors[6])
        for c in range(3):
            opened = light[c] * scale
            light[c] = opened / (1 + shoulder * min(opened, 1 / (1 - shoulder)))
        least = weakest * dot(light, colors[6])
        for c in range(3):
            light[c] = max(light[c], least)
        confidences[image] = 1 / (1 + math.exp(-close))


@step
def _has_color(pixels: np.ndarray) -> bool:
    found = False
    for i in range(pixels.shape[1]):
        found |= (pixels[0, i] != pixels[1, i]) | (pixels[0, i] != pixels[2, i])
    return found


@step
def _features(
    pixels: np.ndarray,
    size: int,
    affine: np.ndarray,
    colors: np.ndarray,
    shoulder: f32,
    floor: f32,
    present: f32,
) -> np.ndarray:
    """The network's inputs and then the weight, as planes of side ``size - 1``.

    Each row has one more value, of weight 0.
    """
    use_wide_registers()
    count, inputs = (size - 1) * size - 1, len(affine) + 2
    opened, sensor = np.empty((3, size * size), f32), np.empty(size * size, f32)
    logs, planes = np.empty((6, count), f32), new_planes(inputs + 1, count)
    for c in range(3):
        source, target = pixels[c], opened[c]
        for i in range(size * size):
            target[i] = source[i] / (ONE - shoulder * min(source[i], ONE))
    red, green, blue = opened[0], opened[1], opened[2]
    above, left, here = sensor[1:], sensor[size:], sensor[size + 1 :]
    for c in range(3):
        of_red, of_green, of_blue = colors[c, 0], colors[c, 1], colors[c, 2]
        for i in range(size * size):
            sensor[i] = of_red * red[i] + of_green * green[i] + of_blue * blue[i]
        color, edge = logs[c], logs[3 + c]
        for i in range(count):
            color[i] = log(here[i] + floor)
            edge[i] = log(abs(here[i] - sensor[i]) + abs(left[i] - above[i]) + floor)

    largest, presence, weight = planes[inputs - 2], planes[inputs - 1], planes[inputs]
    red, green, blue = pixels[0, size + 1 :], pixels[1, size + 1 :], pixels[2, size + 1 :]
    given = pixels[3, size + 1 :]
    for i in range(count):
        weight[i] = given[i]
    for i in range(size - 1, count, size):
        weight[i] = ZERO
    for i in range(count):
        presence[i] = min(weight[i] * present, ONE)
        largest[i] = f32(2) * max(red[i], max(green[i], blue[i])) * presence[i]
    for k in range(len(affine)):
        plane, a = planes[k], affine[k]
        w0, w1, w2, w3, w4, w5, bias = a[0], a[1], a[2], a[3], a[4], a[5], a[6]
        for i in range(count):
            of_pixel = w0 * logs[0, i] + w1 * logs[1, i] + w2 * logs[2, i]
            of_edge = w3 * logs[3, i] + w4 * logs[4, i] + w5 * logs[5, i]
            plane[i] = (of_pixel + of_edge + bias) * presence[i]
    return planes


@step
def _shift(planes: np.ndarray, presence: np.ndarray, u: f32, v: f32) -> None:
    """Take a light from the uv of pixels and of edges, which are the first four planes."""
    for c in range(4):
        shift, plane = v if c % 2 else u, planes[c]
        for i in range(len(plane)):
            plane[i] -= shift * presence[i]


@step
def _predict(
    flat: np.ndarray,
    layers: np.ndarray,
    strides: np.ndarray,
    grids: np.ndarray,
    nudge: f32,
    features: np.ndarray,
    size: int,
) -> tuple[f32, f32, f32, f32]:
    """The last stage's place, and the two logits."""
    inputs, ones = len(features) - 1, np.empty(features.shape[1], f32)
    for i in range(len(ones)):
        ones[i] = ONE
    total = max(dot(features[inputs - 1], ones), f32(1e-6))
    mean_u, mean_v = dot(features[0], ones) / total, dot(features[1], ones) / total
    _shift(features, features[inputs - 1], mean_u, mean_v)
    # The input of the next dense layer: the state, the place, and what attention found.
    state, dense_layers = new_state(layers), layers[len(strides) :]

    scene, side, pitch = features[:inputs], size - 1, size
    for index in range(len(strides)):
        side = (side - 3) // strides[index] + 1
        patches = gather(scene, np.int64(0), pitch, side, strides[index], np.int64(3))
        scene, pitch = pointwise(flat, layers[index], patches, state[:0]), side
    mean_of_planes(scene, side * side, state)
    state[len(scene)], state[len(scene) + 1] = mean_u, mean_v
    update_state(flat, dense_layers[0], state)
    guess, width = dense(flat, dense_layers[1], state), dense_layers[0, 2]
    u, v = mean_u + guess[0], mean_v + guess[1]

    for index in range(len(grids)):
        first, stride = grids[index, 0], grids[index, 1]
        side = (size - 2 - first) // stride + 1
        points = gather(features, first * (size + 1), size, side, stride, np.int64(1))
        _shift(points, points[inputs - 1], u - mean_u, v - mean_v)
        state[width], state[width + 1] = u, v
        own = dense_layers[2 + index * _ROUND_LAYERS :]
        step_u, step_v = attention_round(
            flat, own, points[:inputs], points[inputs], side * side, state, nudge
        )
        u, v = u + step_u, v + step_v
    state[width], state[width + 1] = u, v
    update_state(flat, layers[-2], state)
    verdict = dense(flat, layers[-1], state)
    return u, v, verdict[0], verdict[1]
