"""Colour transfer: give an image the colour statistics of a reference."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor, nn

from torchcc.core.checks import check_choice, check_number, check_shape
from torchcc.core.choices import METHODS, Method
from torchcc.core.containers import Item, map_images, measure_images
from torchcc.core.images import check_image, with_type
from torchcc.core.layer import Domains, Layer
from torchcc.core.padding import Padding
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import Values, as_float
from torchcc.transfer.maps import NOISE, PAPERS_ICA, apply_map, transfer_map
from torchcc.transfer.statistics import (
    ColorStatistics,
    Measures,
    join,
    measure,
    measure_all,
    measure_reference,
)

Variant = Literal["default", "paper"]


def color_transfer(
    image: Tensor,
    reference: Any,
    *,
    method: Method = "pca",
    variant: Variant = "default",
    rho: Values = 1.0,
    theta: Values = 0.0,
    mask: Tensor | None = None,
    reference_mask: Any = None,
    space: Space = "srgb",
    noise: float = NOISE,
    clip: bool | None = None,
) -> Tensor:
    """Move the mean and covariance of an image's stored values toward those of a reference.

    An image stays as it is if a mask leaves no pixel of it or of its reference, or if the reference
    is black. Signs of axes, and ICA's pairing of them, are chosen without gradient.

    Args:
        image: ``(..., 3, H, W)``.
        reference: Images of any size and dtype in the same space, or :class:`ColorStatistics`; one
            for all images, or a batch or a list with one for each.
        method: ``"pca"`` pairs principal axes and ``"ica"`` independent ones.
            ``"monge-kantorovich"`` is the linear map that moves the pixels least. ``"reinhard"``
            matches the mean and spread of three fixed axes of log cone responses.
        variant: ``"paper"`` makes ICA maximize the product of the negentropies, as published,
            rather than their sum. The other methods have one version.
        rho: How far to go: 0 keeps the image's statistics and 1 reaches the reference's. A
            tensor is clamped to that range.
        theta: A turn of the two minor axes, in degrees, which changes hues but not the statistics.
        mask: The weight of each pixel in the image's statistics. All pixels are changed.
        reference_mask: The same, for the reference.
        space: What the values mean. It decides only whether they are clipped.
        noise: An axis along which the image's standard deviation is below this (twice this, for the
            first two principal axes) is not stretched, so gray and flat images stay clean. From
            1.5 times that it is stretched in full.
        clip: Whether to clip to 0..1; by default only encoded outputs are.

    Example:
        >>> import torch
        >>> image, reference = torch.rand(3, 32, 48), 0.2 + 0.3 * torch.rand(3, 20, 20)
        >>> result = color_transfer(image, reference, theta=30.0)
        >>> torch.allclose(result.flatten(1).cov(), reference.flatten(1).cov(), atol=1e-4)
        True
    """
    check_options(method, rho, theta, noise, variant)
    space = get_space(space)
    pixels = check_image(image, space)
    if isinstance(reference, Tensor):
        reference = check_image(reference, space, "reference")
    target = measure_reference(reference, reference_mask, method)
    source = measure(pixels, mask, method)
    matrix, offset = transfer_map(source, target, _version(method, variant), rho, theta, noise)
    clip = space.encoded if clip is None else clip
    return with_type(apply_map(pixels, matrix, offset, method, clip), image)


class ColorMap(NamedTuple):
    """A transfer's ``matrix (..., 3, 3)`` and ``offset (..., 3)``.

    They act on stored values with white at 1, or for Reinhard's method on log cone responses.
    """

    matrix: Tensor
    offset: Tensor


class ColorTransfer(Layer):
    """:func:`color_transfer` with a reference that is measured once and kept in the state dict.

    ``mask`` can be passed with each call, and so can another ``reference`` and ``reference_mask``,
    or in place of them all a ``color_map`` from :meth:`estimate`.

    Args:
        reference: Images or :class:`ColorStatistics`. None leaves it to a state dict or to each
            call. A tensor that needs a gradient is kept whole, and measured in each call.
        rho: A number, a tensor with one for each image, or a ``Parameter``; so is ``theta``.
        learnable: Train ``rho`` and ``theta``. The angle's parameter is ``radians``, so that both
            move at a like rate; ``.theta`` gives it in degrees.
        padding: The value or colour of the images' fill, which is not measured or changed.

    Example:
        >>> import torch
        >>> layer = ColorTransfer(torch.full((3, 8, 8), 0.6), rho=0.5)
        >>> layer(torch.full((3, 1, 1), 0.2)).flatten()
        tensor([0.4000, 0.4000, 0.4000])
    """

    _version = 2  # a learnable angle is in radians

    reference: ColorStatistics | Tensor
    reference_mask: Tensor | None
    rho: float | Tensor
    theta: float | Tensor
    radians: Tensor

    def __init__(
        self,
        reference: Any = None,
        *,
        method: Method = "pca",
        variant: Variant = "default",
        rho: Values = 1.0,
        theta: Values = 0.0,
        reference_mask: Any = None,
        learnable: bool = False,
        space: Space = "srgb",
        noise: float = NOISE,
        clip: bool | None = None,
        padding: Padding = None,
    ) -> None:
        super().__init__(space, padding)
        check_options(method, rho, theta, noise, variant)
        self.method, self.variant, self.noise = method, variant, noise
        self.clip = self.space.encoded if clip is None else clip
        if learnable:
            self.store("rho", rho, learnable=True)
        else:
            self.store_number("rho", rho)
        self._has_own_angle = isinstance(theta, nn.Parameter)
        if learnable and not self._has_own_angle:
            self.store("radians", as_float(theta).deg2rad(), learnable=True)
        else:
            self.store_number("theta", theta)
        if isinstance(reference, Tensor):
            check_image(reference, self.space, "reference")
        if isinstance(reference, Tensor) and reference.requires_grad:
            self.store("reference", reference)
            self.store("reference_mask", reference_mask)
        else:
            self.reference, self.reference_mask = as_statistics(reference, reference_mask), None

    def __getattr__(self, name: str) -> Any:
        if name == "theta" and "radians" in self._parameters:
            return self.radians * (180 / math.pi)
        return super().__getattr__(name)

    def domains(self) -> Domains:
        return {"rho": (0.0, 1.0), "theta": (-360.0, 360.0), "radians": (-math.tau, math.tau)}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # The angle may have been stored in the other unit.
        degrees, radians = f"{prefix}theta", f"{prefix}radians"
        if degrees in state_dict and "radians" in self._parameters:
            state_dict[radians] = state_dict.pop(degrees).deg2rad()
        elif radians in state_dict and "radians" not in self._parameters:
            state_dict[degrees] = state_dict.pop(radians).rad2deg()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(
        self,
        image: Any,
        *rest: Any,
        mask: Any = None,
        reference: Any = None,
        reference_mask: Any = None,
        color_map: tuple[Values, Values] | None = None,
    ) -> Any:
        """The image, list or sample with the reference's colours, or under a ``color_map``."""
        if color_map is None:
            find = self._measuring(mask, reference, reference_mask)
        elif mask is None and reference is None and reference_mask is None:
            find = _replaying(color_map)
        else:
            raise ValueError("a color_map is applied as it is; give no mask or reference with it")

        def process(one: Tensor, item: Item) -> Tensor:
            one = check_image(one, self.space)
            return apply_map(one, *find(one, item), self.method, self.clip)

        return map_images(image, rest, process, self.padding)

    def estimate(
        self, image: Any, *, mask: Any = None, reference: Any = None, reference_mask: Any = None
    ) -> ColorMap:
        """The ``(matrix, offset)`` that the layer would apply; pass it back as ``color_map``."""
        find = self._measuring(mask, reference, reference_mask)
        return measure_images(
            image, lambda one, item: find(check_image(one, self.space), item), self.padding
        )

    @torch.no_grad()
    def freeze(self, images: Any, *, mask: Any = None) -> FrozenTransfer:
        """A layer that always applies this one's map for ``images``, and measures nothing.

        It is for a fixed camera, or the tiles of one picture. For one image it gives this layer's
        own pixels. Of a batch or a list, the pixels are pooled.
        """
        parts = measure_all(
            images, lambda one, item: measure(one, item.votes(mask, one), self.method), self.padding
        )
        if not (count := sum(len(part.weight) for part in parts)):
            raise ValueError("expected at least one image to freeze the layer on; got none")
        source = join(parts).pooled() if count > 1 else join(parts).each(lambda field: field[0])
        target = measure_reference(self.reference, self.reference_mask, self.method)
        version = _version(self.method, self.variant)
        matrix, offset = transfer_map(source, target, version, self.rho, self.theta, self.noise)
        if offset.numel() > 3:
            raise ValueError(
                "a layer with a reference, rho or theta for each image cannot be frozen"
            )
        return FrozenTransfer(ColorMap(matrix.view(3, 3), offset.view(3)), self)

    def _measuring(
        self, mask: Any, reference: Any, reference_mask: Any
    ) -> Callable[[Tensor, Item], ColorMap]:
        """A function from each image of a call to its map. The reference is measured once."""
        if reference is None:
            reference = self.reference
            reference_mask = self.reference_mask if reference_mask is None else reference_mask
        target = measure_reference(reference, reference_mask, self.method)
        version = _version(self.method, self.variant)

        def find(image: Tensor, item: Item) -> ColorMap:
            source = measure(image, item.votes(mask, image), self.method)
            rho, theta = item.pick(self.rho, 0), item.pick(self.theta, 0)
            found = transfer_map(source, _pick(target, item), version, rho, theta, self.noise)
            return ColorMap(*found)

        return find


class FrozenTransfer(Layer):
    """The result of ``ColorTransfer.freeze``. Its map is in its state dict."""

    matrix: Tensor
    offset: Tensor

    def __init__(self, color_map: ColorMap, like: ColorTransfer) -> None:
        super().__init__(like.space, like.padding)
        self.store("matrix", color_map.matrix)
        self.store("offset", color_map.offset)
        self.method, self.clip = like.method, like.clip

    def forward(self, image: Any, *rest: Any) -> Any:
        """The image, list or sample under the frozen map."""

        def process(one: Tensor, _: Item) -> Tensor:
            matrix, offset = as_float(self.matrix, one), as_float(self.offset, one)
            return apply_map(check_image(one, self.space), matrix, offset, self.method, self.clip)

        return map_images(image, rest, process, self.padding)


def _replaying(color_map: tuple[Values, Values]) -> Callable[[Tensor, Item], ColorMap]:
    """A function from each image of a call to its share of a given map."""
    if not isinstance(color_map, (tuple, list)) or len(color_map) != 2:
        raise TypeError(
            "color_map must be the pair (matrix, offset) from estimate(); got "
            f"{type(color_map).__name__}"
        )

    def find(image: Tensor, item: Item) -> ColorMap:
        matrix = as_float(item.pick(color_map[0], 2), image)
        offset = as_float(item.pick(color_map[1], 1), image)
        check_shape("the matrix of color_map", matrix, 3, 3)
        check_shape("the offset of color_map", offset, 3)
        return ColorMap(matrix, offset)

    return find


def as_statistics(reference: Any, mask: Any = None) -> ColorStatistics:
    """Statistics as they are, so that they stay shared; anything else measured."""
    if isinstance(reference, ColorStatistics) and mask is None:
        return reference
    return ColorStatistics(reference, mask=mask)


def check_options(
    method: str, rho: Values, theta: Values, noise: float, variant: str = "default"
) -> None:
    """Refuse an unknown method, and plain numbers out of range."""
    check_choice("method", method, METHODS)
    check_choice("variant", variant, get_args(Variant))
    check_number("noise", noise, 0.0)
    if isinstance(rho, (int, float)):
        check_number("rho", rho, 0.0, 1.0)
    if isinstance(theta, (int, float)):
        check_number("theta, in degrees,", theta, -360.0, 360.0)


def _version(method: str, variant: str) -> str:
    return PAPERS_ICA if method == "ica" and variant == "paper" else method


def _pick(target: Measures, item: Item) -> Measures:
    dims = target.weight.ndim
    return target.each(lambda field: item.pick(field, field.ndim - dims))
