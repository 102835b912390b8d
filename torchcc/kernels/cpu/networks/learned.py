"""The kernel of ``estimators.learned.network.light_from_samples``."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import threads
from torchcc.kernels.cpu.jit import kernel, step, summing_step, use_wide_registers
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

_ZERO = f32(0)
_STATE_LAYER, _GUESS_LAYER, _FIRST_ROUND, _ROUND_LAYERS = 3, 4, 5, 6


def light_from_samples(
    flat: Tensor, samples: tuple[Tensor, Tensor], route: Any, **constants: Any
) -> tuple[Tensor, Tensor] | None:
    """Each image's light and confidence, from packed weights."""
    if flat.dtype != torch.float32:
        return None
    count = len(samples[0])
    lights, confidences = np.zeros((count, 3), f32), np.zeros(count, f32)
    arrays = (tensor.contiguous().numpy(force=True) for tensor in (flat, *samples))
    arguments = _arguments(route, **constants)
    threads.run(_find_lights, count, 1, *arrays, *arguments, lights, confidences)
    return torch.from_numpy(lights), torch.from_numpy(confidences)


@functools.lru_cache(64)
def _arguments(
    route: Any,
    *,
    shapes: tuple[tuple[str, tuple[int, ...]], ...],
    strides: tuple[int, ...],
    priors: tuple[tuple[float, ...], ...],
    context: tuple[tuple[float, ...], ...],
    context_bias: tuple[float, ...],
    context_limit: float,
    levels: tuple[tuple[float, ...], ...],
    gain: float,
    floor: float,
    nudge: float,
    dimmest: float,
) -> tuple[object, ...]:
    """The route and the constants as the kernel takes them."""
    into, back = np.array(route.into, f32), np.array(route.back, f32)
    dimmest = 0.0 if (back == np.eye(3)).all() else dimmest
    inputs = np.column_stack([context, context_bias, [context_limit] * 6, priors[route.prior]])
    network = (
        layer_table(dict(shapes)),
        np.array(strides),
        inputs.astype(f32),
        np.array(levels, f32),
    )
    numbers = f32(gain), f32(floor), f32(nudge)
    return into, back, dimmest, route.equalize, route.photo, *network, *numbers


@kernel
def _find_lights(
    first: int,
    stop: int,
    flat: np.ndarray,
    samples: np.ndarray,
    votes: np.ndarray,
    into: np.ndarray,
    back: np.ndarray,
    dimmest: float,
    equalize: bool,
    photo: bool,
    layers: np.ndarray,
    strides: np.ndarray,
    context: np.ndarray,
    levels: np.ndarray,
    gain: f32,
    floor: f32,
    nudge: f32,
    lights: np.ndarray,
    confidences: np.ndarray,
) -> None:
    size = samples.shape[-1] // 2
    pixels = np.empty((4, size * size), f32)  # the last plane is the weight
    for image in range(first, stop):
        if not thumbnail(samples[image], votes[image, 0], pixels):
            continue
        scale = _mean_color(pixels)
        for c in range(3):
            scale[c] = scale[c] if equalize else f32(1)
        _convert(pixels, into, scale)
        mean = _mean_color(pixels)
        features = _features(pixels, size, mean, levels, gain, floor)
        u, v, close, balanced = _predict(
            flat, layers, strides, context, gain, nudge, features, size, mean
        )
        share = 1 / (1 + math.exp(balanced)) if photo else 1.0
        red, blue, light = math.exp(u * share), math.exp(v * share), lights[image]
        for c in range(3):
            light[c] = back[c, 0] * red + back[c, 1] + back[c, 2] * blue
        least = dimmest * max(light[0], light[1], light[2])
        for c in range(3):
            light[c] = max(light[c], least) * scale[c]
        confidences[image] = 1 / (1 + math.exp(-close))


@summing_step
def _mean_color(pixels: np.ndarray) -> np.ndarray:
    mean, total = np.empty(3, f32), _ZERO
    for i in range(pixels.shape[1]):
        total += pixels[3, i]
    for c in range(3):
        mean[c] = dot(pixels[c], pixels[3]) / max(total, f32(1e-6))
    least = max(max(mean[0], mean[1], mean[2]) * f32(1e-4), f32(1e-18))
    for c in range(3):
        mean[c] = max(mean[c], least)
    return mean


@step
def _convert(pixels: np.ndarray, matrix: np.ndarray, scale: np.ndarray) -> None:
    red, green, blue = pixels[0], pixels[1], pixels[2]
    to_red = matrix[0, 0] / scale[0], matrix[0, 1] / scale[1], matrix[0, 2] / scale[2]
    to_green = matrix[1, 0] / scale[0], matrix[1, 1] / scale[1], matrix[1, 2] / scale[2]
    to_blue = matrix[2, 0] / scale[0], matrix[2, 1] / scale[1], matrix[2, 2] / scale[2]
    for i in range(pixels.shape[1]):
        r, g, b = red[i], green[i], blue[i]
        red[i] = max(to_red[0] * r + to_red[1] * g + to_red[2] * b, _ZERO)
        green[i] = max(to_green[0] * r + to_green[1] * g + to_green[2] * b, _ZERO)
        blue[i] = max(to_blue[0] * r + to_blue[1] * g + to_blue[2] * b, _ZERO)


@step
def _features(
    pixels: np.ndarray, size: int, mean: np.ndarray, levels: np.ndarray, gain: f32, floor: f32
) -> np.ndarray:
    """Eight planes of side ``size - 1``, in rows of ``size`` whose last value means nothing."""
    use_wide_registers()
    count = (size - 1) * size - 1
    planes, weight = new_planes(np.int64(8), count), pixels[3, size + 1 :]
    for c in range(3):
        corner, above, left, here = (
            pixels[c],
            pixels[c, 1:],
            pixels[c, size:],
            pixels[c, size + 1 :],
        )
        color, edge, scale = planes[c], planes[3 + c], f32(1) / mean[c]
        for i in range(count):
            color[i] = log(here[i] * scale + floor)
            edge[i] = log((abs(here[i] - corner[i]) + abs(left[i] - above[i])) * scale + floor)
    green, scale = pixels[1, size + 1 :], f32(1) / mean[1]
    for i in range(count):
        planes[6, i] = np.sqrt(green[i] * scale + floor) * weight[i]
        planes[7, i] = weight[i]
    of_pixel, of_edge = (
        (levels[0, 0], levels[0, 1], levels[0, 2]),
        (levels[1, 3], levels[1, 4], levels[1, 5]),
    )
    for i in range(count):
        r, g, b, w = planes[0, i], planes[1, i], planes[2, i], planes[7, i]
        er, eg, eb = planes[3, i], planes[4, i], planes[5, i]
        planes[0, i], planes[1, i] = gain * (r - g) * w, gain * (b - g) * w
        planes[2, i], planes[3, i] = gain * (er - eg) * w, gain * (eb - eg) * w
        planes[4, i] = (of_pixel[0] * r + of_pixel[1] * g + of_pixel[2] * b) * w
        planes[5, i] = (of_edge[0] * er + of_edge[1] * eg + of_edge[2] * eb) * w
    return planes


@step
def _predict(
    flat: np.ndarray,
    layers: np.ndarray,
    strides: np.ndarray,
    context: np.ndarray,
    gain: f32,
    nudge: f32,
    features: np.ndarray,
    size: int,
    mean: np.ndarray,
) -> tuple[f32, f32, f32, f32]:
    """u, v and the two logits."""
    origin_u, origin_v = np.log(mean[0] / mean[1]), np.log(mean[2] / mean[1])
    # The input of the next dense layer: the state, six of context, and what attention found.
    state, width = new_state(layers), layers[_STATE_LAYER, 2]

    scene, side, pitch = features, size - 1, size
    for index in range(3):
        side = (side - 1) // 2
        patches = gather(scene, np.int64(0), pitch, side, np.int64(2), np.int64(3))
        scene, pitch = pointwise(flat, layers[index], patches, state[:0]), side
    mean_of_planes(scene, side * side, state)
    _set_context(state[len(scene) :], origin_u, origin_v, context)
    update_state(flat, layers[_STATE_LAYER], state)
    guess = dense(flat, layers[_GUESS_LAYER], state)
    u, v = origin_u + guess[0] / gain, origin_v + guess[1] / gain

    for index in range(len(strides)):
        own, stride = layers[_FIRST_ROUND + index * _ROUND_LAYERS :], strides[index]
        side = (size - 2) // stride + 1
        points = gather(features, np.int64(0), size, side, stride, np.int64(1))
        for c in range(4):
            shift, row = gain * (v - origin_v if c % 2 else u - origin_u), points[c]
            for i in range(len(row)):
                row[i] -= shift
        _set_context(state[width:], u, v, context)
        step_u, step_v = attention_round(flat, own, points, points[7], side * side, state, nudge)
        u, v = u + step_u / gain, v + step_v / gain
    verdict = dense(flat, layers[-1], state)
    return u, v, verdict[0], verdict[1]


@step
def _set_context(inputs: np.ndarray, u: f32, v: f32, context: np.ndarray) -> None:
    for i in range(6):
        of_u, of_v, bias = context[i, 0], context[i, 1], context[i, 2]
        limit, prior = context[i, 3], context[i, 4]
        inputs[i] = min(max(of_u * u + of_v * v + bias, -limit), limit) * prior
