"""The network behind ``learned``, as a function of its weights.

Three convolutions make a first guess from the whole scene. Two rounds of attention then look at
single pixels and edges as that guess would correct them, and move it. Lights are handled as
``uv = log(r/g), log(b/g)``. ``kernels.cpu.networks.learned`` is its fast twin: change both.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, linear

from torchcc.core.algebra import matvec
from torchcc.core.pixels import mix
from torchcc.core.sampling import Sample, sample
from torchcc.core.spaces import D65, IDENTITY, ColorSpace, Matrix, Space
from torchcc.core.tensors import constant, no_autocast
from torchcc.estimators.learned.weight_files import unpack
from torchcc.kernels.dispatch import with_kernel


def dense(weights: Mapping[str, Tensor], name: str, values: Tensor) -> Tensor:
    """The linear layer of that name."""
    return linear(values, weights[name], weights[name + "_bias"])


def attend(
    weights: Mapping[str, Tensor], name: str, state: Tensor, points: Tensor, votes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Let each head choose among the points, and update the state with what they found.

    Args:
        weights: The network's.
        name: The round's, with which the names of its weights begin.
        state: ``(N, S)``, with the present answer.
        points: ``(N, P, C)``. Their first two numbers are their colour under that answer.
        votes: ``(N, 1, P)``, the logarithms of their weights.

    Returns:
        The new state; and as ``(N, 2)``, the colour of the points that seem gray, and a free step.
    """
    seen = dense(weights, name + "_point1", points)
    seen = seen + dense(weights, name + "_query", state).unsqueeze(1)
    seen = dense(weights, name + "_point2", seen.relu_()).relu_()
    attention = (linear(seen, weights[name + "_attention"]).transpose(1, 2) + votes).softmax(2)
    found = attention @ points
    state = torch.cat([state, found.flatten(1), (attention @ seen).flatten(1)], 1)
    state = dense(weights, name + "_state", state).relu_()
    step = dense(weights, name + "_step", state)
    return state, (found[..., :2] * step[:, 2:].softmax(1).unsqueeze(2)).sum(1), step[:, :2]


Weights: TypeAlias = Mapping[str, Tensor]

SIZE = 64

# The sensor in whose values the network sees every image of known primaries. It lies between the
# Canon EOS 550D and 5DS, and is scaled so that D65 is 1, 1, 1.
_SENSOR = np.array([[0.66, -0.094, -0.083], [-0.449, 1.22, 0.259], [-0.083, 0.187, 0.582]])
REFERENCE = ColorSpace.from_camera(_SENSOR / (_SENSOR @ D65)[:, None])

# What the network is told of the light's absolute colour: nothing, its place among the values of
# some unknown sensor, or its place in REFERENCE. Each row opens some of the six context inputs.
NO_PRIOR, SENSOR_PRIOR, REFERENCE_PRIOR = range(3)
PRIORS = ((0.0,) * 6, (1.0,) * 3 + (0.0,) * 3, (0.0,) * 3 + (1.0,) * 3)
CONTEXT = ((0.8, -1.2), (3.3, 2.3), (0.0, 0.0), (0.8, -1.2), (5.0, 3.5), (0.0, 0.0))
CONTEXT_BIAS = (-0.2, 3.2, 1.0, -0.5, 0.0, 1.0)  # each three: along the locus, across it, a flag
CONTEXT_LIMIT = 3.0

_UV = ((1.0, -1.0, 0.0), (0.0, -1.0, 1.0))
_RGB = ((1.0, 0.0), (0.0, 0.0), (0.0, 1.0))
GAIN = 4.0  # brings differences in uv to about 1
FLOOR = 0.02  # of the mean; darker pixels and weaker edges fade to gray
NUDGE = 0.4  # the weight of a round's free step, beside its step toward gray pixels
LEVELS = ((0.2, 0.3, 0.2, 0.0, 0.0, 0.0), (0.0, 0.0, 0.0, 0.2, 0.2, 0.2))
_FEATURES = (  # from log pixel and log edge, to the uv of each and the level of each
    (GAIN, -GAIN, 0.0, 0.0, 0.0, 0.0),
    (0.0, -GAIN, GAIN, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, GAIN, -GAIN, 0.0),
    (0.0, 0.0, 0.0, 0.0, -GAIN, GAIN),
    *LEVELS,
)
_SHIFT = ((GAIN, 0.0), (0.0, GAIN)) * 2 + ((0.0, 0.0),) * 4

HEADS, POINT, STATE = 4, 32, 64
ROUNDS = (("coarse", 3), ("fine", 2))  # each with the stride of the pixels it reads
_LAYERS = {
    "scene1": (16, 8, 3, 3),
    "scene2": (32, 16, 3, 3),
    "scene3": (64, 32, 3, 3),
    "state": (STATE, 64 + 6),
    "guess": (2, STATE),
    **{
        f"{name}_{part}": shape
        for name, _ in ROUNDS
        for part, shape in {
            "query": (POINT, STATE + 6),
            "point1": (POINT, 8),
            "point2": (POINT, POINT),
            "attention": (HEADS, POINT),
            "state": (STATE, STATE + 6 + HEADS * (POINT + 8)),
            "step": (2 + HEADS, STATE),
        }.items()
    },
    "verdict": (2, STATE),
}
SHAPES = (
    _LAYERS
    | {  # a softmax would cancel the attention's bias
        f"{name}_bias": shape[:1] for name, shape in _LAYERS.items() if "attention" not in name
    }
)

# A file also says what its weights know: linear images with or without a matrix, those of one
# sensor that had no matrix, or finished photographs.
FOR_LINEAR, FOR_ONE_SENSOR, FOR_PHOTOS = range(3)
FILE_SHAPES = SHAPES | {"trained_for": (1,)}

DIMMEST = 0.01  # a converted light's weakest channel, against its strongest


class Route(NamedTuple):
    """How the images of a space go through the network.

    Attributes:
        into: The matrix to the values that the network sees.
        back: Its inverse.
        equalize: Whether to divide by the mean first, so that the matrix commutes with gains.
        prior: The row of ``PRIORS``.
        photo: Whether to leave alone what looks balanced.
    """

    into: Matrix
    back: Matrix
    equalize: bool
    prior: int
    photo: bool


class Prediction(NamedTuple):
    """The ``uv (N, 2)`` after each of three stages, and two logits ``(N,)``.

    ``close`` says that the answer is within three degrees. ``balanced`` says that the image needs
    no correction; only the weights for photographs are trained to give it.
    """

    stages: list[Tensor]
    close: Tensor
    balanced: Tensor

    def light(self, photo: bool) -> Tensor:
        """The answer ``(N, 3)``, with green at 1."""
        uv = self.stages[-1]
        return to_light(uv * (-self.balanced).sigmoid().unsqueeze(1) if photo else uv)


def to_light(uv: Tensor) -> Tensor:
    """The colour ``(N, 3)`` with this ``uv`` and green at 1."""
    return linear(uv, constant(_RGB, uv)).exp()


def network_samples(
    image: Tensor, space: Space, mask: Tensor | None, clip_level: float | None
) -> Sample:
    """Four samples of each image for each pixel of its thumbnail, in a batch of one dimension."""
    pixels, weight = sample(image, space, mask, 2 * SIZE, clip_level, stretch=True)
    return Sample(pixels.reshape(-1, *pixels.shape[-3:]), weight.reshape(-1, *weight.shape[-3:]))


def thumbnail(samples: Sample) -> Sample:
    """Linear pixels ``(N, 3, 64, 64)``, black where none votes, and weights ``(N, 1, 64, 64)``."""
    total = _halve(samples.weight)
    return Sample(_halve(samples.pixels * samples.weight) / total.clamp(min=1e-6), total / 4)


def _halve(planes: Tensor) -> Tensor:
    # Sums of slices take a third of the time of avg_pool2d.
    rows = planes[..., ::2, :] + planes[..., 1::2, :]
    return rows[..., ::2] + rows[..., 1::2]


def mean_color(pixels: Tensor, weight: Tensor) -> Tensor:
    """The weighted mean ``(N, 3, 1, 1)``, with every channel kept above zero."""
    total = weight.sum((2, 3), keepdim=True).clamp(min=1e-6)
    mean = (pixels * weight).sum((2, 3), keepdim=True) / total
    return torch.maximum(mean, (mean.amax(1, keepdim=True) * 1e-4).clamp(min=1e-18))


@with_kernel(
    "networks.learned.light_from_samples",
    shapes=tuple(SHAPES.items()),
    strides=tuple(stride for _, stride in ROUNDS),
    priors=PRIORS,
    context=CONTEXT,
    context_bias=CONTEXT_BIAS,
    context_limit=CONTEXT_LIMIT,
    levels=LEVELS,
    gain=GAIN,
    floor=FLOOR,
    nudge=NUDGE,
    dimmest=DIMMEST,
)
def light_from_samples(flat: Tensor, samples: Sample, route: Route) -> tuple[Tensor, Tensor]:
    """:func:`find_light` for packed weights and the result of :func:`network_samples`."""
    with no_autocast(flat):
        return find_light(unpack(flat, FILE_SHAPES), thumbnail(samples), route)


def find_light(weights: Weights, thumbnails: Sample, route: Route) -> tuple[Tensor, Tensor]:
    """Lights ``(N, 3)`` at any scale and their confidence ``(N,)``; zeros where no pixel votes."""
    pixels, weight = thumbnails
    lit = weight.amax((1, 2, 3)) > 0
    scale = mean_color(pixels, weight) if route.equalize else torch.ones_like(pixels[..., :1, :1])
    pixels = mix(pixels / scale, constant(route.into, pixels)).clamp(min=0.0)
    prediction = predict(weights, pixels, weight, constant(PRIORS[route.prior], pixels))
    light = prediction.light(route.photo)
    if route.back != IDENTITY:
        light = matvec(constant(route.back, light), light)
        light = torch.maximum(light, DIMMEST * light.amax(1, keepdim=True))
    return light * scale.flatten(1) * lit.unsqueeze(1), prediction.close.sigmoid() * lit


def predict(
    weights: Weights, pixels: Tensor, weight: Tensor, prior: Tensor, *, training: bool = False
) -> Prediction:
    """Run the network on thumbnails; ``prior`` is a row of ``PRIORS``, or one for each image.

    In ``training`` no gradient passes from one stage's answer to the one before.
    """

    def with_context(state: Tensor, uv: Tensor) -> Tensor:
        place = linear(uv, constant(CONTEXT, uv), constant(CONTEXT_BIAS, uv))
        return torch.cat([state, place.clamp(-CONTEXT_LIMIT, CONTEXT_LIMIT) * prior], 1)

    mean = mean_color(pixels, weight)
    origin = linear(mean.flatten(1).log(), constant(_UV, mean))
    features = _features(pixels / mean, weight)

    scene = features.permute(0, 3, 1, 2)
    for name in ("scene1", "scene2", "scene3"):
        scene = conv2d(scene, weights[name], weights[name + "_bias"], stride=2).relu_()
    state = dense(weights, "state", with_context(scene.mean((2, 3)), origin)).relu_()
    stages = [origin.add(dense(weights, "guess", state), alpha=1 / GAIN)]

    for name, stride in ROUNDS:
        uv = stages[-1].detach() if training else stages[-1]
        state = with_context(state, uv)
        points = features[:, ::stride, ::stride].flatten(1, 2)
        votes = points[..., -1].clamp(min=1e-12).log().unsqueeze(1)
        points = points - linear(uv - origin, constant(_SHIFT, uv)).unsqueeze(1)
        state, gray, nudge = attend(weights, name, state, points, votes)
        stages.append(uv.add(gray.add(nudge, alpha=NUDGE), alpha=1 / GAIN))
    return Prediction(stages, *dense(weights, "verdict", state).unbind(1))


def _features(pixels: Tensor, weight: Tensor) -> Tensor:
    """Eight numbers ``(N, h - 1, w - 1, 8)`` on each pixel and its edge; the last is its weight."""
    here, weight = pixels[..., 1:, 1:], weight[..., 1:, 1:]
    edges = (here - pixels[..., :-1, :-1]).abs() + (
        pixels[..., 1:, :-1] - pixels[..., :-1, 1:]
    ).abs()
    lifted = torch.cat([here, edges], 1) + FLOOR
    colors = mix(lifted.log(), constant(_FEATURES, pixels))
    planes = torch.cat([torch.cat([colors, lifted[:, 1:2].sqrt()], 1) * weight, weight], 1)
    return planes.permute(0, 2, 3, 1).contiguous()
