"""The option ``samples``: how many pixels a statistical estimator reads."""

from __future__ import annotations

from typing import Annotated

from torch import Tensor

from torchcc.core.images import check_image
from torchcc.core.sampling import Sample, sample
from torchcc.core.spaces import Space
from torchcc.estimators.method import between, optional, whole

Samples = Annotated[int | None, optional(whole, between(1, unit="the pixels along each side"))]


def read_samples(
    image: Tensor, space: Space, mask: Tensor | None, samples: int | None, clip_level: float | None
) -> Sample:
    """A grid of at most ``samples`` by ``samples`` pixels, or every pixel for None."""
    size = max(check_image(image).shape[-2:]) if samples is None else samples
    return sample(image, space, mask, size, clip_level)
