"""Which of the reference colours in a picture can be trusted.

``benchmarks.references`` measures how often a covered one is found, and a sound one lost.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.algebra import diagonal_matrix, eye, inverse, matvec
from torchcc.core.sampling import ABOVE_WHITE, CLIP_LEVEL
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import never_halved

_BLACK_CODE = 3.5 / 255 / 12.92  # linear
_BLACK_SHARE = 0.003  # of the brightest reference
_ENOUGH, _MOST_LEFT_OUT = 5, 4
_DARK = 0.3  # of the mean target; keeps the noise and the flare of dark references from counting
_MIXING = 0.03  # the cost of mixing channels, which a change of light hardly does
_LEAST_ERROR, _OVER_OTHERS = 0.04, 6.0  # squared, relative to a typical colour
_INEXACT = 0.003  # with less error than this, one matrix explains them all


def are_sound(linear: Tensor, space: ColorSpace) -> Tensor:
    """``(..., N)``, False for the colours ``(..., N, 3)`` that are clipped, black or not finite."""
    level = ((CLIP_LEVEL + 0.055) / 1.055) ** 2.4 if space.encoded else CLIP_LEVEL
    at_top = (linear >= level) & (linear <= (torch.inf if space.encoded else ABOVE_WHITE))
    sound = (linear.abs() < torch.inf).all(-1)
    if space.name != "xyz":  # where 1 is the luminance of white, and no limit
        sound = sound & ~at_top.any(-1)
    peak = torch.where(sound, linear.amax(-1), 0.0)
    least = _BLACK_SHARE * peak.amax(-1, keepdim=True)
    return peak > least.clamp(min=_BLACK_CODE if space.encoded else 0.0)


def agree(seen: Tensor, target: Tensor, used: Tensor) -> Tensor:
    """``used (..., N)`` without the linear colours that the light on the others cannot explain.

    The worst is taken away, again and again while five remain. The last that was far worse than
    those after it is left out, with all before it; so two covered ones do not hide each other.
    """
    count = seen.shape[-2]
    if count < _ENOUGH:
        return used
    seen = never_halved(torch.where(used.unsqueeze(-1), seen, 0.0))
    target = never_halved(target).expand_as(seen)
    size = target.abs().mean(-1, keepdim=True)
    size = (size + _DARK * size.mean(-2, keepdim=True)).clamp(min=1e-12)
    x, y = target / size, seen / size
    y = y / y.abs().amax((-2, -1), keepdim=True).clamp(min=1e-18)
    # What each colour adds to the sums from which a fit's error follows.
    terms = torch.cat(
        [(x.unsqueeze(-1) * z.unsqueeze(-2)).flatten(-2) for z in (x, y)]
        + [y.square(), torch.ones_like(size)],
        -1,
    )
    places = torch.arange(count, device=seen.device)
    kept = used
    for _ in range(min(count - _ENOUGH + 1, _MOST_LEFT_OUT)):
        own = terms * kept.unsqueeze(-1)
        sums = own.sum(-2, keepdim=True)
        error, without = _error(torch.cat([sums, sums - own], -2), _MIXING).split((1, count), -1)
        best, worst = torch.where(kept, without, torch.inf).min(-1, keepdim=True)
        number, kept = sums[..., -1], kept & (places != worst)
        usual = best / (number - 4).clamp(min=1.0)
        stands_out = error - best > _LEAST_ERROR + _OVER_OTHERS * usual
        stands_out = stands_out & (number >= _ENOUGH) & (_error(sums, 1e-4) > _INEXACT)
        used = (stands_out & kept) | (~stands_out & used)  # ONNX cannot select booleans
    return used


def _error(sums: Tensor, mixing: float) -> Tensor:
    """The squared error of predicting the colours from their targets, relative to each channel."""
    gram, products, energy, number = sums.split((9, 9, 3, 1), -1)
    products = products.unflatten(-1, (3, 3)).transpose(-2, -1)
    grams = gram.unflatten(-1, (1, 3, 3)) + diagonal_matrix(mixing * (1.001 - eye(sums)))
    explained = (products * matvec(inverse(grams), products)).sum(-1)
    return (number * (energy - explained) / energy.clamp(min=1e-12)).mean(-1)
