"""Regression from a binary rg histogram (Barnard, Cardei and Funt 2002; Funt and Xiong 2004)."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import linear

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.algebra import matvec
from torchcc.core.pixels import mix
from torchcc.core.sampling import CLIP_LEVEL, Sample
from torchcc.core.spaces import IDENTITY, ColorSpace, Matrix, Space, conversion, get_space
from torchcc.core.tensors import beside, constant, no_autocast
from torchcc.estimators.base import Estimate
from torchcc.estimators.learned.network import (
    DIMMEST,
    REFERENCE,
    Weights,
    network_samples,
    thumbnail,
)
from torchcc.estimators.learned.trained import Trained
from torchcc.estimators.learned.weight_files import File, Shapes, unpack

BINS = 50

# Images that are not a camera's are converted to this sensor, whose white is a typical raw one.
_RAW_WHITE = torch.tensor([[0.45], [1.0], [0.75]], dtype=torch.float64)
_SENSOR = ColorSpace.from_camera(_RAW_WHITE * torch.tensor(REFERENCE.from_xyz))
_DARK = 0.1  # of the mean; the chromaticity of darker pixels is mostly noise
_CENTER, _SPREAD = (0.25, 0.47), 0.1  # of lights in rg, so that outputs are of size 1


def histogram_net(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    weights: File | None = None,
    clip_level: float | None = CLIP_LEVEL,
) -> Tensor:
    """The light ``(..., 3)`` from a perceptron that sees which of 50 by 50 rg bins are occupied.

    It is at its best with ``weights`` fitted to one camera. The histogram is a discrete choice
    and nothing else is used, so the gradient with respect to the image is zero.

    Example:
        >>> histogram_net(torch.rand(2, 3, 16, 16), space="camera").shape
        torch.Size([2, 3])
    """
    return HistogramNet.find(image, get_space(space), mask, clip_level, weights)


def histogram_svr(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    weights: File | None = None,
    clip_level: float | None = CLIP_LEVEL,
) -> Tensor:
    """As :func:`histogram_net`, by support-vector regression with a linear kernel.

    Example:
        >>> histogram_svr(torch.rand(2, 3, 16, 16), space="camera").shape
        torch.Size([2, 3])
    """
    return HistogramSVR.find(image, get_space(space), mask, clip_level, weights)


def sensor_matrices(space: ColorSpace) -> tuple[Matrix, Matrix]:
    """To the values that are counted, and back."""
    if space.is_camera or space.to_xyz is None:
        return IDENTITY, IDENTITY
    return conversion(space, _SENSOR), conversion(_SENSOR, space)


def occupied_bins(pixels: Tensor, weight: Tensor) -> Tensor:
    """1 in each of the ``(N, 2500)`` bins that a pixel of ``(N, 3, h, w)`` votes for, else 0."""
    pixels, votes = pixels.detach().flatten(2), weight.detach().flatten(1) > 0
    level = pixels.sum(1)
    mean = (level * votes).sum(1, keepdim=True) / votes.sum(1, keepdim=True).clamp(min=1)
    votes = (votes & (level > _DARK * mean)).long()  # onnxruntime cannot scatter halves
    cell = (pixels[:, :2] * BINS / level.clamp(min=1e-30).unsqueeze(1)).long().clamp(0, BINS - 1)
    empty = votes[:, :1].expand(-1, BINS * BINS) * 0
    counts = empty.scatter_add(1, cell[:, 0] * BINS + cell[:, 1], votes)
    return (counts > 0).to(pixels.dtype)


def to_targets(lights: Tensor) -> Tensor:
    """Lights ``(N, 3)`` as the regressions give them."""
    return (lights[:, :2] / lights.sum(1, keepdim=True) - constant(_CENTER, lights)) / _SPREAD


class HistogramLearner(Trained):
    """What the two regressions share."""

    def __init__(
        self,
        *,
        space: Space = "srgb",
        weights: File | Tensor | None = None,
        clip_level: float | None = CLIP_LEVEL,
    ) -> None:
        super().__init__(space, clip_level, weights, self.method)

    def measure(self, image: Tensor, mask: Tensor | None) -> Estimate:
        return Estimate(self.find(image, self.space, mask, self.clip_level, self.weights))

    @classmethod
    def find(
        cls,
        image: Tensor,
        space: ColorSpace,
        mask: Tensor | None,
        clip_level: float | None,
        weights: File | Tensor | None,
    ) -> Tensor:
        """The lights of images."""
        thumbnails = thumbnail(network_samples(image, space, mask, clip_level))
        flat = cls.shipped(cls.method) if weights is None else cls.load(weights)
        light = cls.find_light(
            unpack(beside(flat, thumbnails.pixels), cls.shapes), thumbnails, space
        )
        return unit_light(light, space).view(*image.shape[:-3], 3)

    @classmethod
    def find_light(cls, weights: Weights, thumbnails: Sample, space: ColorSpace) -> Tensor:
        """Lights ``(N, 3)`` at any scale; zeros where no pixel votes."""
        pixels, weight = thumbnails
        into, back = sensor_matrices(space)
        with no_autocast(pixels):
            bins = occupied_bins(mix(pixels, constant(into, pixels)).clamp(min=0.0), weight)
            rg = cls.regress(weights, bins) * _SPREAD + constant(_CENTER, bins)
        light = matvec(constant(back, rg), torch.cat([rg, 1 - rg.sum(1, keepdim=True)], 1))
        light = torch.maximum(light, DIMMEST * light.amax(1, keepdim=True))
        # Tied to the image, so that a backward pass finds zeros rather than no graph.
        return light * bins.amax(1, keepdim=True) + 0 * pixels[:, :, 0, 0]

    @staticmethod
    def regress(weights: Weights, bins: Tensor) -> Tensor:
        """From histograms to what :func:`to_targets` gives."""
        raise NotImplementedError

    @staticmethod
    def loss(weights: Weights, errors: Tensor) -> Tensor:
        """What training lowers, for ``errors (N, 2)`` in the targets."""
        raise NotImplementedError


class HistogramNet(HistogramLearner, function=histogram_net):
    """:func:`histogram_net` as a module."""

    method = "histogram-net"
    shapes: ClassVar[Shapes] = {
        "first": (32, BINS * BINS),
        "first_bias": (32,),
        "second": (32, 32),
        "second_bias": (32,),
        "output": (2, 32),
        "output_bias": (2,),
    }

    @staticmethod
    def regress(weights: Weights, bins: Tensor) -> Tensor:
        hidden = linear(bins, weights["first"], weights["first_bias"]).sigmoid()
        hidden = linear(hidden, weights["second"], weights["second_bias"]).tanh()
        return linear(hidden, weights["output"], weights["output_bias"])

    @staticmethod
    def loss(weights: Weights, errors: Tensor) -> Tensor:
        return errors.norm(dim=1).mean() + 1e-5 * weights["first"].square().sum()


class HistogramSVR(HistogramLearner, function=histogram_svr):
    """:func:`histogram_svr` as a module."""

    method = "histogram-svr"
    shapes: ClassVar[Shapes] = {"output": (2, BINS * BINS), "output_bias": (2,)}

    @staticmethod
    def regress(weights: Weights, bins: Tensor) -> Tensor:
        unit = bins / bins.sum(1, keepdim=True).clamp(min=1.0).sqrt()
        return linear(unit, weights["output"], weights["output_bias"])

    @staticmethod
    def loss(weights: Weights, errors: Tensor) -> Tensor:
        """Vapnik's primal: errors beyond a tube of 0.002 in rg, and the size of the weights."""
        beyond = (errors.abs() - 0.002 / _SPREAD).clamp(min=0.0)
        return beyond.sum(1).mean() + 1e-4 * weights["output"].square().sum()


HistogramNet.preload(HistogramNet.method)
HistogramSVR.preload(HistogramSVR.method)
