"""The colour augmentations and normalizations that a run can name. Add your own here."""

from __future__ import annotations

from collections.abc import Callable

from torch import nn
from torchvision.transforms import v2

import torchcc
from torchcc.core.checks import check_choice
from training.detector.photos import Photos
from training.detector.rivals import Clahe, ForEach, HsvGains, Planckian

REFERENCES = 64


def _transfer(photos: Photos, theta: float) -> nn.Module:
    references = [photos.image(i) for i in range(0, len(photos), len(photos) // REFERENCES + 1)]
    return torchcc.RandomColorTransfer(references, theta=(-theta, theta))


def _edge_bradford() -> nn.Module:
    # A strong cast clips a channel of the light surfaces, which are the best evidence of it.
    estimator = torchcc.get_estimator("gray-edge", clip_level=None)
    return torchcc.WhiteBalance(estimator, adaptation="bradford")


AUGMENTATIONS: dict[str, Callable[[Photos], nn.Module]] = {
    "none": lambda _: nn.Identity(),
    "light": lambda _: torchcc.RandomLight(),
    "light-strong": lambda _: torchcc.RandomLight(color=1.5),
    "jitter": lambda _: ForEach(v2.ColorJitter(0.4, 0.4, 0.4, 0.1)),
    "jitter-mild": lambda _: ForEach(v2.ColorJitter(0.4, 0.4, 0.4, 0.03)),
    "hsv": lambda _: HsvGains(),
    "photometric": lambda _: ForEach(v2.RandomPhotometricDistort()),
    "planckian": lambda _: Planckian("blackbody", p=0.5),
    "planckian-daylight": lambda _: Planckian("CIED", p=0.8),
    "white-balance": lambda _: torchcc.RandomWhiteBalance(),
    "illuminant": lambda _: torchcc.RandomIlluminant(),
    "illuminant-bradford": lambda _: torchcc.RandomIlluminant(adaptation="bradford"),
    "illuminant-wide": lambda _: torchcc.RandomIlluminant(
        tint=(-0.01, 0.01), adaptation="bradford", exposure=(-0.3, 0.7), p=0.8
    ),
    "primaries": lambda _: torchcc.RandomColorBalance(p=0.5),
    "transfer": lambda photos: _transfer(photos, 60.0),
    "transfer-mild": lambda photos: _transfer(photos, 10.0),
}

NORMALIZATIONS: dict[str, Callable[[], nn.Module | None]] = {
    "none": lambda: None,
    "light": torchcc.NormalizeLight,
    "equalize": lambda: v2.RandomEqualize(p=1.0),
    "clahe": Clahe,
    "learnable": torchcc.LearnableWhiteBalance,
    "edge-bradford": _edge_bradford,
}


def make_augmentation(names: str, photos: Photos) -> nn.Module:
    """The augmentations in ``"first+second"``, for a uint8 batch."""
    for name in names.split("+"):
        check_choice("augment", name, AUGMENTATIONS)
    return nn.Sequential(*(AUGMENTATIONS[name](photos) for name in names.split("+")))


def make_normalization(name: str) -> nn.Module | None:
    """The layer to attach: one of those above, or plain white balance with this estimator."""
    check_choice("normalize", name, [*NORMALIZATIONS, *torchcc.list_estimators()])
    return NORMALIZATIONS[name]() if name in NORMALIZATIONS else torchcc.WhiteBalance(name)
