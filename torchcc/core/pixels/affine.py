"""The pass that applies a matrix, which kernels can run."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcc.core.algebra import matmul, matvec
from torchcc.core.checks import check_shape
from torchcc.core.encoding import (
    close_shoulder,
    open_shoulder,
)
from torchcc.core.images import check_image, with_type
from torchcc.core.pixels import lookup
from torchcc.core.pixels.passes import (
    BLOWN,
    allow_for_clipping,
    blown_share,
    broadcast_image,
    in_bands,
    mix,
    pass_options,
    run_pass,
)
from torchcc.core.planes import finite_pixels
from torchcc.core.spaces import ColorSpace, Space, conversion, get_space
from torchcc.core.tensors import Values, as_float, constant, is_eager, needs_grad
from torchcc.kernels.dispatch import with_kernel
from torchcc.kernels.pixel_pass import Pass


class PixelMap(NamedTuple):
    """What the pass does to each linear pixel: ``matrix (..., 3, 3)``, then ``offset (..., 3)``.

    A ``shoulder (...)`` stands for a camera's tone curve. It is opened before the matrix and closed
    after it, and blown pixels stay white. Such a map has no offset.
    """

    matrix: Tensor
    offset: Tensor | None = None
    shoulder: Tensor | float | None = None

    def then(self, matrix: Tensor) -> PixelMap:
        """This map followed by a matrix, which comes before any shoulder is closed."""
        offset = None if self.offset is None else matvec(matrix, self.offset)
        return PixelMap(matmul(matrix, self.matrix), offset, self.shoulder)

    def of_image(self, index: int) -> PixelMap:
        """One map of a batch that shares its shoulder."""
        offset = None if self.offset is None else self.offset[index]
        return PixelMap(self.matrix[index], offset, self.shoulder)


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
    shift = None if offset is None else as_float(offset, pixels)
    pixel_map = PixelMap(as_float(matrix, pixels), shift)
    return with_type(apply_pixel_map(pixels, pixel_map, space, output, clip, keep_white), image)


def apply_pixel_map(
    image: Tensor,
    pixel_map: PixelMap,
    space: ColorSpace,
    output_space: ColorSpace,
    clip: bool | None,
    keep_white: bool,
) -> Tensor:
    """:func:`apply_matrix` for a checked image, and a map in its device and working dtype.

    A map with a shoulder stays in the primaries of ``space``, and its result is converted here.
    """
    matrix, offset, shoulder = pixel_map
    check_shape("matrix", matrix, 3, 3)
    image = broadcast_image(image, "matrix", matrix.shape[:-2])
    if offset is not None:
        check_shape("offset", offset, 3)
        image = broadcast_image(image, "offset", offset.shape[:-1])
    how = pass_options(space, output_space, clip, keep_white or shoulder is not None)
    if shoulder is not None and output_space.to_xyz != space.to_xyz:
        onward = constant(conversion(space, output_space), matrix)

        def change(linear: Tensor, _: slice) -> Tensor:
            return mix(_beneath_shoulder(linear, matrix, shoulder), onward)

        return run_pass(image, change, how._replace(kept_white=None))
    if needs_grad(image, matrix, offset):
        if not image.is_floating_point():  # an integer result has no gradient
            matrix, offset = matrix.detach(), None if offset is None else offset.detach()
        elif all(is_eager(x) for x in (image, matrix, offset) if x is not None):
            return _RecomputingPass.apply(image, matrix, offset, shoulder, how)
    return _affine_pass(image, matrix, offset, shoulder, how)


@with_kernel("pixels.apply", blown=BLOWN)
def _affine_pass(
    image: Tensor, matrix: Tensor, offset: Tensor | None, shoulder: Tensor | float | None, how: Pass
) -> Tensor:
    if lookup.suits(image, shoulder, how):
        return in_bands(image, lookup.make_pass(matrix, offset, shoulder, how))
    if shoulder is None:
        return run_pass(image, lambda linear, _: mix(linear, matrix, offset), how)
    how = how._replace(kept_white=None)
    return run_pass(image, lambda linear, _: _beneath_shoulder(linear, matrix, shoulder), how)


def _beneath_shoulder(linear: Tensor, matrix: Tensor, shoulder: Tensor | float) -> Tensor:
    shoulder = shoulder[..., None, None, None] if isinstance(shoulder, Tensor) else shoulder
    opened = open_shoulder(linear, shoulder)
    result = allow_for_clipping(opened, mix(opened, matrix), blown_share(opened, shoulder))
    return close_shoulder(result, shoulder)


@with_kernel("pixels.gradients", blown=BLOWN)
def _affine_gradients(
    upstream: Tensor,
    image: Tensor,
    matrix: Tensor,
    offset: Tensor | None,
    shoulder: Tensor | float | None,
    how: Pass,
    needed: tuple[bool, ...],
) -> tuple[Tensor | None, ...]:
    higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that a matrix measured from the image is not differentiated through here.
        views: list[Any] = [x if x is None else x.view_as(x) for x in (image, matrix, offset)]
        result = _affine_pass(views[0], views[1], views[2], shoulder, how)
    wanted = [view for view, need in zip(views, needed, strict=True) if need]
    found = iter(torch.autograd.grad(result, wanted, upstream, create_graph=higher_order))
    return tuple(next(found) if need else None for need in needed)


class _RecomputingPass(torch.autograd.Function):
    """The pass, saving only its inputs: backward computes the rest again."""

    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        matrix: Tensor,
        offset: Tensor | None,
        shoulder: Tensor | float | None,
        how: Pass,
    ) -> Tensor:
        ctx.save_for_backward(image, matrix, offset)
        ctx.shoulder, ctx.how = shoulder, how
        return _affine_pass(image, matrix, offset, shoulder, how)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        (image, matrix, offset), needed = ctx.saved_tensors, ctx.needs_input_grad[:3]
        with torch.enable_grad():
            image, finite = finite_pixels(image)  # as in past_bad_pixels
        upstream = upstream if finite is None else torch.where(finite, upstream, 0.0)
        found = _affine_gradients(upstream, image, matrix, offset, ctx.shoulder, ctx.how, needed)
        return *found, None, None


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
