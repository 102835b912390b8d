"""White balance for video: steady within a shot, and prompt at a cut."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.algebra import divide, sqrt
from torchcc.core.checks import check_number
from torchcc.core.containers import Item
from torchcc.core.containers.padding import Padding, find_fill, restore_fill
from torchcc.core.encoding import from_float, widened
from torchcc.core.images import check_image, with_type
from torchcc.core.layer import Layer
from torchcc.core.sampling import sample
from torchcc.core.tensors import as_float, constant

# Frames are compared by a histogram over log(red / green) and log(blue / green).
_BINS = 9
_BIN_WIDTH = 0.5
_CENTERS = tuple(float(i - _BINS // 2) for i in range(_BINS))
_GRID = 32
_STATE = 3 + _BINS * _BINS


class VideoWhiteBalance(Layer):
    """Balance frames with a running mean of their estimates, which starts afresh at each cut.

    Like a recurrent layer it returns ``(frames, state)`` and keeps nothing itself: pass the state
    with the next call. A clip ``(..., T, 3, H, W)`` gives the same result as its frames
    ``(3, H, W)`` one by one. Leading dimensions are separate streams. A state of zeros is a start.

    A cut is a change of more than ``cut`` in the histogram of chromaticity, which ignores motion
    and exposure but sees a light being switched. It is found without gradient. A frame with no
    usable pixel, such as the black of a fade, changes nothing.

    Args:
        balance: The layer that estimates and corrects; ``WhiteBalance()`` by default.
        half_life: The number of frames after which an estimate counts half. 0 is no smoothing.
        cut: The share of the histogram, from 0 to 1, that must move. 1 never resets.
        padding: The value or colour of letterbox or mosaic fill, which does not vote or change.

    Example:
        >>> layer, state = VideoWhiteBalance(WhiteBalance("gray-world")), None
        >>> for frame in torch.rand(5, 3, 24, 32):
        ...     balanced, state = layer(frame, state)
        >>> balanced.shape, state.shape
        (torch.Size([3, 24, 32]), torch.Size([84]))
    """

    returns_state = True

    def __init__(
        self,
        balance: WhiteBalance | None = None,
        *,
        half_life: float = 15.0,
        cut: float = 0.25,
        padding: Padding = None,
    ) -> None:
        balance = WhiteBalance() if balance is None else balance
        if not isinstance(balance, WhiteBalance):
            raise TypeError(
                f"balance must be a WhiteBalance layer, such as WhiteBalance('gray-edge'); got "
                f"{balance!r}"
            )
        super().__init__(balance.space, padding)
        check_number("half_life, in frames,", half_life, 0.0, math.inf)
        check_number("cut", cut, 0.0, 1.0)
        self.balance, self.half_life, self.cut = balance, float(half_life), float(cut)

    def forward(
        self, frames: Tensor, state: Tensor | None = None, *, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The balanced frames, and the state for the next call."""
        stored = check_image(frames)
        pixels = widened(stored)
        padding = self.padding or self.balance.padding
        fill = None if padding is None else find_fill(stored, padding)
        votes = Item(fill=fill).votes(mask, pixels)
        # The balance leaves out its own padding, and takes no mask for a known light.
        needs_votes = self.padding is not None and self.balance.estimator is not None
        lights = self.balance.estimate(pixels, mask=votes if needs_votes else mask)
        histograms = self._histogram(pixels.detach(), votes)
        if pixels.ndim == 3:
            lights, histograms = lights[None], histograms[None]
        shape = (*lights.shape[:-2], _STATE)
        state = lights.new_zeros(shape) if state is None else as_float(state, lights)
        if state.shape != shape:
            raise ValueError(
                f"expected a state of shape {shape}, from the last call on these streams; got "
                f"{tuple(state.shape)}. Frames are (3, H, W) or (..., time, 3, H, W)"
            )
        steady = []
        for light, histogram in zip(lights.unbind(-2), histograms.unbind(-2), strict=True):
            state = self._step(state, light, histogram)
            steady.append(state[..., :3])
        means = torch.stack(steady, -2) if steady else lights
        result = self.balance(pixels, illuminant=means[0] if pixels.ndim == 3 else means)
        result = result if fill is None else restore_fill(result, pixels, fill)
        return with_type(
            result if pixels is stored else from_float(result, stored.dtype), frames
        ), state

    def _step(self, state: Tensor, light: Tensor, histogram: Tensor) -> Tensor:
        # The state holds a fading sum of unit lights. Its length does not matter to the balance,
        # so the first frames of a shot are averaged evenly, with no pull toward the very first.
        total, before = state[..., :3], state[..., 3:]
        moved = (histogram - before).abs().sum(-1, keepdim=True) / 2
        fade = 0.5 ** (1 / self.half_life) if self.half_life > 0 else 0.0
        total = light + torch.where(moved.clamp(max=1.0) > self.cut, 0.0, fade * total)
        lit = histogram.sum(-1, keepdim=True) > 0
        return torch.where(lit, torch.cat([total, histogram], -1), state)

    def _histogram(self, frames: Tensor, mask: Tensor | None) -> Tensor:
        pixels, weight = sample(frames, self.space, mask, _GRID)
        pixels = pixels.flatten(-2) / constant(self.space.white, pixels).unsqueeze(-1)
        brightness = pixels.mean(-2, keepdim=True)
        logs = (divide(pixels, brightness) + 0.02).log()
        places = (logs[..., ::2, :] - logs[..., 1:2, :]) / _BIN_WIDTH
        places = places.clamp(_CENTERS[0], _CENTERS[-1]).unsqueeze(-2)
        # Each pixel is shared between two bins of each axis, so small changes move little.
        shares = (1 - (places - constant(_CENTERS, places).unsqueeze(-1)).abs()).clamp(min=0.0)
        red, blue = shares.unbind(-3)
        red = red * weight.detach().flatten(-2) * sqrt(brightness)  # dark pixels are mostly noise
        counts = (red.unsqueeze(-2) * blue.unsqueeze(-3)).sum(-1).flatten(-2)
        return divide(counts, counts.sum(-1, keepdim=True))
