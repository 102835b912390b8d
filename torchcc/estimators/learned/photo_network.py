"""The network behind ``photo``, as a function of its weights.

Four convolutions read the scene and make a first guess. Two rounds of attention then look at single
pixels and edges as that guess would correct them, and move it. Last, a gate says how much of the
answer to use. It works on the sensor responses of ``colorimetry.tone``, in which a wrong balance is
nearly a shift of ``uv = log(r/g), log(b/g)``; ``GAIN * uv`` is called a place.
``kernels.cpu.networks.photo`` repeats this file for speed: change both.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, dropout, linear

from torchcc.colorimetry.tone import FROM_SENSOR, MIDDLE_GRAY, SHOULDER, TO_SENSOR
from torchcc.core.encoding import close_shoulder, open_shoulder
from torchcc.core.planes import any_along
from torchcc.core.sampling import Sample
from torchcc.core.spaces import SPACES
from torchcc.core.tensors import constant, no_autocast
from torchcc.estimators.learned.network import Weights, attend, dense, thumbnail
from torchcc.estimators.learned.weight_files import unpack
from torchcc.kernels.dispatch import with_kernel

SIZE = 48

GAIN = 3.0  # brings differences in uv to about 1
FLOOR = 0.003  # darker pixels and weaker edges fade to gray
PRESENT = 10.0  # a pixel shows in full from a weight of 1 / PRESENT; only attention sees the rest
NUDGE = 0.4  # the weight of a round's free step, beside its step toward gray pixels
GATE = 6.0  # the span of the logit over which the gate opens
REACH = 3 * GAIN  # the farthest place
DIMMEST = 0.002  # the least opened value of a light's channel, with green near 1

# No channel of the answer is below this share of its luminance. That hardly changes what "tone"
# does, and it bounds the gains of the other adaptations.
WEAKEST = 0.1

_MIDDLE = MIDDLE_GRAY / (1 - SHOULDER * MIDDLE_GRAY)  # once opened
_LUMINANCE = SPACES["linear"].luminance

# From the logarithms of a pixel and of its edge, to the uv of each, the pixel's level, the edge's
# contrast, and the pixel's uv again. The mean uv of the image is taken from the first two pairs.
FEATURES = (
    (GAIN, -GAIN, 0.0, 0.0, 0.0, 0.0),
    (0.0, -GAIN, GAIN, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, GAIN, -GAIN, 0.0),
    (0.0, 0.0, 0.0, 0.0, -GAIN, GAIN),
    (0.2, 0.3, 0.2, 0.0, 0.0, 0.0),
    (-0.2, -0.3, -0.2, 0.2, 0.3, 0.2),
    (GAIN / 2, -GAIN / 2, 0.0, 0.0, 0.0, 0.0),
    (0.0, -GAIN / 2, GAIN / 2, 0.0, 0.0, 0.0),
)
FEATURE_BIAS = (0.0, 0.0, 0.0, 0.0, 1.4, 0.7, 0.0, 0.0)
INPUTS = len(FEATURES) + 2  # with the pixel's largest channel and its presence
_SHIFT = ((1.0, 0.0), (0.0, 1.0)) * 2 + ((0.0, 0.0),) * (INPUTS - 4)
_RGB = ((1 / GAIN, 0.0), (0.0, 0.0), (0.0, 1 / GAIN))
_ONES = (1.0, 1.0, 1.0)

_DROPOUT = 0.15

HEADS, POINT, STATE = 4, 32, 128
CONVOLUTIONS = (("scene1", 2), ("scene2", 2), ("scene3", 1), ("scene4", 2))  # with their strides
ROUNDS = (("coarse", 0, 3), ("fine", 1, 2))  # with the first pixel that each reads, and its stride
_LAYERS = {
    "scene1": (32, INPUTS, 3, 3),
    "scene2": (48, 32, 3, 3),
    "scene3": (64, 48, 3, 3),
    "scene4": (96, 64, 3, 3),
    "state": (STATE, 96 + 2),
    "guess": (2, STATE),
    **{
        f"{name}_{part}": shape
        for name, *_ in ROUNDS
        for part, shape in {
            "query": (POINT, STATE + 2),
            "point1": (POINT, INPUTS),
            "point2": (POINT, POINT),
            "attention": (HEADS, POINT),
            "state": (STATE, STATE + 2 + HEADS * (POINT + INPUTS)),
            "step": (2 + HEADS, STATE),
        }.items()
    },
    "review": (64, STATE + 2),
    "verdict": (2, 64),
}
SHAPES = (
    _LAYERS
    | {  # a softmax would cancel the attention's bias
        f"{name}_bias": shape[:1] for name, shape in _LAYERS.items() if "attention" not in name
    }
)


class Prediction(NamedTuple):
    """``GAIN * uv (N, 2)`` after each of three stages, and two logits ``(N,)``.

    ``cast`` says that the image needs correcting, and ``close`` that the answer is within three
    degrees.
    """

    stages: list[Tensor]
    cast: Tensor
    close: Tensor

    def light(self) -> Tensor:
        """The answer ``(N, 3)`` in linear sRGB. It is exactly gray where the gate is shut."""
        share = (self.cast / GATE + 0.5).clamp(0.0, 1.0)
        return to_light(self.stages[-1] * share.unsqueeze(1))


def to_light(place: Tensor) -> Tensor:
    """The colour ``(N, 3)`` in the photograph of a middle gray whose ``GAIN * uv`` is ``place``."""
    offsets = linear(place.clamp(-REACH, REACH), constant(_RGB, place)).exp() - 1
    opened = linear(offsets, constant(FROM_SENSOR, place), constant(_ONES, place)).clamp(
        min=DIMMEST
    )
    return close_shoulder(opened * (_MIDDLE / _luminance(opened)), SHOULDER)


def _luminance(colors: Tensor) -> Tensor:
    return linear(colors, constant((_LUMINANCE,), colors))


@with_kernel(
    "networks.photo.light_from_samples",
    shapes=tuple(SHAPES.items()),
    strides=tuple(stride for _, stride in CONVOLUTIONS),
    grids=tuple((first, stride) for _, first, stride in ROUNDS),
    features=FEATURES,
    feature_bias=FEATURE_BIAS,
    colors=(*TO_SENSOR, *FROM_SENSOR, _LUMINANCE),
    numbers=(SHOULDER, FLOOR, PRESENT, NUDGE, GATE, GAIN, REACH, DIMMEST, _MIDDLE, WEAKEST),
)
def light_from_samples(flat: Tensor, samples: Sample) -> tuple[Tensor, Tensor]:
    """:func:`find_light` for packed weights, and samples of twice the thumbnail's side."""
    with no_autocast(flat):
        return find_light(unpack(flat, SHAPES), thumbnail(samples))


def find_light(weights: Weights, thumbnails: Sample) -> tuple[Tensor, Tensor]:
    """Lights ``(N, 3)`` at any scale and their confidence ``(N,)``; zeros where no pixel votes."""
    pixels, weight = thumbnails
    prediction, lit = predict(weights, pixels, weight), weight.amax((1, 2, 3)) > 0
    # A black-and-white picture must stay exactly so.
    colored = any_along((pixels[:, 1:] != pixels[:, :1]).flatten(1), 1)
    light = prediction._replace(cast=torch.where(colored, prediction.cast, -GATE)).light()
    light = torch.maximum(light, WEAKEST * _luminance(light))
    return light * lit.unsqueeze(1), prediction.close.sigmoid() * lit


def predict(
    weights: Weights, pixels: Tensor, weight: Tensor, *, training: bool = False
) -> Prediction:
    """Run the network on thumbnails in linear sRGB, with their pixels' weights.

    In ``training`` no gradient passes from one stage's answer to the one before.
    """

    def shifted(features: Tensor, place: Tensor) -> Tensor:
        shift = linear(place, constant(_SHIFT, place)).unsqueeze(1)
        return features - features[..., -1:] * shift

    with no_autocast(pixels):  # training may run the rest in bfloat16
        features = _features(pixels, weight)
    totals = features.sum((1, 2))
    place = totals[:, :2] / totals[:, -1:].clamp(min=1e-6)
    scene = shifted(features.flatten(1, 2), place).view(features.shape).permute(0, 3, 1, 2)
    for name, stride in CONVOLUTIONS:
        scene = conv2d(scene, weights[name], weights[name + "_bias"], stride).relu_()
    summary = dropout(scene.mean((2, 3)), _DROPOUT) if training else scene.mean((2, 3))
    state = dense(weights, "state", torch.cat([summary, place], 1)).relu_()
    stages = [place + dense(weights, "guess", state)]

    votes = weight[:, :, 1:, 1:].clamp(min=1e-12).log()
    for name, first, stride in ROUNDS:
        place, grid = stages[-1].detach() if training else stages[-1], slice(first, None, stride)
        state = torch.cat([state, place], 1)
        points = shifted(features[:, grid, grid].flatten(1, 2), place)
        state, gray, nudge = attend(
            weights, name, state, points, votes[:, :, grid, grid].flatten(2)
        )
        stages.append(place + gray + NUDGE * nudge)
    place = stages[-1].detach() if training else stages[-1]
    verdict = dense(
        weights, "verdict", dense(weights, "review", torch.cat([state, place], 1)).relu_()
    )
    return Prediction(stages, verdict[:, 0], verdict[:, 1])


def _features(pixels: Tensor, weight: Tensor) -> Tensor:
    """``INPUTS`` numbers ``(N, h - 1, w - 1, INPUTS)`` on each pixel and its edge."""
    opened = open_shoulder(pixels, SHOULDER)
    sensor = (constant(TO_SENSOR, pixels) @ opened.flatten(2)).view(opened.shape)
    here, presence = sensor[..., 1:, 1:], (weight[..., 1:, 1:] * PRESENT).clamp(max=1.0)
    falling, rising = here - sensor[..., :-1, :-1], sensor[..., 1:, :-1] - sensor[..., :-1, 1:]
    logs = (torch.cat([here, falling.abs() + rising.abs()], 1) + FLOOR).log()
    colors = (constant(FEATURES, pixels) @ logs.flatten(2)).unflatten(2, logs.shape[2:])
    colors = colors + constant(FEATURE_BIAS, pixels)[:, None, None]
    largest = 2 * pixels[..., 1:, 1:].amax(1, keepdim=True)
    planes = torch.cat([torch.cat([colors, largest], 1) * presence, presence], 1)
    return planes.permute(0, 2, 3, 1).contiguous()
