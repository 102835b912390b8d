"""Gray edge (van de Weijer, Gevers and Gijsenij 2007)."""

from __future__ import annotations

import math
from typing import Annotated

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.algebra import sqrt
from torchcc.core.sampling import CLIP_LEVEL, SIZE, weighted_mean
from torchcc.core.sampling.means import MAX_NORM, power_mean
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import constant, no_autocast
from torchcc.estimators.method import Answer, Method, between, estimator
from torchcc.estimators.statistical.samples import Samples, read_samples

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
