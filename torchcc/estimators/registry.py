"""Estimators by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchcc.colorimetry.tone import suits_photographs
from torchcc.core.checks import check_choice
from torchcc.core.padding import as_color
from torchcc.core.sampling import CLIP_LEVEL
from torchcc.core.spaces import Space, get_space
from torchcc.estimators import functions
from torchcc.estimators.base import MODULES, Estimator
from torchcc.estimators.learned.estimator import Learned, Prior
from torchcc.estimators.learned.photo import Photo
from torchcc.estimators.learned.weight_files import File, method_of


def auto(
    *,
    space: Space = "srgb",
    weights: File | Tensor | None = None,
    prior: Prior = "auto",
    clip_level: float | None = CLIP_LEVEL,
) -> Learned | Photo:
    """The estimator measured best for the space: ``photo`` if it is encoded, else ``learned``.

    Given ``weights``, it is the one that they were fitted for. The priors ``"lamps"`` and
    ``"none"`` are those of ``learned``.
    """
    space = get_space(space)
    if weights is None:
        is_photo = space.encoded and suits_photographs(space)
    elif isinstance(weights, Tensor):
        is_photo = Photo.fits(weights)
    else:
        is_photo = method_of(weights) == Photo.method
    if is_photo and prior in ("auto", "balanced"):
        return Photo(space=space, weights=weights, clip_level=clip_level)
    return Learned(space=space, weights=weights, prior=prior, clip_level=clip_level)


FUNCTIONS = [name for name in vars(functions) if not name.startswith("_")]

_ESTIMATORS: dict[str, Callable[..., Estimator]] = {
    "auto": auto,
    **{name.replace("_", "-"): MODULES[name] for name in FUNCTIONS},
}


def list_estimators() -> list[str]:
    """The names that :func:`get_estimator` and ``WhiteBalance`` take.

    Example:
        >>> "gray-world" in list_estimators()
        True
    """
    return list(_ESTIMATORS)


def get_estimator(
    name: str, *, space: Space = "srgb", padding: Any = None, **options: Any
) -> Estimator:
    """A module from images to illuminants. ``options`` are those of the method's function.

    Call it for the illuminant ``(..., 3)``, or use ``.estimate`` for the confidence too. Letterbox
    or mosaic fill of the value or colour ``padding`` does not vote.

    Example:
        >>> import torch
        >>> get_estimator("shades-of-gray", p=4)(torch.full((3, 8, 8), 0.5))
        tensor([0.5774, 0.5774, 0.5774])
    """
    check_choice("estimator", name, _ESTIMATORS)
    estimator = _ESTIMATORS[name](space=space, **options)
    estimator.padding = as_color(padding)
    return estimator
