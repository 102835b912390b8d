"""The one pass over a whole image: decode, change the linear values, encode."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchcc.core.checks import check_batch, check_shape
from torchcc.core.encoding import encode, from_float, to_linear
from torchcc.core.images import check_image, with_layout, with_type
from torchcc.core.spaces import ColorSpace, Space, conversion, get_space
from torchcc.core.tensors import Values, as_float, constant, is_eager

# With keep_white, a pixel is left alone more and more as its lowest linear channel crosses this.
BLOWN = (0.85, 0.95)

_BAND_PIXELS = 1 << 20


def apply_matrix(
    image: Tensor,
    matrix: Values,
    offset: Values | None = None,
    *,
    space: Space = "srgb",
    output_space: Space | None = None,
    clip: bool | None = None,
    keep_white: bool = False,
) -> Tensor:
    """Apply ``matrix @ pixel + offset`` to the linear values of every pixel.

    Args:
        image: ``(..., 3, H, W)``.
        matrix: ``(..., 3, 3)``, one for all images or one for each.
        offset: ``(..., 3)``, in linear values.
        space: What the values of ``image`` mean.
        output_space: The space that the matrix leads to, if it is another one.
        clip: Whether to clip to 0..1. By default only encoded outputs are; integers always are.
        keep_white: Leave pixels that are blown in every channel white, rather than tint them.

    Example:
        >>> gray = torch.full((3, 1, 1), 128, dtype=torch.uint8)
        >>> apply_matrix(gray, torch.diag(torch.tensor([2.0, 1.0, 0.5]))).flatten().tolist()
        [176, 128, 92]
    """
    space = get_space(space)
    output = space if output_space is None else get_space(output_space)
    pixels = check_image(image, space)
    gains = as_float(matrix, pixels)
    check_shape("matrix", gains, 3, 3)
    pixels = broadcast_image(pixels, "matrix", gains.shape[:-2])
    shift = None if offset is None else as_float(offset, pixels)
    if shift is not None:
        check_shape("offset", shift, 3)
        pixels = broadcast_image(pixels, "offset", shift.shape[:-1])
    result = map_linear(
        pixels, lambda linear, _: mix(linear, gains, shift), space, output, clip, keep_white
    )
    return with_type(result, image)


def convert(
    image: Tensor, space: Space, output_space: Space, *, clip: bool | None = None
) -> Tensor:
    """The same colours in another space, in the same dtype.

    Example:
        >>> convert(torch.full((3, 1, 1), 0.5), "srgb", "linear").flatten()
        tensor([0.2140, 0.2140, 0.2140])
    """
    matrix = constant(conversion(get_space(space), get_space(output_space)), check_image(image))
    return apply_matrix(image, matrix, space=space, output_space=output_space, clip=clip)


def mix(linear: Tensor, matrix: Tensor, offset: Tensor | None = None) -> Tensor:
    """``matrix (..., K, C)`` times each pixel of ``linear (..., C, H, W)``, plus ``offset``."""
    columns = matrix[..., None, None].unbind(-3)
    channels = linear.unsqueeze(-3).unbind(-4)
    result = channels[0] * columns[0]
    for channel, column in zip(channels[1:], columns[1:], strict=True):
        result = torch.addcmul(result, channel, column)
    return result if offset is None else result + offset[..., None, None]


def map_linear(
    image: Tensor,
    change: Callable[[Tensor, slice], Tensor],
    space: ColorSpace,
    output_space: ColorSpace | None = None,
    clip: bool | None = None,
    keep_white: bool = False,
) -> Tensor:
    """Run ``change(linear, rows)`` over a checked image, keeping its dtype and layout.

    ``change`` gets the linear values of ``image[..., rows, :]`` and returns the same shape.
    """
    output = space if output_space is None else output_space

    def band(rows: slice) -> Tensor:
        linear = to_linear(image[..., rows, :], space)
        result = change(linear, rows)
        if keep_white:
            blown = (linear.amin(-3, keepdim=True) - BLOWN[0]) / (BLOWN[1] - BLOWN[0])
            white = linear * constant(output.white, linear)[:, None, None]
            result = result + blown.clamp(0.0, 1.0) * (white - result)
        if output.encoded if clip is None else clip:
            result = result.clamp(0.0, 1.0)
        return from_float(encode(result) if output.encoded else result, image.dtype)

    parts = bands(image)
    if len(parts) == 1:
        return with_layout(band(parts[0]), image)
    result = torch.empty_like(image)
    for rows in parts:
        result[..., rows, :] = band(rows)
    return result


def bands(image: Tensor) -> list[slice]:
    """Runs of rows that cover the image, each small enough to hold many float copies of.

    A recorded graph gets one run, as does an image whose copies autograd would keep anyway.
    """
    if not is_eager(image) or image.is_meta or (image.requires_grad and torch.is_grad_enabled()):
        return [slice(None)]
    height = image.shape[-2]
    budget = _BAND_PIXELS if image.is_cpu else 32 * _BAND_PIXELS
    step = max(1, budget // max(1, math.prod(image.shape[:-3]) * image.shape[-1]))
    return [slice(top, top + step) for top in range(0, height, step)]


def broadcast_image(image: Tensor, name: str, batch: tuple[int, ...]) -> Tensor:
    """``image`` repeated, as a view, until it has one image for each entry of ``batch``."""
    if len(batch) == 0 or batch == image.shape[:-3]:
        return image
    check_batch(name, batch, image.shape[:-3])
    return image.expand(*torch.broadcast_shapes(batch, image.shape[:-3]), -1, -1, -1)
