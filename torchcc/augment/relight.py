"""The pass of ``RandomLight``: a scene under an uneven light, as another camera records it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.encoding import (
    close_shoulder,
    decode,
    encode,
    from_float,
    open_shoulder,
    read_linear,
)
from torchcc.core.pixels import clip_to_range, in_bands, mix
from torchcc.core.pixels.field import enlarge
from torchcc.core.tensors import constant
from torchcc.kernels.dispatch import with_kernel

# The numbers of a camera, in the order that the pass takes them.
CAMERA = ("shoulder", "flare", "saturation", "midtones", "black", "noise", "seed")

_LUMA = (0.299, 0.587, 0.114)
_SEEDS = 2**24  # as many as a float32 from 0 to 1 can tell apart
_MIXERS = (0x2C1B3C6D, 0x297A2D39, 0x7FEB352D)  # odd, and small enough for products in int64
_UNIT_GRAIN = 6**0.5 / 256  # one over the deviation of the sum of two random bytes


@with_kernel("relight.apply", luma=_LUMA, seeds=_SEEDS, mixers=_MIXERS, unit_grain=_UNIT_GRAIN)
def relight(
    image: Tensor, matrix: Tensor, gains: Tensor, camera: Tensor, encoded: bool, clip: bool
) -> Tensor:
    """Change a checked image, which has a picture for each of the other arguments' entries.

    Beneath the ``shoulder``, linear values go through ``matrix (..., 3, 3)``, gain the ``flare``,
    and are scaled by ``gains (..., 3, G, G)``. The rest of ``camera (..., 7)`` acts on encoded
    values: ``saturation`` scales their distance from luma, ``midtones`` adds up to a quarter of
    itself to the middle grays, ``black`` is what 0 becomes, and ``noise`` is a standard deviation.
    """
    shoulder, flare, saturation, midtones, black, noise, seed = camera[
        ..., None, None, None
    ].unbind(-4)
    limit = clip_to_range if clip else lambda values: values

    def band(part: Tensor, rows: slice) -> Tensor:
        opened = open_shoulder(read_linear(part, encoded), shoulder)
        lit = (mix(opened, matrix) + flare) * enlarge(gains, image, rows)
        values = encode(limit(close_shoulder(lit, shoulder)))
        luma = mix(values, constant((_LUMA,), values))
        values = limit(luma + saturation * (values - luma))
        inside = values if clip else values.clamp(0.0, 1.0)
        values = values + (1 - inside) * (black + midtones * inside)
        values = limit(values + noise * _grain(seed.detach(), image, rows))
        return from_float(values if encoded else decode(values), image.dtype)

    return in_bands(image, band)


def _grain(seed: Tensor, image: Tensor, rows: slice) -> Tensor:
    """Noise with a deviation of 1, half of whose variance the three channels share.

    It is a hash of the seed and the pixel's number, so a draw can be replayed on any device.
    """
    down, across = (torch.arange(count, device=image.device) for count in image.shape[-2:])
    bits = (seed * _SEEDS).long() * 256 + (down[rows, None] * image.shape[-1] + across)
    for mixer in _MIXERS:
        bits = (bits & 0xFFFFFFFF) * mixer & 0xFFFFFFFF
        bits = bits ^ (bits >> 15)
    own = torch.cat([bits, bits >> 8, bits >> 16], -3) & 255
    return (own + (bits >> 24) - 255).to(seed.dtype) * _UNIT_GRAIN
