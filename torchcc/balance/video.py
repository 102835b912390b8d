"""A correction for video: steady within a shot, and prompt at a cut."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchcc.balance.restore_light import Plan, RestoreLight, apply_plan, plan_for
from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.algebra import divide, eye, sqrt
from torchcc.core.checks import check_number
from torchcc.core.containers import Item
from torchcc.core.encoding import decode, from_float, widened
from torchcc.core.images import check_image, check_mask, with_type
from torchcc.core.layer import Layer
from torchcc.core.padding import Padding, find_picture, restore_fill
from torchcc.core.pixels import PixelMap, apply_pixel_map
from torchcc.core.sampling import sample
from torchcc.core.sampling.cells import CELLS, measure_cells
from torchcc.core.tensors import as_float, constant

# Frames are compared by a histogram over log(red / green) and log(blue / green).
_BINS = 9
_BIN_WIDTH = 0.5
_CENTERS = tuple(float(i - _BINS // 2) for i in range(_BINS))
_GRID = 32

# A frame's exposure is moved by at most the first of these, in stops, so a fade is only delayed. A
# jump of more than the second is a light being switched.
_MOST_FLICKER, _SWITCHED = 1.5, 3.0
_DARKEST = 1e-3  # the root of a linear value

_USUAL_RATE, _USUAL_TIMES = 0.25, 1.5  # of the histogram's usual change, which fast motion raises

# The state: a fading sum of lights; the last histogram; with ``deflicker``, a fading count of
# frames, their mean level, and the usual change; and for RestoreLight, its mean plan.
_LIGHT, _HISTOGRAM, _LEVEL, _USUAL, _PLAN = 3, _BINS * _BINS, 2, 1, 3 * CELLS * CELLS + 4


class VideoWhiteBalance(Layer):
    """Balance frames with a running mean of their estimates, which starts afresh at each cut.

    Like a recurrent layer it returns ``(frames, state)`` and keeps nothing itself: pass the state
    with the next call. A clip ``(..., T, 3, H, W)`` gives the same result as its frames
    ``(3, H, W)`` one by one. Leading dimensions are separate streams. A state of zeros is a start.

    A cut is a change of more than ``cut`` in the histogram of chromaticity, which ignores motion
    and exposure but sees a light being switched. It is found without gradient. A frame with no
    usable pixel, such as the black of a fade, changes nothing.

    Args:
        balance: The layer that corrects: ``WhiteBalance()`` by default, or a ``RestoreLight``.
        half_life: The number of frames after which an estimate counts half. 0 is no smoothing.
        cut: The share of the histogram, from 0 to 1, that must move. 1 never resets.
        padding: The value or colour of letterbox or mosaic fill, which does not vote or change.
        deflicker: Hold the brightness steady too, as ``RestoreLight`` always does. A cut must then
            also stand out from the stream's usual change.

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
        balance: WhiteBalance | RestoreLight | None = None,
        *,
        half_life: float = 15.0,
        cut: float = 0.25,
        padding: Padding = None,
        deflicker: bool = False,
    ) -> None:
        balance = WhiteBalance() if balance is None else balance
        if not isinstance(balance, (WhiteBalance, RestoreLight)):
            raise TypeError(
                f"balance must be a WhiteBalance layer, such as WhiteBalance('gray-edge'), or a "
                f"RestoreLight; got {balance!r}"
            )
        super().__init__(balance.space, padding)
        check_number("half_life, in frames,", half_life, 0.0, math.inf)
        check_number("cut", cut, 0.0, 1.0)
        self.balance, self.half_life, self.cut = balance, float(half_life), float(cut)
        self.deflicker = deflicker or isinstance(balance, RestoreLight)

    def forward(
        self, frames: Tensor, state: Tensor | None = None, *, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The balanced frames, and the state for the next call."""
        stored = check_image(frames)
        pixels = widened(stored)
        padding = self.padding or self.balance.padding
        picture = None if padding is None else find_picture(stored, padding)
        votes = Item(picture=picture).votes(mask, pixels)
        if pixels.ndim == 3:  # a clip of one frame
            pixels, mask, votes = (_as_clip(x, stored) for x in (pixels, mask, votes))
        histograms = self._histogram(pixels.detach(), votes)
        total, last, level, usual, plan = self._parts(state, histograms)
        kept, lit, last, usual = self._find_shots(histograms, last, usual)
        result = pixels
        if self.deflicker:
            result, level, shares = self._steady_exposure(pixels, votes, kept, lit, level)
        if isinstance(self.balance, RestoreLight):
            own = plan_for(result, self.balance.strength, self.space, votes)
            flat = torch.cat([own.gains.log().flatten(-3), own.numbers], -1)
            means, plan = _running(flat * shares, 1 - shares, plan)
            gains = means[..., :-4].exp().reshape(own.gains.shape)
            result = apply_plan(result, Plan(gains, means[..., -4:], own.box), self.space)
        else:
            # The balance leaves out its own padding, and takes no mask for a known light.
            needs_votes = self.padding is not None and self.balance.estimator is not None
            lights = self.balance.estimate(pixels, mask=votes if needs_votes else mask)
            # The sum's length does not matter to the balance, so the first frames of a shot are
            # averaged evenly, with no pull toward the very first.
            means, total = _running(lights * lit, kept, total)
            result = self.balance(result, illuminant=means)
        result, pixels = (x[0] if stored.ndim == 3 else x for x in (result, pixels))
        result = result if picture is None else restore_fill(result, pixels, picture)
        result = result if pixels.dtype == stored.dtype else from_float(result, stored.dtype)
        return with_type(result, frames), torch.cat([total, last, level, usual, plan], -1)

    def _parts(self, state: Tensor | None, histograms: Tensor) -> tuple[Tensor, ...]:
        steady = (_LEVEL, _USUAL) if self.deflicker else (0, 0)
        plan = _PLAN if isinstance(self.balance, RestoreLight) else 0
        ends = [*itertools.accumulate((0, _LIGHT, _HISTOGRAM, *steady, plan))]
        shape = (*histograms.shape[:-2], ends[-1])
        state = histograms.new_zeros(shape) if state is None else as_float(state, histograms)
        if state.shape != shape:
            raise ValueError(
                f"expected a state of shape {shape}, from the last call on these streams; got "
                f"{tuple(state.shape)}. Frames are (3, H, W) or (..., time, 3, H, W)"
            )
        return tuple(state[..., start:stop] for start, stop in itertools.pairwise(ends))

    def _find_shots(self, histograms: Tensor, last: Tensor, usual: Tensor) -> tuple[Tensor, ...]:
        """How much of the past each frame keeps, and whether it is lit; then the two new states."""
        lit = (histograms.sum(-1, keepdim=True) > 0).to(histograms.dtype)
        seen, newest = _running(histograms, 1 - lit, last)
        before = torch.cat([last.unsqueeze(-2), seen], -2)[..., :-1, :]
        moved = ((histograms - before).abs().sum(-1, keepdim=True) / 2).clamp(max=1.0)
        if self.deflicker:  # for which a false cut would be a flash
            rate = _USUAL_RATE * lit * (before.sum(-1, keepdim=True) > 0).to(lit.dtype)
            means, latest = _running(rate * moved, 1 - rate, usual)
            moved = moved - _USUAL_TIMES * torch.cat([usual.unsqueeze(-2), means], -2)[..., :-1, :]
            usual = latest
        fade = 0.5 ** (1 / self.half_life) if self.half_life > 0 else 0.0
        return lit * fade * (moved <= self.cut).to(lit.dtype) + (1 - lit), lit, newest, usual

    def _steady_exposure(
        self, frames: Tensor, mask: Tensor | None, kept: Tensor, lit: Tensor, state: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The frames at the running mean of their levels, its state, and each one's share in it."""
        mask = None if mask is None else check_mask(mask, frames)
        sums, _, weight = measure_cells(frames, mask, self.space)[0].flatten(-2).split(3, -2)
        # A mean of roots follows a gain in any frame. The mean code does not, near black.
        roots = sqrt(decode(divide(sums, weight))).mean(-2, True)
        levels = 2 * (divide((roots * weight).sum(-1), weight.sum(-1)) + _DARKEST).log2()
        (count, mean), steps = state.split(1, -1), []
        for level, keeps, counts in zip(*(x.unbind(-2) for x in (levels, kept, lit)), strict=True):
            is_switched = counts * (level - mean).abs() > _SWITCHED
            count = counts + torch.where(is_switched, 0.0, keeps * count)
            share = counts / count.clamp(min=1.0)
            lag = ((mean - level) * (1 - share)).clamp(-_MOST_FLICKER, _MOST_FLICKER) * counts
            mean = torch.where(counts > 0, level + lag, mean)
            steps.append(torch.cat([lag, share], -1))
        lags, shares = torch.stack(steps, -2).split(1, -1) if steps else (lit, lit)
        gains = PixelMap(lags.exp2().unsqueeze(-1) * eye(lags))
        steady = apply_pixel_map(frames, gains, self.space, self.space, None, self.space.encoded)
        return steady, torch.cat([count, mean], -1), shares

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


def frames_in_shot(state: Tensor) -> Tensor:
    """The fading count of frames since a cut, in a state with ``deflicker``: 1 at its first."""
    return state[..., _LIGHT + _HISTOGRAM]


def _as_clip(values: Tensor | None, frame: Tensor) -> Any:
    """A frame, or a mask for it, as one of a clip."""
    if values is None:
        return None
    return (values if values.shape == frame.shape else check_mask(values, frame))[None]


def _running(added: Tensor, kept: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """``total = added + kept * total`` over time: all of those totals, and the last."""
    totals = []
    for new, share in zip(added.unbind(-2), kept.unbind(-2), strict=True):
        total = new + share * total
        totals.append(total)
    return torch.stack(totals, -2) if totals else added, total
