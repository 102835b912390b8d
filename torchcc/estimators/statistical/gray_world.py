"""Gray world (Buchsbaum 1980)."""

from __future__ import annotations

from torch import Tensor

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.sampling import CLIP_LEVEL, SIZE
from torchcc.core.spaces import Space, get_space
from torchcc.estimators.method import Answer, Method, estimator
from torchcc.estimators.statistical.samples import Samples, read_samples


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
