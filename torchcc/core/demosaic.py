"""From a Bayer sensor's frame to RGB.

Malvar, He and Cutler, "High-quality linear interpolation for demosaicing of Bayer-patterned color
images", ICASSP 2004.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad, pixel_shuffle

from torchcc.core.checks import check_choice, check_number
from torchcc.core.choices import PATTERNS
from torchcc.core.encoding import WHITE_CODE
from torchcc.core.images import is_far_above_white, plain
from torchcc.core.layer import Layer
from torchcc.core.pixels import clip_to_range
from torchcc.core.tensors import beside, is_readable, no_autocast, work_dtype
from torchcc.kernels.dispatch import with_kernel

# The paper's filters in eighths, by their upper left quarters. They give a pixel's own colour,
# green, the colour that is left and right of a green pixel, and the one at a pixel's corners.
_OWN = ((0, 0, 0), (0, 0, 0), (0, 0, 8))
_GREEN = ((0, 0, -1), (0, 0, 2), (-1, 2, 4))
_BESIDE = ((0, 0, 0.5), (0, -1, 0), (-1, 4, 5))
_CORNERS = ((0, 0, -1.5), (0, 2, 0), (-1.5, 0, 6))
_LEAST_SIDE = 4


class Demosaic(Layer):
    """From Bayer frames ``(..., 1, H, W)`` to linear float RGB ``(..., 3, H, W)``, from 0 to 1.

    The result is the sensor's own colours, with no white balance: follow it with
    :class:`WhiteBalance` in a linear space. It is one convolution, so it trains and exports.

    Args:
        pattern: The colours of the top left 2 by 2 pixels, row by row: ``"RGGB"``, ``"BGGR"``,
            ``"GRBG"`` or ``"GBRG"``. OpenCV's ``COLOR_BayerBG2RGB`` is ``"RGGB"``.
        black: The value of no light.
        white: The value at which the sensor clips, such as 4095 for 12 bits. By default it is 1 for
            floats, and the greatest value of uint8 or uint16.

    Example:
        >>> frame = torch.tensor([[200, 100], [100, 50]], dtype=torch.uint8).repeat(1, 2, 2)
        >>> Demosaic("RGGB", white=200)(frame)[:, 0, 0]
        tensor([1.0000, 0.5000, 0.2500])
    """

    filters: Tensor

    def __init__(self, pattern: str, *, black: float = 0, white: float | None = None) -> None:
        super().__init__("camera")
        self.pattern = pattern.upper() if isinstance(pattern, str) else pattern
        check_choice("pattern", self.pattern, PATTERNS)
        check_number("black", black, 0.0)
        self.black, self.white = (
            float(black),
            None if white is None else self._checked(white, black),
        )
        self.store_constant("filters", _filters(self.pattern))

    def forward(self, mosaic: Any, *rest: Any) -> Any:
        """Of one tensor or a list of them. Further arguments, such as targets, pass untouched."""
        is_list = isinstance(mosaic, list)
        result = (
            [self._interpolate(one) for one in mosaic] if is_list else self._interpolate(mosaic)
        )
        return (result, *rest) if rest else result

    def _interpolate(self, mosaic: Tensor) -> Tensor:
        _check_mosaic(mosaic)
        if self.white is None and not (mosaic.is_floating_point() or mosaic.dtype in WHITE_CODE):
            raise TypeError(f"a frame of {mosaic.dtype} needs its white, such as white=4095")
        white = self.white or self._checked(WHITE_CODE.get(mosaic.dtype, 1.0), self.black)
        is_full = white == WHITE_CODE.get(mosaic.dtype)
        if not is_full and is_readable(mosaic) and is_far_above_white(plain(mosaic), white):
            raise ValueError(
                f"this frame's values go far above its white, {white:g}. Give the value at which "
                "the sensor clips, such as white=255 or white=4095"
            )
        return _demosaic(plain(mosaic), beside(self.filters, mosaic), self.black, white)

    @staticmethod
    def _checked(white: float, black: float) -> float:
        check_number("white", white)
        if white <= black:
            raise ValueError(f"white must be above black, {black:g}; got {white:g}. Give white=")
        return float(white)


@with_kernel("conventions.demosaic")
def _demosaic(mosaic: Tensor, filters: Tensor, black: float, white: float) -> Tensor:
    values = (mosaic.to(work_dtype(mosaic)) - black) / (white - black)
    height, width = mosaic.shape[-2:]
    # Mirroring keeps the pattern. The third line completes the last tile of an odd side.
    padded = pad(values.reshape(-1, 1, height, width), (2, 3, 2, 3), "reflect")
    with no_autocast(values):
        tiles = conv2d(padded, filters, stride=2)
    rgb = pixel_shuffle(tiles, 2)[..., :height, :width]
    return clip_to_range(rgb).reshape(*mosaic.shape[:-3], 3, height, width)


def _check_mosaic(mosaic: Any) -> None:
    if not isinstance(mosaic, Tensor):
        raise TypeError(
            f"a Bayer frame must be a tensor (..., 1, H, W); got {type(mosaic).__name__}. For an "
            "array, use torch.from_numpy(frame)[None]"
        )
    if mosaic.ndim < 3 or mosaic.shape[-3] != 1:
        raise ValueError(
            f"a Bayer frame must have shape (..., 1, H, W); got {tuple(mosaic.shape)}. Add the "
            "channel with frame[..., None, :, :], or of three equal ones keep [..., :1, :, :]"
        )
    if mosaic.shape[-2] < _LEAST_SIDE or mosaic.shape[-1] < _LEAST_SIDE:
        raise ValueError(f"a Bayer frame must be at least 4 by 4; got {tuple(mosaic.shape)}")


def _filters(pattern: str) -> Tensor:
    """``(12, 1, 6, 6)``: for each colour, and then each pixel of a 2 by 2 tile."""
    filters = np.zeros((3, 2, 2, 6, 6))
    for channel, y, x in np.ndindex(3, 2, 2):
        wanted, own, beside = "RGB"[channel], pattern[2 * y + x], pattern[2 * y + 1 - x]
        if wanted == own or own != "G":
            quarter = np.array(_OWN if wanted == own else _GREEN if wanted == "G" else _CORNERS)
        else:
            quarter = np.array(_BESIDE) if wanted == beside else np.array(_BESIDE).T
        filters[channel, y, x, y : y + 5, x : x + 5] = np.pad(quarter, (0, 2), "reflect") / 8
    return torch.from_numpy(filters).float().view(12, 1, 6, 6)
