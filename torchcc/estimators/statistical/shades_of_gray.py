"""Shades of gray (Finlayson and Trezzi 2004)."""

from __future__ import annotations

from typing import Annotated

from torch import Tensor

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.layer import Domains
from torchcc.core.sampling import CLIP_LEVEL, SIZE
from torchcc.core.sampling.means import MAX_NORM, power_mean
from torchcc.core.spaces import Space, get_space
from torchcc.estimators.method import Answer, Method, between, estimator
from torchcc.estimators.statistical.samples import Samples, read_samples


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
