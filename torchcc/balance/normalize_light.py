"""Making a model's input the same under any light.

``training.light`` measures what each constant is worth on the tuning domains. Models are trained
behind them, so they never change once released.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcc.core.containers import Item, map_images
from torchcc.core.encoding import from_float, from_photographic, to_float, to_photographic
from torchcc.core.images import as_color_image, check_image, check_mask, like_gray, with_type
from torchcc.core.layer import Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import in_bands
from torchcc.core.pixels.passes import enlarge
from torchcc.core.sampling.cells import CELLS, measure_cells
from torchcc.core.spaces import ColorSpace, Space, get_space
from torchcc.core.tensors import constant, no_autocast
from torchcc.kernels.dispatch import with_kernel


def _blur(rate: float) -> tuple[tuple[float, ...], ...]:
    """Weights between the cells of a line, which fall exponentially at this rate."""
    rows = [[math.exp(-rate * abs(i - j)) for j in range(CELLS)] for i in range(CELLS)]
    return tuple(tuple(weight / sum(row) for weight in row) for row in rows)


# How far a cell looks for the light's colour and level, and for the contrast: a deviation, as a
# share of the picture's side. Long tails make the scale matter less than a Gaussian's do.
_LIGHT_REACH, _CONTRAST_REACH = 0.16, 0.11
_RATES = tuple(math.sqrt(2) / (reach * CELLS) for reach in (_LIGHT_REACH, _CONTRAST_REACH))
WIDE, _NARROW = map(_blur, _RATES)

_CODE = 1 / 255  # added to a cell's values, so that a black one has no colour
_OBJECT_CHROMA = 0.55  # a cell this far from the light's colour has a quarter of a vote
_BLACK, _DARK = 1e-3, 0.05  # a black one has the ratio of these, and one at the second has half
_GLOBAL_SHARE = 0.08  # of the votes at each cell, those that come evenly from the whole picture

# A channel is never taken for weaker than this share of the level, plus this value. So a trace of
# a strong cast remains; removing it all did no better on the tuning domains.
_LEAST_SHARE, _LEAST_VALUE = 0.06, 0.015

_STRETCH, _CENTER = 1.1, -0.45  # the deviation and the mean that go into the sigmoid
_LEAST_CONTRAST = 0.15  # as a share of the level; a flatter part is not stretched further
# Where cells differ by less than the first value, the picture may be noise alone, and its
# deviation is taken to be at least the second.
_STRUCTURE, _NOISE = 0.006, 0.04


def normalize_light(image: Tensor, *, space: Space = "srgb", mask: Tensor | None = None) -> Tensor:
    """Remove the colour and the level of a light that varies over the picture, and even contrast.

    Each value ``x`` becomes ``sigmoid(gain * x + offset)``, with a gain for each channel and an
    offset that vary smoothly. The result is for a model that is trained on it, and does not look
    natural. A black frame becomes gray, and a strong cast is weakened but still shows.

    Args:
        image: ``(..., 3, H, W)`` or ``(..., 1, H, W)``, of any size.
        space: What the values mean. Linear ones are put through the sRGB curve and back.
        mask: A weight for each pixel. If it leaves nothing, every pixel counts.

    Example:
        >>> scene = 0.3 + 0.6 * torch.rand(3, 48, 64)
        >>> lit = scene * torch.tensor([0.6, 0.45, 0.3]).view(3, 1, 1)
        >>> bool((normalize_light(lit) - normalize_light(scene)).abs().mean() < 0.04)
        True
    """
    space = get_space(space)
    pixels = check_image(as_color_image(image), space)
    mask = None if mask is None else check_mask(mask, pixels)
    cells, box = measure_cells(pixels, mask, space)
    with no_autocast(cells):
        grid = _gains_and_offset(cells)
    return with_type(like_gray(_apply(pixels, grid, box, space), image), image)


class NormalizeLight(Layer):
    """:func:`normalize_light` as a layer: put it in front of a model, in training and ever after.

    It has no weights and no state. Train with :class:`RandomLight`, which teaches the model what
    this layer cannot remove. It is for training from scratch: a pretrained model can lose by it.

    Args:
        space: What the values mean.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> import torchcc
        >>> model = torchcc.attach(torch.nn.Conv2d(3, 8, 3), NormalizeLight())
        >>> model(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 8, 30, 30])
    """

    is_trained_behind = True  # so a model's weights are of no use without it

    def __init__(self, *, space: Space = "srgb", padding: Padding = None) -> None:
        super().__init__(space, padding)

    def forward(self, image: Any, *rest: Any, mask: Any = None) -> Any:
        """The normalized image, list or sample. ``mask`` weighs the pixels that are measured."""

        def process(one: Tensor, item: Item) -> Tensor:
            return normalize_light(one, space=self.space, mask=item.votes(mask, one))

        return map_images(image, rest, process, self.padding, takes_gray=True)


@with_kernel(
    "normalize.gains_and_offset",
    rates=_RATES,
    voting=(_CODE, _OBJECT_CHROMA, _BLACK, _DARK, _GLOBAL_SHARE),
    least=(_LEAST_SHARE, _LEAST_VALUE, _LEAST_CONTRAST),
    stretching=(_STRETCH, _CENTER, _STRUCTURE, _NOISE),
)
def _gains_and_offset(cells: Tensor) -> Tensor:
    """From the result of :func:`measure_cells` to three gains and an offset, ``(..., 4, G, G)``."""
    sums, squares, weight = cells.split((3, 3, 1), -3)
    wide, narrow = (_local_mean(weight, constant(blur, sums)) for blur in (WIDE, _NARROW))
    colors = sums / weight.clamp(min=1e-6)
    gray = colors.mean(-3, keepdim=True)
    level = wide(weight * gray)
    light = _light_color(colors, gray, weight)
    gains = (1 + _LEAST_SHARE) / ((light + _LEAST_SHARE) * level + _LEAST_VALUE)

    gained = sums * gains
    mean = narrow(gained.mean(-3, keepdim=True))
    apart = squares * gains.square() - mean * (2 * gained - mean * weight)
    variance = narrow(apart.mean(-3, keepdim=True)).clamp(min=0.0)
    structure = (wide(weight * gray.square()) - level.square()).clamp(min=0.0)
    noise = (_NOISE / (level + _LEAST_VALUE)).square() * _STRUCTURE**2 / (structure + _STRUCTURE**2)
    stretch = _STRETCH * (variance + noise + _LEAST_CONTRAST**2).rsqrt()
    return torch.cat([gains * stretch, _CENTER - mean * stretch], -3)


def _light_color(colors: Tensor, gray: Tensor, weight: Tensor) -> Tensor:
    """The light's colour at each cell, with a mean of 1 over the channels.

    It starts white, and twice moves to the mean of the nearby cells that resemble it. So a coloured
    object is outvoted by a duller ground, even a small or dark one, and keeps its colour.
    """
    chroma = (colors + _CODE) / (gray + _CODE)
    trust = weight * (gray + _BLACK) / (gray + _DARK)
    light: Tensor | float = 1.0
    for _ in range(2):
        distance = (chroma - light).square().mean(-3, keepdim=True) / _OBJECT_CHROMA**2
        votes = chroma * (trust / (1 + distance).square())
        everywhere = _GLOBAL_SHARE * votes.mean((-2, -1), keepdim=True)
        votes = blurred(votes, constant(WIDE, votes)) + everywhere
        votes = votes.clamp(min=1e-12)
        light = found = votes / votes.mean(-3, keepdim=True)
    return found


def _local_mean(weight: Tensor, blur: Tensor) -> Callable[[Tensor], Tensor]:
    """From the cells' values, times their ``weight``, to the mean around each."""
    nearby = blurred(weight, blur).clamp(min=1e-12)
    return lambda weighted: blurred(weighted, blur) / nearby


def blurred(cells: Tensor, weights: Tensor) -> Tensor:
    return weights @ cells @ weights.t()


@with_kernel("normalize.apply")
def _apply(image: Tensor, grid: Tensor, box: Tensor, space: ColorSpace) -> Tensor:
    gains, offset = grid.split((3, 1), -3)

    def band(part: Tensor, rows: slice) -> Tensor:
        values = to_photographic(to_float(part), space)
        result = values * enlarge(gains, image, rows, box) + enlarge(offset, image, rows, box)
        return from_float(from_photographic(result.sigmoid(), space), image.dtype)

    return in_bands(image, band)
