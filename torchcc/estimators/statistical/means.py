"""Estimators that take a mean of the pixels, or of their edges."""

from __future__ import annotations

import math
from typing import Annotated, Literal

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.algebra import sqrt
from torchcc.core.images import check_image
from torchcc.core.layer import Domains
from torchcc.core.sampling import CLIP_LEVEL, SIZE, Sample, sample, weighted_mean
from torchcc.core.sampling.grid import MAX_NORM, power_mean
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import constant, no_autocast
from torchcc.estimators.method import Answer, Method, between, estimator, optional, whole

Samples = Annotated[int | None, optional(whole, between(1, unit="the pixels along each side"))]


def read_samples(
    image: Tensor, space: Space, mask: Tensor | None, samples: int | None, clip_level: float | None
) -> Sample:
    """A grid of at most ``samples`` by ``samples`` pixels, or every pixel for None."""
    size = max(check_image(image).shape[-2:]) if samples is None else samples
    return sample(image, space, mask, size, clip_level)


@estimator
def gray_world(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    samples: Samples = SIZE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the mean of the linear pixels.

    It takes any large coloured surface for a cast, which makes it a poor choice for finished
    photographs.

    ``samples`` is the most pixels read along each side; None reads all.

    Example:
        >>> import torch
        >>> gray_world(torch.tensor([0.4, 0.4, 0.2]).view(3, 1, 1), space="linear")
        tensor([0.6667, 0.6667, 0.3333])
    """
    pixels, weight = read_samples(image, space, mask, samples, clip_level)
    total = (pixels if mask is None else pixels * weight).sum((-2, -1))
    return Answer(unit_light(total, get_space(space)))


class GrayWorld(Method, function=gray_world):
    """:func:`gray_world` as a module."""


_SIZE = 256  # a maximum needs a finer grid than a mean


@estimator
def white_patch(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    mode: Literal["channels", "brightest"] = "channels",
    samples: Samples = _SIZE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the maximum of each channel, or as the brightest pixel.

    The pixel is chosen without gradient, and the gradient flows through it.

    ``samples`` is the most pixels read along each side; None reads all.

    Example:
        >>> import torch
        >>> image = torch.tensor([[[0.8, 0.1]], [[0.2, 0.8]], [[0.1, 0.4]]])
        >>> white_patch(image, space="linear")
        tensor([0.6667, 0.6667, 0.3333])
        >>> white_patch(image, space="linear", mode="brightest")
        tensor([0.1111, 0.8889, 0.4444])
    """
    pixels, weight = read_samples(image, space, mask, samples, clip_level)
    pixels = (pixels if mask is None else pixels * weight).flatten(-2)
    if mode == "channels":
        return Answer(unit_light(pixels.amax(-1), get_space(space)))
    brightest = pixels.sum(-2, keepdim=True).argmax(-1, keepdim=True)
    light = pixels.gather(-1, brightest.expand(*pixels.shape[:-1], 1))
    return Answer(unit_light(light.squeeze(-1), get_space(space)))


class WhitePatch(Method, function=white_patch):
    """:func:`white_patch` as a module."""


@estimator
def shades_of_gray(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    p: Annotated[float | Tensor, between(1.0, MAX_NORM)] = 6.0,
    samples: Samples = SIZE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the p-norm of the linear pixels, ``mean(x^p)^(1/p)``.

    ``p`` is 1 for gray world and large for white patch. As a tensor it can differ for each image,
    and gets a gradient.

    ``samples`` is the most pixels read along each side; None reads all.

    Example:
        >>> import torch
        >>> image = torch.tensor([[[0.8, 0.0]], [[0.0, 0.8]], [[0.4, 0.0]]])
        >>> shades_of_gray(image, space="linear")
        tensor([0.6667, 0.6667, 0.3333])
    """
    pixels, weight = read_samples(image, space, mask, samples, clip_level)
    return Answer(unit_light(power_mean(pixels, weight, p), get_space(space)))


class ShadesOfGray(Method, function=shades_of_gray):
    """:func:`shades_of_gray` as a module. Pass ``p`` as a ``Parameter`` to learn it."""

    stored = ("p",)

    def domains(self) -> Domains:
        return {"p": (1.0, MAX_NORM)}


_FLAT = 1e-5  # edges this weak, against the mean, are rounding errors


def _first_or_second(name: str, order: object) -> None:
    if order not in (1, 2):
        raise ValueError(f"{name} must be 1 or 2; got {order!r}")


@estimator
def gray_edge(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    order: Annotated[int, _first_or_second] = 1,
    p: Annotated[float, between(1.0, MAX_NORM)] = 2.0,
    sigma: Annotated[float, between(0.0, 32.0)] = 1.0,
    samples: Samples = SIZE,
    clip_level: float | None = CLIP_LEVEL,
) -> Answer:
    """The light ``(..., 3)`` as the p-norm of each channel's derivative of first or second order.

    ``sigma`` is the Gaussian smoothing, in steps of the sampling grid. Borders with pixels that do
    not vote are no edges. An image with no edge gets gray world's answer.

    ``samples`` is the most pixels read along each side; None reads all.

    Example:
        >>> image = torch.rand(1, 16, 16) * torch.tensor([0.8, 0.8, 0.4]).view(3, 1, 1)
        >>> gray_edge(image, space="linear")
        tensor([0.6667, 0.6667, 0.3333])
    """
    pixels, weight = read_samples(image, space, mask, samples, clip_level)
    votes = (weight > 0).to(pixels.dtype)
    smooth = pixels
    if sigma > 0:
        blurred = _blur(torch.cat([pixels, votes], -3), sigma)
        smooth = blurred[..., :3, :, :] / blurred[..., 3:, :, :].clamp(min=1e-6)

    at, voting = _neighbors(smooth), _neighbors(votes)
    if order == 1:
        squared = ((at[1][2] - at[1][0]).square() + (at[2][1] - at[0][1]).square()) / 4
    else:
        across, down = at[1][2] + at[1][0] - 2 * smooth, at[2][1] + at[0][1] - 2 * smooth
        mixed = (at[2][2] + at[0][0] - at[2][0] - at[0][2]) / 4
        squared = across.square() + 4 * mixed.square() + down.square()
    inner = torch.stack([view for row in voting for view in row]).amin(0)
    edges = power_mean(sqrt(squared) * inner, weight * inner, p)

    mean = weighted_mean(pixels, weight)
    flat = edges.amax(-1, keepdim=True) <= _FLAT * mean.amax(-1, keepdim=True)
    return Answer(unit_light(torch.where(flat, mean, edges), get_space(space)))


def _blur(planes: Tensor, sigma: float) -> Tensor:
    """An unscaled Gaussian blur with a border of zeros; too small a job to import kornia for."""
    radius = math.ceil(3 * sigma)
    taps = tuple(math.exp(-0.5 * (i / sigma) ** 2) for i in range(-radius, radius + 1))
    count = int(planes.shape[-3])  # a traced size would hide the kernel's shape from ONNX
    kernel = constant((taps,) * count, planes).view(count, 1, 1, len(taps))
    flat = planes.reshape(-1, *planes.shape[-3:])
    with no_autocast(planes):
        flat = conv2d(flat, kernel, padding=(0, radius), groups=count)
        flat = conv2d(flat, kernel.transpose(-2, -1), padding=(radius, 0), groups=count)
    return flat.reshape(planes.shape)


def _neighbors(planes: Tensor) -> list[list[Tensor]]:
    """The 3 by 3 shifted copies of ``planes``, with zeros beyond the border."""
    height, width = planes.shape[-2:]
    padded = pad(planes, (1, 1, 1, 1))
    return [[padded[..., y : y + height, x : x + width] for x in range(3)] for y in range(3)]


class GrayEdge(Method, function=gray_edge):
    """:func:`gray_edge` as a module."""
