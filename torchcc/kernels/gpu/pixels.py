"""The pixel pass and its gradient: from tensors to the kernels' arguments and back."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchcc.kernels.gpu import backward, forward, launch
from torchcc.kernels.pixel_pass import Pass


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
    if not launch.is_supported(image):
        return None
    source, interleaved = launch.dense(image)
    target = torch.empty_like(source)
    arguments = *_map(image, matrix, offset, shoulder), how.kept_white, blown
    launch.run(
        forward.apply,
        launch.count_blocks(image),
        source,
        target,
        *arguments,
        **_flags(how, interleaved),
    )
    return launch.as_result(target, image)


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
    """The gradients of the image, the matrix and the offset, as far as they are ``needed``."""
    if not launch.is_supported(image):
        return None
    source, interleaved = launch.dense(image)
    if upstream.stride() != source.stride():
        upstream = torch.empty_like(source).copy_(upstream)
    to_image = torch.empty_like(source) if needed[0] else None
    parts = matrix.new_empty(launch.count_blocks(image), 3, 4)
    tensors = source, upstream, to_image, parts
    arguments = *_map(image, matrix, offset, shoulder), how.kept_white, blown
    launch.run(backward.gradients, len(parts), *tensors, *arguments, **_flags(how, interleaved))
    sums = parts.view(*image.shape[:-3], -1, 3, 4).sum(-3)
    return (
        to_image,
        sums[..., :3].sum_to_size(matrix.shape) if needed[1] else None,
        sums[..., 3].sum_to_size(offset.shape) if needed[2] and offset is not None else None,
    )


def _map(image: Tensor, matrix: Tensor, offset: Tensor | None, shoulder: Any) -> tuple[Any, ...]:
    """The kernels' arguments from ``pixels`` to ``shoulder``."""
    batch, varies = image.shape[:-3], isinstance(shoulder, Tensor)
    tensors, steps = zip(
        launch.for_each(matrix, batch, 3, 3),
        launch.for_each(offset, batch, 3),
        launch.for_each(shoulder if varies else None, batch),
        strict=True,
    )
    return image.shape[-2] * image.shape[-1], *tensors, steps, None if varies else shoulder


def _flags(how: Pass, interleaved: bool) -> dict[str, Any]:
    flags = {"DECODE": how.decode, "ENCODE": how.encode, "CLIP": how.clip}
    return flags | {"INTERLEAVED": interleaved, "BLOCK": launch.BLOCK}
