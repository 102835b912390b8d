"""The pixel pass on uint8 with tables at both ends, where no kernel runs it.

It takes fewer operations and less memory traffic than computing the curves does, and agrees with
that to one code.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcc.core.encoding import (
    LINEAR_CODES,
    close_shoulder,
    encode,
    from_float,
    look_up,
    open_shoulder,
)
from torchcc.core.pixels.passes import blown_share, keep_blown
from torchcc.core.tensors import is_tracing, no_autocast, shared
from torchcc.kernels.pixel_pass import Pass

_STEPS = 1 << 15  # entries from linear 0 to 1: ten to a code in the deepest shadows
_HUGE = 1e20


def suits(image: Tensor, shoulder: Tensor | float | None, how: Pass) -> bool:
    """Whether tables can do this pass. A graph does without the large one, as compilers fuse."""
    tabulated = how.decode and how.encode and not isinstance(shoulder, Tensor)
    wanted = shoulder is not None or not _rounds_as_kernels(image)
    return image.dtype == torch.uint8 and tabulated and wanted and not is_tracing()


def _rounds_as_kernels(image: Tensor) -> bool:
    """On the CPU a plain matrix is computed, so that small and large jobs hardly ever differ."""
    return image.is_cpu


def make_pass(
    matrix: Tensor, offset: Tensor | None, shoulder: Any, how: Pass
) -> Callable[[Tensor, slice], Tensor]:
    """The pass on some rows of the image."""
    # No NaN may become an index.
    matrix = matrix.detach().nan_to_num().clamp(-_HUGE, _HUGE)
    offset = None if offset is None else offset.detach().nan_to_num()[..., None, None]

    def band(part: Tensor, _: slice) -> Tensor:
        codes, ends = part.to(torch.int32), shared(_closing_table, part, shoulder or 0.0)
        values = look_up(shared(_opening_table, part, shoulder or 0.0), codes)
        with no_autocast(values):
            result = (matrix @ values.flatten(-2)).unflatten(-1, values.shape[-2:])
        if shoulder is not None:
            blown = look_up(shared(_blown_table, part, shoulder), codes)
            # As allow_for_clipping, with a clamp that saves a pass and has no use for a gradient.
            result = result.lerp_(values.clamp(result, result.amax(-3, keepdim=True)), blown)
            result = result.lerp_(values, blown.amin(-3, keepdim=True))
        if offset is not None:
            result = torch.add(result, offset.clamp(-_HUGE, _HUGE), alpha=_STEPS)
        if shoulder is None and how.kept_white is not None:
            result = keep_blown(values / _STEPS, result / _STEPS, how.kept_white) * _STEPS
        return look_up(ends, result.clamp_(0.0, len(ends) - 1).to(torch.int32))

    return band


def _opening_table(shoulder: float, device: torch.device) -> Tensor:
    """Each code's opened value, in steps of the closing table."""
    return (open_shoulder(_linear_codes(), shoulder) * _STEPS).to(device)


def _blown_table(shoulder: float, device: torch.device) -> Tensor:
    return blown_share(open_shoulder(_linear_codes(), shoulder), shoulder).to(device)


def _closing_table(shoulder: float, device: torch.device) -> Tensor:
    """The code in the middle of each step."""
    steps = torch.arange(round(_STEPS / (1 - shoulder)) + 1, dtype=torch.float32, device="cpu")
    linear = close_shoulder((steps + 0.5) / _STEPS, shoulder)
    return from_float(encode(linear), torch.uint8).to(device)


def _linear_codes() -> Tensor:
    return torch.tensor(LINEAR_CODES, dtype=torch.float32, device="cpu")
