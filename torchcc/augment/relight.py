"""The pass of ``RandomLight``: a scene under an uneven light, as another camera records it."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.augment import compression
from torchcc.core.encoding import (
    close_shoulder,
    decode,
    encode,
    from_float,
    open_shoulder,
    read_linear,
)
from torchcc.core.pixels import clip_to_range, in_bands, mix
from torchcc.core.pixels.field import enlarge, with_margins
from torchcc.core.planes import finite_pixels
from torchcc.core.tensors import constant, is_readable, no_autocast
from torchcc.kernels.dispatch import with_kernel

# The numbers of a camera, in the order that the pass takes them.
CAMERA = (
    *("shoulder", "flare", "saturation", "midtones", "black", "noise", "seed"),
    *("blur", "compression"),
)

_REACH, _LEAST_BLUR = 3, 0.2  # pixels. A smaller blur changes nothing that shows
_SEEDS = 2**24  # as many as a float32 from 0 to 1 can tell apart
_MIXERS = (0x2C1B3C6D, 0x297A2D39, 0x7FEB352D)  # odd, and small enough for products in int64
_UNIT_GRAIN = 6**0.5 / 256  # one over the deviation of the sum of two random bytes


@with_kernel(
    "relight.apply",
    grain=(_SEEDS, _MIXERS, _UNIT_GRAIN),
    lens=(_REACH, _LEAST_BLUR),
    colors=(compression.TO_YCC, compression.FROM_YCC, compression.MIDDLE),
    coding=(compression.COSINES, compression.STEPS, compression.LEAST),
)
def relight(
    image: Tensor, matrix: Tensor, gains: Tensor, camera: Tensor, encoded: bool, clip: bool
) -> Tensor:
    """Change a checked image, which has a picture for each of the other arguments' entries.

    The image gets a Gaussian ``blur``, in pixels. Beneath the ``shoulder``, linear values then go
    through ``matrix (..., 3, 3)``, gain the ``flare``, and are scaled by ``gains (..., 3, G, G)``.
    The rest of ``camera (..., 9)`` acts on encoded values: ``saturation`` scales their distance
    from luma, ``midtones`` adds up to a quarter of itself to the middle grays, ``black`` is what 0
    becomes, ``noise`` is a standard deviation, and ``compression`` scales JPEG's tables.
    """
    numbers = camera[..., None, None, None].unbind(-4)
    shoulder, flare, saturation, midtones, black, noise, seed, blur, factor = numbers
    limit = clip_to_range if clip else lambda values: values
    blurs = not is_readable(camera) or bool((blur >= _LEAST_BLUR).any())
    compresses = not is_readable(camera) or bool((factor >= compression.LEAST).any())

    def band(part: Tensor, rows: slice) -> Tensor:
        sharp = _blurred(image, rows, blur) if blurs else finite_pixels(part)[0]
        opened = open_shoulder(read_linear(sharp, encoded), shoulder)
        lit = (mix(opened, matrix) + flare) * enlarge(gains, image, rows)
        values = encode(limit(close_shoulder(lit, shoulder)))
        luma = mix(values, constant((compression.LUMA,), values))
        values = limit(torch.lerp(luma, values, saturation))
        inside = values if clip else values.clamp(0.0, 1.0)
        values = values.addcmul(1 - inside, black.addcmul(midtones, inside))
        values = limit(values.addcmul(noise, _grain(seed.detach(), image, rows)))
        values = limit(compression.compress(values, factor)) if compresses else values
        result = from_float(values if encoded else decode(values), image.dtype)
        return torch.where(part.isfinite(), result, part) if part.is_floating_point() else result

    return in_bands(image, band, compression.SIDE)


def _blurred(image: Tensor, rows: slice, deviation: Tensor) -> Tensor:
    """These rows as floats, after the blur. Beyond the picture's edge its last pixels repeat."""
    squares = constant(tuple(-0.5 * tap**2 for tap in range(-_REACH, _REACH + 1)), deviation)
    variance = torch.where(deviation < _LEAST_BLUR, 1e-6, deviation.square())
    weights = (squares / variance).softmax(-1).unsqueeze(-1)
    values = with_margins(image, rows, _REACH)
    with no_autocast(values):
        for axis in (-2, -1):
            values = (values.unfold(axis, 2 * _REACH + 1, 1) @ weights).squeeze(-1)
    return values


def _grain(seed: Tensor, image: Tensor, rows: slice) -> Tensor:
    """Noise with a deviation of 1, half of whose variance the three channels share.

    It is a hash of the seed and the pixel's number, so a draw can be replayed on any device.
    """
    (height, width), top = image.shape[-2:], rows.start or 0
    bottom = height if rows.stop is None else min(rows.stop, height)
    pixels = torch.arange(top * width, bottom * width, device=image.device).view(
        bottom - top, width
    )
    bits = torch.add(pixels, (seed * _SEEDS).long(), alpha=256) & 0xFFFFFFFF
    for mixer in _MIXERS:
        bits = bits * mixer & 0xFFFFFFFF
        bits = bits ^ (bits >> 15)
    own = torch.cat([bits, bits >> 8, bits >> 16], -3) & 255
    return (own + (bits >> 24) - 255).to(seed.dtype) * _UNIT_GRAIN
