"""From tensors to the kernels' arguments and back."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcc.kernels.cpu import threads
from torchcc.kernels.cpu.blocks import (
    LEAST_BLOCKS,
    WHITE,
    as_result,
    count_blocks,
    dense,
    for_each,
    is_supported,
    laid_out,
)
from torchcc.kernels.cpu.pixels import backward, diagonal, forward, tone
from torchcc.kernels.pixel_pass import Pass

_NO_OFFSET = np.zeros((1, 3), np.float32)
_NOTHING = np.empty(0, np.float32)


def apply(
    image: Tensor,
    matrix: Tensor,
    offset: Tensor | None,
    shoulder: Tensor | float | None,
    how: Pass,
    *,
    blown: tuple[float, float],
) -> Tensor | None:
    """The pass."""
    if not is_supported(image):
        return None
    source, interleaved = dense(image)
    # torch's aligned requests often miss the block just freed, and touching new pages costs more
    # than the pass. NumPy's reuse it, and ask for huge pages.
    target = np.empty_like(source)
    (pixels, tasks), batch, white = count_blocks(source), source.shape[:-3], WHITE[image.dtype]
    matrices = for_each(matrix, batch, (3, 3))
    offsets = _NO_OFFSET if offset is None else for_each(offset, batch, (3,))
    if shoulder is None:
        kernel, least = _choose(white, matrices, offset is None, how)
    else:  # it takes the shoulders in place of the offsets
        on_codes = white == 255 and how.decode and how.encode
        kernel = tone.apply_tone_to_codes if on_codes else tone.apply_tone
        least, offsets = LEAST_BLOCKS, for_each(shoulder, batch, ())
    kept_white = _NOTHING if how.kept_white is None else _kept_white(how.kept_white, blown)
    arrays = source.ravel("K"), target.ravel("K"), interleaved, pixels, white, matrices, offsets
    threads.run(kernel, tasks, least, *arrays, kept_white, how.decode, how.encode, how.clip)
    return as_result(target, image, interleaved)


def gradients(
    upstream: Tensor,
    image: Tensor,
    matrix: Tensor,
    offset: Tensor | None,
    shoulder: Tensor | float | None,
    how: Pass,
    needed: tuple[bool, ...],
    *,
    blown: tuple[float, float],
) -> tuple[Tensor | None, ...] | None:
    """The gradients of the image, if it is ``needed``, and of the matrix and the offset."""
    if not is_supported(image) or (how.kept_white is not None and shoulder is None):
        return None
    source, interleaved = dense(image)
    flow = laid_out(upstream, source)
    to_image = np.empty_like(source) if needed[0] else _NOTHING
    (pixels, tasks), batch = count_blocks(source), source.shape[:-3]
    parts = np.empty((tasks, 3, 4), np.float64)
    arrays = source.ravel("K"), flow.ravel("K"), to_image.ravel("K"), parts, interleaved, pixels
    offsets = _NO_OFFSET if offset is None else for_each(offset, batch, (3,))
    options = for_each(matrix, batch, (3, 3)), offsets, how.decode, how.encode, how.clip
    tones = _NOTHING if shoulder is None else for_each(shoulder, batch, ()), blown
    threads.run(backward.affine_gradients, tasks, LEAST_BLOCKS, *arrays, *options, *tones)
    sums = torch.from_numpy(parts).view(*batch, -1, 3, 4).sum(-3).float()
    return (
        torch.from_numpy(to_image) if needed[0] else None,
        sums[..., :3].sum_to_size(matrix.shape),
        None if offset is None else sums[..., 3].sum_to_size(offset.shape),
    )


@functools.lru_cache(16)
def _kept_white(white: tuple[float, ...], blown: tuple[float, float]) -> np.ndarray:
    return np.array([*white, blown[0], 1 / (blown[1] - blown[0])], np.float32)


def _choose(white: float, matrices: np.ndarray, no_offset: bool, how: Pass) -> tuple[Any, int]:
    """The fastest kernel for these matrices, and the least blocks worth a thread."""
    if how.kept_white is not None:
        return forward.apply_affine, LEAST_BLOCKS
    are_diagonal, are_moderate, most = True, True, diagonal.MOST_GAIN
    for (red, a, b), (c, green, d), (e, f, blue) in matrices.tolist():
        are_diagonal &= not (a or b or c or d or e or f)
        are_moderate &= 1 / most < red < most and 1 / most < green < most and 1 / most < blue < most
    if are_diagonal and white == 255:
        return diagonal.apply_tables, 8 * LEAST_BLOCKS
    if are_diagonal and are_moderate and white == 1 and no_offset and how.decode and how.encode:
        return diagonal.apply_gains, LEAST_BLOCKS
    if white > 1 and not (how.decode or how.encode):
        return forward.apply_to_codes, 4 * LEAST_BLOCKS
    return forward.apply_affine, LEAST_BLOCKS
