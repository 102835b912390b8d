"""What JPEG does to a picture, in plain tensor operations.

It follows the standard (ITU-T T.81) with full-size chroma, but rounds along a smooth staircase. So
the result is continuous in the picture, and has a gradient.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcc.core.pixels import mix
from torchcc.core.planes import extended
from torchcc.core.tensors import constant, no_autocast

SIDE = 8  # of a block

LUMA = (0.299, 0.587, 0.114)
TO_YCC = (LUMA, (-0.299 / 1.772, -0.587 / 1.772, 0.5), (0.5, -0.587 / 1.402, -0.114 / 1.402))
FROM_YCC = (
    (1.0, 0.0, 1.402),
    (1.0, -0.114 * 1.772 / 0.587, -0.299 * 1.402 / 0.587),
    (1.0, 1.772, 0.0),
)
MIDDLE = 128 / 255  # the gray that is coded as 0

# The orthonormal cosine transform: a frequency a row.
COSINES = tuple(
    tuple(
        math.sqrt((2 if u else 1) / SIDE) * math.cos((x + 0.5) * u * math.pi / SIDE)
        for x in range(SIDE)
    )
    for u in range(SIDE)
)

# The standard's tables K.1 and K.2, which are libjpeg's quality 50.
_LUMA_CODES = (
    (16, 11, 10, 16, 24, 40, 51, 61),
    (12, 12, 14, 19, 26, 58, 60, 55),
    (14, 13, 16, 24, 40, 57, 69, 56),
    (14, 17, 22, 29, 51, 87, 80, 62),
    (18, 22, 37, 56, 68, 109, 103, 77),
    (24, 35, 55, 64, 81, 104, 113, 92),
    (49, 64, 78, 87, 103, 121, 120, 101),
    (72, 92, 95, 98, 112, 100, 103, 99),
)
_CHROMA_CODES = (
    (17, 18, 24, 47, *4 * (99,)),
    (18, 21, 26, 66, *4 * (99,)),
    (24, 26, 56, *5 * (99,)),
    (47, 66, *6 * (99,)),
    *4 * (8 * (99,),),
)
STEPS = tuple(
    tuple(tuple(code / 255 for code in row) for row in table)
    for table in (_LUMA_CODES, _CHROMA_CODES, _CHROMA_CODES)
)
LEAST = 0.01  # a smaller factor is no compression


def compress(values: Tensor, factor: Tensor) -> Tensor:
    """Encoded floats ``(..., 3, H, W)`` after JPEG with its tables times ``factor (..., 1, 1, 1)``.

    libjpeg's qualities 25, 50 and 75 are the factors 2, 1 and 0.5.
    """
    height, width = values.shape[-2:]
    whole = extended(values - MIDDLE, (0, -width % SIDE, 0, -height % SIDE))
    down, across = ((count + SIDE - 1) // SIDE for count in (height, width))
    blocks = mix(whole, constant(TO_YCC, values)).unflatten(-1, (across, SIDE))
    blocks = blocks.unflatten(-3, (down, SIDE)).transpose(-3, -2)
    steps = constant(STEPS, values)[:, None, None] * factor.clamp(min=LEAST)[..., None, None]
    cosines = constant(COSINES, values)
    with no_autocast(values):
        counts = cosines @ blocks @ cosines.t() / steps
        nearest = counts.round()
        blocks = cosines.t() @ (nearest.add((counts - nearest) ** 5, alpha=16) * steps) @ cosines
    whole = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)[..., :height, :width]
    return torch.where(factor < LEAST, values, mix(whole, constant(FROM_YCC, values)) + MIDDLE)
