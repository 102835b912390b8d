"""White patch (after Land's retinex)."""

from __future__ import annotations

from typing import Literal

from torch import Tensor

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.sampling import CLIP_LEVEL
from torchcc.core.spaces import Space, get_space
from torchcc.estimators.method import Answer, Method, estimator
from torchcc.estimators.statistical.samples import Samples, read_samples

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
