"""The pass of ``RandomLight``: a scene under an uneven light, as another camera records it."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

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
from torchcc.core.pixels.passes import enlarge, with_margins
from torchcc.core.planes import extended, finite_pixels
from torchcc.core.tensors import constant, is_readable, needs_grad, no_autocast
from torchcc.kernels.dispatch import with_kernel

# The numbers of a camera, in the order that the pass takes them.
CAMERA = (
    *("shoulder", "flare", "saturation", "midtones", "black", "noise", "seed"),
    *("blur", "compression"),
)

_REACH, _LEAST_BLUR = 3, 0.2  # pixels. A smaller blur changes nothing that shows
_BAND = 8 * compression.SIDE  # rows
_SEEDS = 2**24  # as many as a float32 from 0 to 1 can tell apart
_MIXERS = (0x2C1B3C6D, 0x297A2D39, 0x7FEB352D)  # odd, and small enough for products in int64
_UNIT_GRAIN = 6**0.5 / 256  # one over the deviation of the sum of two random bytes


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
    is_usual = encoded and clip and image.dtype == torch.float32 and is_readable(image)
    if is_usual and needs_grad(image) and not needs_grad(matrix, gains, camera) and image.numel():
        return _RecomputingPass.apply(image, matrix, gains, camera)
    return _relight(image, matrix, gains, camera, encoded, clip)


@with_kernel(
    "camera_pass.apply",
    grain=(_SEEDS, _MIXERS, _UNIT_GRAIN),
    lens=(_REACH, _LEAST_BLUR),
    colors=(compression.TO_YCC, compression.FROM_YCC, compression.MIDDLE),
    coding=(compression.COSINES, compression.STEPS, compression.LEAST),
)
def _relight(
    image: Tensor, matrix: Tensor, gains: Tensor, camera: Tensor, encoded: bool, clip: bool
) -> Tensor:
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


class _RecomputingPass(torch.autograd.Function):
    """The usual pass, saving only its inputs. Backward takes one image at a time, step by step."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, *light: Tensor) -> Tensor:
        ctx.save_for_backward(image, *light)
        return _relight(image, light[0], light[1], light[2], True, True)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        image, *light = ctx.saved_tensors
        if torch.is_grad_enabled() or not is_readable(upstream) or not image.sum().isfinite():
            return _gradient.__wrapped__(upstream, image, *light), None, None, None  # type: ignore[attr-defined]
        batch, result = image.shape[:-3], torch.empty_like(image)
        light = [x.expand(*batch, *x.shape[-n:]) for x, n in zip(light, (2, 3, 1), strict=True)]
        for index in np.ndindex(batch):
            result[index] = _of_one_image(upstream[index], image[index], *(x[index] for x in light))
        return result, None, None, None


def _of_one_image(
    flow: Tensor, image: Tensor, matrix: Tensor, gains: Tensor, camera: Tensor
) -> Tensor:
    (blur, factor), sharp = camera[-2:], camera * constant((1.0,) * 7 + (0.0, 0.0), camera)
    soft = _smoothed(extended(image, (_REACH,) * 4), blur) if blur >= _LEAST_BLUR else image
    if factor >= compression.LEAST:
        flow, lit = flow.clone(), _relight(soft, matrix, gains, sharp, True, True)
        for part, own in zip(lit.split(_BAND, -2), flow.split(_BAND, -2), strict=True):
            with torch.enable_grad():
                leaf = part.detach().requires_grad_()
                coded = clip_to_range(compression.compress(leaf, factor.view(1, 1, 1)))
            own.copy_(torch.autograd.grad(coded, leaf, own)[0])
    flow = _gradient(flow, soft, matrix, gains, sharp)
    if soft is image:
        return flow
    flow = _smoothed(pad(flow, (2 * _REACH,) * 4), blur)
    for axis in (-2, -1):  # the margins were copies of the outer pixels
        before, flow, after = flow.split((_REACH, flow.shape[axis] - 2 * _REACH, _REACH), axis)
        flow.select(axis, 0).add_(before.sum(axis))
        flow.select(axis, -1).add_(after.sum(axis))
    return flow


@with_kernel("camera_pass.gradient", grain=(_SEEDS, _MIXERS, _UNIT_GRAIN), luma=compression.LUMA)
def _gradient(
    upstream: Tensor, image: Tensor, matrix: Tensor, gains: Tensor, camera: Tensor
) -> Tensor:
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        leaf = image.view_as(image) if higher_order else image.detach().requires_grad_()
        result = _relight(leaf, matrix, gains, camera, True, True)
    return torch.autograd.grad(result, leaf, upstream, create_graph=higher_order)[0]


def _taps(deviation: Tensor) -> Tensor:
    squares = constant(tuple(-0.5 * tap**2 for tap in range(-_REACH, _REACH + 1)), deviation)
    variance = torch.where(deviation < _LEAST_BLUR, 1e-6, deviation.square())
    return (squares / variance).softmax(-1)


def _smoothed(values: Tensor, deviation: Tensor) -> Tensor:
    """The blur of one image, without its margins. A product would copy it sevenfold."""
    taps = _taps(deviation).tolist()
    for axis in (-2, -1):
        count = values.shape[axis] - 2 * _REACH
        total = values.narrow(axis, 0, count) * taps[0]
        for start, weight in enumerate(taps[1:], 1):
            total.add_(values.narrow(axis, start, count), alpha=weight if weight > 1e-9 else 0)
        values = total
    return values


def _blurred(image: Tensor, rows: slice, deviation: Tensor) -> Tensor:
    """These rows as floats, after the blur. Beyond the picture's edge its last pixels repeat."""
    values, weights = with_margins(image, rows, _REACH), _taps(deviation).unsqueeze(-1)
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
