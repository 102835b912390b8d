"""What every estimator has in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchcc.core.checks import check_number
from torchcc.core.containers import Images, as_one_batch
from torchcc.core.layer import Layer
from torchcc.core.sampling import CLIP_LEVEL
from torchcc.core.spaces import Space
from torchcc.core.tensors import is_tracing

# The module of each estimator, by the name of its function.
MODULES: dict[str, Callable[..., Estimator]] = {}


class Estimate(NamedTuple):
    """An ``illuminant (..., 3)``, and a ``confidence (...)`` in 0..1 if the method can tell."""

    illuminant: Tensor
    confidence: Tensor | None = None


class Estimator(Layer):
    """A module from images to illuminants: linear, in the image's primaries, of unit length.

    Black pixels, and those with a stored value at or above ``clip_level``, do not vote
    (``clip_level=None`` lets clipped ones). An image where none votes gets the white of its space.
    A list of images gives one row for each.
    """

    def __init_subclass__(cls, function: Callable[..., Tensor] | None = None) -> None:
        super().__init_subclass__()
        if function is not None:
            MODULES[function.__name__] = cls

    def __init__(self, *, space: Space = "srgb", clip_level: float | None = CLIP_LEVEL) -> None:
        super().__init__(space)
        if clip_level is not None:
            check_number("clip_level, as a fraction of white,", clip_level, 0.0, 1.0)
        self.clip_level = clip_level

    def forward(self, image: Any, mask: Any = None) -> Tensor:
        """The illuminant ``(..., 3)``. ``mask`` weighs the pixels."""
        return self.estimate(image, mask).illuminant

    def estimate(self, image: Any, mask: Any = None) -> Estimate:
        """The illuminant with its confidence."""
        if type(image) is Tensor and self.padding is None and not is_tracing():
            return self.measure(image, mask)  # there is nothing to open
        images = Images(image, (), self.padding)
        if (batch := as_one_batch(images, mask)) is not None:
            return self.measure(*batch)
        return images.measure(lambda one, item: self.measure(one, item.votes(mask, one)))

    def measure(self, image: Tensor, mask: Tensor | None) -> Estimate:
        """The method itself, on one tensor ``(..., 3, H, W)``, which it checks as it samples it."""
        raise NotImplementedError
