"""What a picture shows of its light and its camera, as a few numbers."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d

from torchcc.core.encoding import decode, to_float

# Each measure is in stops. The words are for less of it and for more.
MEASURES = {
    "warmth": ("bluer", "warmer"),
    "tint": ("more magenta", "greener"),
    "level": ("darker", "brighter"),
    "unevenness": ("more even", "more uneven"),
    "contrast": ("flatter", "higher in contrast"),
}
SIDE = 32  # of a sample

_BLOCK = 8
_BLACK = 3e-4  # linear: one code

_CURVATURE = torch.tensor([1.0, -2.0, 1.0], device="cpu")
_QUIET = 0.25  # the share of a picture's blocks that is taken to hold noise alone
_SMOOTHING, _FURTHER_BLUR = _CURVATURE.abs() / 4, 0.5  # a blur, and its variance
_STRONG = 0.01  # the share of the pixels whose edges are measured


def few_pixels(image: Tensor) -> Tensor:
    """An even grid of the image's pixels, as floats."""
    down, across = ((2 * torch.arange(SIDE) + 1) * n // (2 * SIDE) for n in image.shape[-2:])
    return to_float(image[:, down[:, None], across]).nan_to_num().clamp(0.0, 1.0)


def measure(samples: Tensor) -> Tensor:
    """The ``MEASURES`` ``(N, 5)`` of a batch from :func:`few_pixels`."""
    gray = samples.mean(1, keepdim=True)
    level = (decode(gray.mean((1, 2, 3))) + _BLACK).log2()
    unevenness = (decode(avg_pool2d(gray, _BLOCK)) + _BLACK).log2().std((1, 2, 3))
    contrast = ((gray.std((1, 2, 3)) + 1 / 255) / (gray.mean((1, 2, 3)) + 1 / 255)).log2()
    cast = warmth_and_tint(decode(samples.mean((2, 3))))
    return torch.cat([cast, torch.stack([level, unevenness, contrast], 1)], 1).double()


def warmth_and_tint(linear: Tensor) -> Tensor:
    """Of colours ``(..., 3)``: red over blue, and green over both, in stops."""
    red, green, blue = (linear + _BLACK).log2().unbind(-1)
    return torch.stack([red - blue, green - (red + blue) / 2], -1)


def noise(image: Tensor) -> float:
    """The deviation of the noise in a float image, from its quiet blocks.

    Curving both down and across leaves little of a scene (Immerkaer 1996).
    """
    if min(image.shape[-2:]) < _BLOCK + 2:
        return 0.0
    rest = conv2d(image[:, None], torch.outer(_CURVATURE, _CURVATURE)[None, None] / 6)
    blocks = avg_pool2d(rest.square().mean(0), _BLOCK).flatten()
    blocks = blocks[avg_pool2d(image[:, 1:-1, 1:-1].amax(0, True), _BLOCK).flatten() < 0.98]
    return float(blocks.quantile(_QUIET).sqrt()) if len(blocks) else 0.0


def softness(image: Tensor) -> float:
    """The variance, in pixels, of the blur of a float image's strongest edges.

    A further blur flattens a sharp edge more than a soft one, whatever their contrast.
    """
    if min(image.shape[-2:]) < _BLOCK:
        return 0.0
    slopes, gray = [], image.mean(0, keepdim=True)
    for _ in range(2):  # the first blur is against noise
        gray = conv2d(gray, torch.outer(_SMOOTHING, _SMOOTHING)[None, None])
        squares = gray.diff(dim=1)[:, :, 1:].square() + gray.diff(dim=2)[:, 1:].square()
        slopes.append(squares[0])
    before, after = slopes[0][1:-1, 1:-1].flatten(), slopes[1].flatten()
    strongest = after.topk(max(1, int(_STRONG * len(after)))).indices
    loss = float(before[strongest].sum() / after[strongest].sum().clamp(min=1e-12)) - 1
    return _FURTHER_BLUR / max(loss, 0.05)
