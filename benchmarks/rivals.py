"""Each of our layers beside the call that people would otherwise make, on the same photograph."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from skimage import data
from torch import Tensor
from torchvision.transforms.v2 import ColorJitter

import torchcc
import torchcc.functional as F
from training.detector.rivals import Clahe, HsvGains

os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"

MATRIX = ((0.86, -0.04, 0.02), (0.01, 1.02, -0.03), (0.03, 0.06, 1.35))
_CAST = (0.97, 0.7, 0.42)


class Match(NamedTuple):
    name: str
    rival_name: str
    ours: Callable[[], object]
    rival: Callable[[], object]
    copy: Callable[[], object]


def photograph(width: int, height: int | None = None) -> np.ndarray:
    """scikit-image's astronaut under a warm cast, as height, width, channel.

    Without a cast, ``WhiteBalance()`` might only copy it.
    """
    linear = (data.astronaut() / 255) ** 2.2 * _CAST
    warm = Image.fromarray((255 * linear ** (1 / 2.2)).round().astype(np.uint8))
    return np.array(warm.resize((width, height or width)))


def kornia_matrix(image: Tensor, matrix: Tensor) -> Tensor:
    from kornia import color

    linear = torch.einsum("ij,bjhw->bihw", matrix, color.rgb_to_linear_rgb(image))
    return color.linear_rgb_to_rgb(linear.clamp(0.0, 1.0))


def matches(size: int, batch: int, device: str, channels_last: bool = False) -> list[Match]:
    """Libraries that take one array at a time loop over the batch, and stay on the CPU."""
    import albumentations
    import cv2
    from color_matcher import ColorMatcher
    from kornia.augmentation import RandomPlanckianJitter

    arrays = [photograph(size).copy() for _ in range(batch)]
    codes = torch.from_numpy(np.stack(arrays)).movedim(-1, 1).to(device)
    codes = codes if channels_last else codes.contiguous()
    floats, matrix = codes / 255, torch.tensor(MATRIX, device=device)
    leaves = floats.detach().requires_grad_(), matrix.detach().requires_grad_()
    upstream, reference = torch.rand_like(floats), data.coffee()

    def each(call: Callable[[np.ndarray], object]) -> Callable[[], object]:
        return lambda: [call(array) for array in arrays]

    def on(image: Tensor, layer: Any) -> Callable[[], object]:
        layer = layer.to(device)
        return lambda: layer(image)

    def with_backward(apply: Callable[..., Tensor]) -> Callable[[], object]:
        return lambda: torch.autograd.grad(apply(*leaves), leaves, upstream)

    jitter, matcher = albumentations.PlanckianJitter(p=1), ColorMatcher()
    xphoto: Any = vars(cv2)["xphoto"]
    return [
        Match(
            "`RandomIlluminant`, uint8",
            "albumentations `PlanckianJitter`",
            on(codes, torchcc.RandomIlluminant()),
            each(lambda array: jitter(image=array)),
            codes.clone,
        ),
        Match(
            "`RandomIlluminant`, float32",
            "kornia `RandomPlanckianJitter`",
            on(floats, torchcc.RandomIlluminant()),
            on(floats, RandomPlanckianJitter(p=1)),
            floats.clone,
        ),
        Match(
            '`WhiteBalance("gray-world")`, uint8',
            "OpenCV `GrayworldWB`",
            on(codes, torchcc.WhiteBalance("gray-world")),
            each(xphoto.createGrayworldWB().balanceWhite),
            codes.clone,
        ),
        Match(
            "`WhiteBalance()`, uint8",
            "OpenCV `LearningBasedWB`",
            on(codes, torchcc.WhiteBalance()),
            each(xphoto.createLearningBasedWB().balanceWhite),
            codes.clone,
        ),
        Match(
            "`apply_matrix`, float32",
            "kornia decode, matrix, encode",
            lambda: F.apply_matrix(floats, matrix),
            lambda: kornia_matrix(floats, matrix),
            floats.clone,
        ),
        Match(
            "The same, with backward",
            "The same",
            with_backward(F.apply_matrix),
            with_backward(kornia_matrix),
            floats.clone,
        ),
        Match(
            "`ColorTransfer`, uint8",
            "color-matcher MKL",
            on(codes, torchcc.ColorTransfer(Image.fromarray(reference))),
            each(lambda array: matcher.transfer(array, reference, method="mkl")),
            codes.clone,
        ),
        Match(
            "`RandomWhiteBalance`, uint8",
            "torchvision `ColorJitter` with hue",
            on(codes, torchcc.RandomWhiteBalance()),
            on(codes, ColorJitter(0.4, 0.4, 0.4, 0.1)),
            codes.clone,
        ),
        Match(
            "`NormalizeLight`, uint8",
            "OpenCV CLAHE on Lab lightness",
            on(codes, torchcc.NormalizeLight()),
            each(Clahe().change),
            codes.clone,
        ),
        Match(
            "`RestoreLight`, uint8",
            "OpenCV CLAHE on Lab lightness",
            on(codes // 4, torchcc.RestoreLight()),
            each(Clahe().change),
            codes.clone,
        ),
        Match(
            "`RandomLight`, uint8",
            "OpenCV HSV jitter by table",
            on(codes, torchcc.RandomLight()),
            each(HsvGains().change),
            codes.clone,
        ),
    ]
