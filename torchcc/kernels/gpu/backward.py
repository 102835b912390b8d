"""The pixel pass's gradient. It needs nothing saved but the image.

``flow`` is the gradient on its way from the result back to the image.
"""

from __future__ import annotations

import triton
import triton.language as tl

from torchcc.kernels.gpu import blocks, forward, launch
from torchcc.kernels.gpu.blocks import Value, clamp, decode, locate, within
from torchcc.kernels.gpu.forward import highest, load_color, lowest, mix, times


@launch.kernel
def gradients(
    source: Value,
    upstream: Value,
    to_image: Value,
    to_affine: Value,
    pixels: Value,
    matrices: Value,
    offsets: Value,
    shoulders: Value,
    steps: Value,
    shoulder: Value,
    white: Value,
    blown: Value,
    DECODE: tl.constexpr,
    ENCODE: tl.constexpr,
    CLIP: tl.constexpr,
    INTERLEAVED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Fill ``to_image`` if given, and this block's ``to_affine``: a matrix beside an offset."""
    image, at, apart, inside = locate(pixels, INTERLEAVED, BLOCK)
    stored, flow = load_color(source + at, apart, inside), load_color(upstream + at, apart, inside)
    matrix, linear = matrices + image * steps[0], stored
    if DECODE:
        linear = decode(stored[0]), decode(stored[1]), decode(stored[2])
    if shoulders is not None:
        shoulder = tl.load(shoulders + image * steps[2])
    if shoulder is not None:
        x = forward.open_shoulder(linear, shoulder)
        mixed, shares = mix(x, matrix, 3, 1), forward.blown_shares(x, blown, shoulder)
        allowed = forward.allow(x, mixed, shares)
        kept = forward.keep(allowed, x, shares)
        flow = _through_output(flow, forward.close_shoulder(kept, shoulder), ENCODE, CLIP)
        flow = times(flow, _slopes(kept, shoulder, 1 / (1 - shoulder)))
        flow, beside, to_shares = _through_keep(flow, allowed, x, shares)
        flow, beside, to_shares = _through_allow(flow, beside, to_shares, x, mixed, shares)
        beside = _plus(beside, _through_shares(to_shares, x, blown, shoulder))
    else:
        x = linear
        mixed = mix(x, matrix, 3, 1)
        if offsets is not None:
            mixed = forward.shift(mixed, offsets + image * steps[1])
        if white is not None:
            shares, kept = forward.blown_shares(x, blown, 0.0), times(x, white)
            flow = _through_output(flow, forward.keep(mixed, kept, shares), ENCODE, CLIP)
            flow, beside, to_shares = _through_keep(flow, mixed, kept, shares)
            beside = _plus(times(beside, white), _through_shares(to_shares, x, blown, 0.0))
        else:
            flow = _through_output(flow, mixed, ENCODE, CLIP)

    sums = to_affine + 12 * tl.program_id(0).to(tl.int64)
    for row in tl.static_range(3):
        for column in tl.static_range(3):
            tl.store(sums + 4 * row + column, tl.sum(flow[row] * x[column], 0))
        tl.store(sums + 4 * row + 3, tl.sum(flow[row], 0))
    if to_image is not None:
        flow = mix(flow, matrix, 1, 3)
        if shoulder is not None:
            flow = times(_plus(flow, beside), _slopes(linear, -shoulder, 1.0))
        elif white is not None:
            flow = _plus(flow, beside)
        for c in tl.static_range(3):
            value = flow[c]
            if DECODE:
                base = clamp(stored[c], blocks.ENCODED_KNEE, blocks.INFINITY) + (blocks.SCALE - 1)
                curved = linear[c] * blocks.GAMMA / base
                value *= tl.where(stored[c] <= blocks.ENCODED_KNEE, 1 / blocks.SLOPE, curved)
            tl.store(to_image + at + c * apart, value.to(to_image.dtype.element_ty), inside)


@triton.jit
def _plus(x: Value, y: Value) -> Value:
    return x[0] + y[0], x[1] + y[1], x[2] + y[2]


@triton.jit
def _through_output(flow: Value, y: Value, ENCODE: tl.constexpr, CLIP: tl.constexpr) -> Value:
    return (
        _through_curve(flow[0], y[0], ENCODE, CLIP),
        _through_curve(flow[1], y[1], ENCODE, CLIP),
        _through_curve(flow[2], y[2], ENCODE, CLIP),
    )


@triton.jit
def _through_curve(flow: Value, y: Value, ENCODE: tl.constexpr, CLIP: tl.constexpr) -> Value:
    if ENCODE:
        logarithm = tl.log2(clamp(y, blocks.LINEAR_KNEE, blocks.INFINITY))
        curved = tl.exp2(logarithm * (1 / blocks.GAMMA - 1)) * (blocks.SCALE / blocks.GAMMA)
        flow *= tl.where(y <= blocks.LINEAR_KNEE, blocks.SLOPE, curved)
    if CLIP:
        flow = tl.where(within(y, 0.0, 1.0), flow, 0.0)
    return flow


@triton.jit
def _slopes(x: Value, bend: Value, top: Value) -> Value:
    """Those of ``x / (1 + bend x)``, which is straight outside 0 to ``top``."""
    return _slope(x[0], bend, top), _slope(x[1], bend, top), _slope(x[2], bend, top)


@triton.jit
def _slope(x: Value, bend: Value, top: Value) -> Value:
    slope = 1 / (1 + bend * clamp(x, 0.0, top))
    return tl.where(within(x, 0.0, top), slope * slope, slope)


@triton.jit
def _shared_by(flow: Value, x: Value, extreme: Value) -> Value:
    """The gradient of the highest or lowest channel. Channels that tie share it, as in torch."""
    red, green = (x[0] == extreme).to(tl.float32), (x[1] == extreme).to(tl.float32)
    blue = (x[2] == extreme).to(tl.float32)
    each = flow / tl.maximum(red + green + blue, 1.0)
    return red * each, green * each, blue * each


@triton.jit
def _through_keep(flow: Value, y: Value, kept: Value, shares: Value) -> Value:
    """The gradients of the three arguments of ``forward.keep``."""
    share = lowest(shares)
    total = flow[0] * (kept[0] - y[0]) + flow[1] * (kept[1] - y[1]) + flow[2] * (kept[2] - y[2])
    to_y, to_kept = (
        times(flow, (1 - share, 1 - share, 1 - share)),
        times(flow, (share, share, share)),
    )
    return to_y, to_kept, _shared_by(total, shares, share)


@triton.jit
def _through_allow(
    flow: Value, beside: Value, to_shares: Value, x: Value, mixed: Value, shares: Value
) -> Value:
    """The gradient of ``mixed``, and those of ``x`` and ``shares`` added to the ones so far."""
    top = highest(mixed)
    r = _through_raising(flow[0], x[0], mixed[0], top, shares[0])
    g = _through_raising(flow[1], x[1], mixed[1], top, shares[1])
    b = _through_raising(flow[2], x[2], mixed[2], top, shares[2])
    flow = _plus((r[0], g[0], b[0]), _shared_by(r[3] + g[3] + b[3], mixed, top))
    return flow, _plus(beside, (r[1], g[1], b[1])), _plus(to_shares, (r[2], g[2], b[2]))


@triton.jit
def _through_raising(flow: Value, x: Value, mixed: Value, top: Value, share: Value) -> Value:
    """One channel's gradients of ``mixed``, ``x``, ``share`` and ``top``."""
    raised, low, high = flow * share, x < mixed, x > top
    return (
        tl.where(low, flow, flow - raised),
        tl.where(low | high, 0.0, raised),
        flow * (clamp(x, mixed, top) - mixed),
        tl.where(high, raised, 0.0),
    )


@triton.jit
def _through_shares(flow: Value, x: Value, blown: Value, shoulder: Value) -> Value:
    start, rate = forward.blown_range(blown, shoulder)
    return (
        tl.where(within((x[0] - start) * rate, 0.0, 1.0), flow[0] * rate, 0.0),
        tl.where(within((x[1] - start) * rate, 0.0, 1.0), flow[1] * rate, 0.0),
        tl.where(within((x[2] - start) * rate, 0.0, 1.0), flow[2] * rate, 0.0),
    )
