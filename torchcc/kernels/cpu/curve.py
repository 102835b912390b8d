"""The sRGB curve in float32 arithmetic that vectorizes; the C library's ``pow`` does not.

Up to white it is a ratio of polynomials, which takes a third of the time of a power.
"""

from __future__ import annotations

import numpy as np
from numpy import float32 as f32
from numpy import int32 as i32

from torchcc.kernels import pixel_pass as srgb
from torchcc.kernels.cpu.jit import formula

ZERO, ONE = f32(0), f32(1)
GAMMA, INVERSE_GAMMA = f32(srgb.GAMMA), f32(1 / srgb.GAMMA)
SCALE, INVERSE_SCALE = f32(srgb.SCALE), f32(1 / srgb.SCALE)
SLOPE, INVERSE_SLOPE = f32(srgb.SLOPE), f32(1 / srgb.SLOPE)
ENCODED_KNEE, LINEAR_KNEE = f32(srgb.ENCODED_KNEE), f32(srgb.LINEAR_KNEE)

# Minimax fits to the curved segment, lowest power first. Both are within 2e-7 before rounding, and
# the second is in the root of the linear value.
_DECODE = (
    tuple(np.array([0.0008342552, 0.041237514, 0.68261635, 4.023065, 6.629554, 1.8737183], f32)),
    tuple(np.array([1.0, 5.865082, 5.804792, 0.5811491], f32)),
)
_ENCODE = (
    tuple(np.array([-0.05128587, 0.44998935, 41.125984, 165.91547, 87.71677], f32)),
    tuple(np.array([1.0, 31.983883, 149.70044, 109.44846, 3.0241947], f32)),
)

# Least-squares fits at Chebyshev points, within 2e-7: log2(1 + f) / f for 1 + f from the root of
# a half to the root of two, and (2^f - 1) / f for f from -0.5 to 0.5.
_LOG2 = tuple(np.array([1.44269496, -0.721352759, 0.480924039, -0.360241986], f32))
_LOG2 += tuple(np.array([0.287075611, -0.248821806, 0.234209851, -0.146203534], f32))
_EXP2 = tuple(np.array([0.693147188, 0.240223489, 0.055503571, 0.00966637369, 0.00133908674], f32))
_ROOT_HALF = f32(0.5**0.5).view(i32)
_ROUNDER = f32(1.5 * 2**23 + 127)  # adding it leaves a biased, rounded exponent in the low bits
_OVERFLOW, _INFINITY = f32(128), f32(np.inf)


@formula
def power(x: f32, exponent: f32) -> f32:
    """``x ** exponent`` for a result above 1e-37. It is exact at 1."""
    result = exp2(exponent * log2(x))
    return result if x < _INFINITY else x


@formula
def log2(x: f32) -> f32:
    """Of a positive, finite value."""
    bits = f32(x).view(i32)
    octave = i32(i32(bits - _ROOT_HALF) >> 23)
    f = i32(bits - (octave << 23)).view(f32) - ONE
    c = _LOG2
    series = c[4] + f * (c[5] + f * (c[6] + f * c[7]))
    series = c[0] + f * (c[1] + f * (c[2] + f * (c[3] + f * series)))
    return f32(octave) + f * series


@formula
def exp2(y: f32) -> f32:
    """``2 ** y`` for ``y`` above -126; NaN gives infinity."""
    y = y if y < _OVERFLOW else _OVERFLOW
    rounded = f32(y + _ROUNDER)
    g = y - (rounded - _ROUNDER)
    e = _EXP2
    fraction = ONE + g * (e[0] + g * (e[1] + g * (e[2] + g * (e[3] + g * e[4]))))
    return fraction * i32(rounded.view(i32) << 23).view(f32)


@formula
def polynomial(coefficients: tuple[f32, ...], x: f32) -> f32:
    total = coefficients[len(coefficients) - 1]
    for i in range(len(coefficients) - 2, -1, -1):
        total = total * x + coefficients[i]
    return total


@formula
def decode(x: f32) -> f32:
    """Values from 1 up stay as they are, for :func:`decode_above_white`."""
    curved = polynomial(_DECODE[0], x) / polynomial(_DECODE[1], x)
    curved = curved if curved < x else x
    return x * INVERSE_SLOPE if x <= ENCODED_KNEE else curved


@formula
def encode(y: f32) -> f32:
    """Values from 1 up stay as they are, for :func:`encode_above_white`."""
    root = np.sqrt(y)
    curved = polynomial(_ENCODE[0], root) / polynomial(_ENCODE[1], root)
    curved = curved if curved < ONE else ONE
    curved = curved if curved > y else y
    return y * SLOPE if y <= LINEAR_KNEE else curved


@formula
def decode_above_white(x: f32) -> f32:
    return power((x - ONE) * INVERSE_SCALE + ONE, GAMMA) if x > ONE else x


@formula
def encode_above_white(y: f32) -> f32:
    return (power(y, INVERSE_GAMMA) - ONE) * SCALE + ONE if y > ONE else y


@formula
def clamp(x: f32, low: f32, high: f32) -> f32:
    """As ``torch.clamp``: NaN stays."""
    x = low if x < low else x
    return high if x > high else x


@formula
def higher(a: f32, b: f32) -> f32:
    """``b`` if ``a`` is NaN. It is one instruction, where ``max`` takes several."""
    return a if a > b else b


@formula
def lower(a: f32, b: f32) -> f32:
    return a if a < b else b
