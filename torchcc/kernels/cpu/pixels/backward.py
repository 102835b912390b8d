"""The kernel of the pixel pass's gradient. It needs nothing saved but the image."""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32

from torchcc.kernels.cpu import curve
from torchcc.kernels.cpu.blends import mix_rows
from torchcc.kernels.cpu.blocks import ROW, decode_row, encode_row, load, locate, new_rows, store
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp, higher, lower
from torchcc.kernels.cpu.jit import formula, kernel, step, summing_step, use_wide_registers

Color = tuple[f32, f32, f32]


@kernel
def affine_gradients(
    first: int,
    stop: int,
    source: np.ndarray,
    upstream: np.ndarray,
    to_image: np.ndarray,
    to_affine: np.ndarray,
    interleaved: bool,
    pixels: int,
    matrices: np.ndarray,
    offsets: np.ndarray,
    decoded: bool,
    encoded: bool,
    clip: bool,
    shoulders: np.ndarray,
    blown: tuple[float, float],
) -> None:
    """Fill ``to_image`` unless it is empty, and ``to_affine[task]``: a matrix beside an offset."""
    use_wide_registers()
    rows, flow = new_rows(), new_rows()
    slopes, spare, beside = new_rows(), new_rows(), new_rows()
    for task in range(first, stop):
        image, _, count = locate(task, pixels)
        matrix, offset = matrices[image % len(matrices)], offsets[image % len(offsets)]
        load(source, interleaved, pixels, task, ONE, rows)
        load(upstream, interleaved, pixels, task, ONE, flow)
        shoulder = shoulders[image % len(shoulders)] if len(shoulders) else ZERO
        for channel in range(3):
            open_with_slope(rows[channel], slopes[channel], count, decoded, shoulder)
        start = f32(blown[0] / (1 - shoulder * blown[0]))
        rate = f32(1 / (blown[1] / (1 - shoulder * blown[1]) - start))
        if len(shoulders):
            _allow(rows, matrix, start, rate, beside, count)
        else:
            mix_rows(matrix, rows, beside, count)
        for channel in range(3):
            row, shift = beside[channel], offset[channel]
            for i in range(count):
                row[i] += shift
            close_with_slope(row, flow[channel], spare[0], count, encoded, clip, shoulder)
        if len(shoulders):
            _through_allowing(rows, matrix, start, rate, flow, beside, count)
        for channel in range(3):
            _sum_products(flow[channel], rows, count, to_affine[task, channel])
        if len(to_image):
            mix_rows(matrix.T.copy(), flow, spare, count)
            for channel in range(3):
                slope, mixed, direct = slopes[channel], spare[channel], beside[channel]
                for i in range(count if len(shoulders) else 0):
                    mixed[i] += direct[i]
                for i in range(count):
                    slope[i] *= mixed[i]
            store(to_image, interleaved, pixels, task, ONE, slopes)


@step
def open_with_slope(
    row: np.ndarray, slope: np.ndarray, count: int, decoded: bool, shoulder: f32
) -> None:
    """Make stored values linear and open their shoulder, and write the slope of that."""
    use_wide_registers()
    for i in range(count):
        slope[i] = row[i] if decoded else ONE
    if decoded:
        decode_row(row, count)
    for i in range(count if decoded else 0):
        x = slope[i]
        curved = curve.GAMMA * row[i] / (x + (curve.SCALE - ONE))
        slope[i] = curve.INVERSE_SLOPE if x <= curve.ENCODED_KNEE else curved
    for i in range(count if shoulder else 0):
        inside = clamp(row[i], ZERO, ONE)
        gain = ONE / (ONE - shoulder * inside)
        slope[i] *= gain * (gain if row[i] < ONE else ONE)
        row[i] *= gain


@step
def close_with_slope(
    row: np.ndarray,
    flow: np.ndarray,
    linear: np.ndarray,
    count: int,
    encoded: bool,
    clip: bool,
    shoulder: f32,
) -> None:
    """Close the shoulder and encode, without clipping. ``flow`` is multiplied by the slope."""
    use_wide_registers()
    top = ONE / (ONE - shoulder)
    for i in range(count if shoulder else 0):
        gain = ONE / (ONE + shoulder * clamp(row[i], ZERO, top))
        flow[i] *= gain * (gain if row[i] < top else ONE)
        row[i] *= gain
    for i in range(count):
        linear[i] = row[i]
    if encoded:
        encode_row(row, count, clip)
    for i in range(count):
        y = linear[i]
        curved = curve.INVERSE_GAMMA * (row[i] + (curve.SCALE - ONE)) / y
        slope = curve.SLOPE if y <= curve.LINEAR_KNEE else curved
        passed = flow[i] * (slope if encoded else ONE)
        flow[i] = passed if (not clip) | ((y >= ZERO) & (y <= ONE)) else ZERO


@formula
def _mixed(m: tuple[f32, ...], old: Color, start: f32, rate: f32) -> tuple[Color, Color, Color]:
    """A pixel after the matrix, the same with no channel dimmed, and its blown shares."""
    r, g, b = old
    x, y = m[0] * r + m[1] * g + m[2] * b, m[3] * r + m[4] * g + m[5] * b
    z = m[6] * r + m[7] * g + m[8] * b
    most = higher(x, higher(y, z))
    raised = clamp(r, x, most), clamp(g, y, most), clamp(b, z, most)
    u, v = clamp((r - start) * rate, ZERO, ONE), clamp((g - start) * rate, ZERO, ONE)
    return (x, y, z), raised, (u, v, clamp((b - start) * rate, ZERO, ONE))


@formula
def _nine(m: np.ndarray) -> tuple[f32, ...]:
    return m[0, 0], m[0, 1], m[0, 2], m[1, 0], m[1, 1], m[1, 2], m[2, 0], m[2, 1], m[2, 2]


@formula
def _allowed(mixed: Color, raised: Color, shares: Color) -> Color:
    x, y, z = mixed
    u, v, w = shares
    return x + u * (raised[0] - x), y + v * (raised[1] - y), z + w * (raised[2] - z)


@step
def _allow(
    rows: np.ndarray, matrix: np.ndarray, start: f32, rate: f32, result: np.ndarray, count: int
) -> None:
    """``core.pixels.passes.allow_for_clipping``."""
    use_wide_registers()
    m, old, new = _nine(matrix), rows.ravel(), result.ravel()
    for i in range(count):
        r, g, b = old[i], old[ROW + i], old[2 * ROW + i]
        mixed, raised, shares = _mixed(m, (r, g, b), start, rate)
        (x, y, z), kept = (
            _allowed(mixed, raised, shares),
            lower(shares[0], lower(shares[1], shares[2])),
        )
        new[i], new[ROW + i] = x + kept * (r - x), y + kept * (g - y)
        new[2 * ROW + i] = z + kept * (b - z)


@formula
def _through_channel(
    flow: f32, old: f32, mixed: f32, raised: f32, share: f32, kept: f32, to_kept: f32, rate: f32
) -> Color:
    """The gradients of its mixed value, of its old one, and of the greatest mixed one."""
    rest = flow * (ONE - kept)
    to_raised, to_share = rest * share, rest * (raised - mixed) + to_kept
    to_old = flow * kept + (to_share * rate if (share > ZERO) & (share < ONE) else ZERO)
    is_mixed, is_old = old <= mixed, (old > mixed) & (old == raised)
    to_most = ZERO if is_mixed | is_old else to_raised
    return (
        rest - (ZERO if is_mixed else to_raised),
        to_old + (to_raised if is_old else ZERO),
        to_most,
    )


@step
def _through_allowing(
    rows: np.ndarray,
    matrix: np.ndarray,
    start: f32,
    rate: f32,
    flows: np.ndarray,
    directs: np.ndarray,
    count: int,
) -> None:
    """``flows`` becomes the gradient of the matrix's result, and ``directs`` what bypasses that."""
    use_wide_registers()
    m, old, flow, direct = _nine(matrix), rows.ravel(), flows.ravel(), directs.ravel()
    for i in range(count):
        r, g, b = old[i], old[ROW + i], old[2 * ROW + i]
        p, q, s = flow[i], flow[ROW + i], flow[2 * ROW + i]
        (x, y, z), raised, (u, v, w) = _mixed(m, (r, g, b), start, rate)
        new, kept = _allowed((x, y, z), raised, (u, v, w)), lower(u, lower(v, w))
        to_kept = p * (r - new[0]) + q * (g - new[1]) + s * (b - new[2])
        of_red = to_kept if u == kept else ZERO
        of_green = to_kept - of_red if v == kept else ZERO
        red = _through_channel(p, r, x, raised[0], u, kept, of_red, rate)
        green = _through_channel(q, g, y, raised[1], v, kept, of_green, rate)
        blue = _through_channel(s, b, z, raised[2], w, kept, to_kept - of_red - of_green, rate)
        to_most = red[2] + green[2] + blue[2]
        of_red = to_most if (x >= y) & (x >= z) else ZERO
        of_green = to_most - of_red if y >= z else ZERO
        flow[i], flow[ROW + i] = red[0] + of_red, green[0] + of_green
        flow[2 * ROW + i] = blue[0] + (to_most - of_red - of_green)
        direct[i], direct[ROW + i], direct[2 * ROW + i] = red[1], green[1], blue[1]


@summing_step
def _sum_products(flow: np.ndarray, rows: np.ndarray, count: int, sums: np.ndarray) -> None:
    use_wide_registers()
    red, green, blue = rows[0], rows[1], rows[2]
    r = g = b = total = ZERO
    for i in range(count):
        r += flow[i] * red[i]
        g += flow[i] * green[i]
        b += flow[i] * blue[i]
        total += flow[i]
    sums[0], sums[1], sums[2], sums[3] = r, g, b, total
