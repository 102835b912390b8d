"""Running a layer on images that are kept by other conventions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from torchcc.core.checks import check_choice, check_number
from torchcc.core.containers import find_images, replace_at
from torchcc.core.encoding import WHITE_CODE, from_float, widened
from torchcc.core.images import as_color_image, plain, select, with_layout, with_type
from torchcc.core.layer import Layer
from torchcc.core.padding import BLACK, find_picture
from torchcc.core.planes import in_all_channels
from torchcc.core.tensors import constant, work_dtype
from torchcc.kernels.dispatch import with_kernel

Order = Literal["rgb", "bgr"]
Three = tuple[float, ...]


class Adapter(nn.Module):
    """Convert images to this package's conventions, run ``layer``, and convert the result back.

    Tensors are ``(..., C, H, W)`` and NumPy arrays ``(..., H, W, C)``, alone or in lists and
    samples. Channels after the third, such as alpha, depth or infrared, pass untouched, and values
    that the layer leaves alone come back bit for bit. PIL images go to the layer as they are.

    The layer's own options and arguments, and any result that is no image, are in its own terms:
    RGB, with white at 1. If it has ``padding=0``, the zeros that pad a normalised batch are fill.

    Args:
        layer: Any module on images ``(..., 3, H, W)``.
        order: The order of the first three channels. OpenCV's is ``"bgr"``.
        white: The value of white, such as 255 for floats or 4095 for 12 bits in uint16. By default
            it is 1 for floats, and an integer type's greatest value.
        mean: What was subtracted to normalise the image: one value, or one for each channel in
            ``order``. It is in the units of ``white``, or else a share of white.
        std: What the image was then divided by, in the same way.

    Example:
        >>> import torchcc
        >>> frame = np.array([[[90, 128, 150]]], dtype=np.uint8)  # as OpenCV reads it
        >>> Adapter(torchcc.WhiteBalance("gray-world"), order="bgr")(frame).tolist()
        [[[131, 131, 131]]]
    """

    def __init__(
        self,
        layer: nn.Module,
        *,
        order: Order = "rgb",
        white: float | None = None,
        mean: float | Sequence[float] | None = None,
        std: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module):
            raise TypeError(f"layer must be an nn.Module, such as WhiteBalance(); got {layer!r}")
        check_choice("order", order, get_args(Order))
        if white is not None:
            check_number("white", white, 1e-6, 1e12)
        self.layer, self.order = layer, order
        self.white = None if white is None else float(white)
        self.mean: tuple[float, ...] | None = None
        self.std: tuple[float, ...] | None = None
        if mean is not None or std is not None:
            self.mean, self.std = _normalization(mean, std, self.white)

    def forward(self, image: Any, *rest: Any, **options: Any) -> Any:
        """The layer's result, in the convention of the input. ``options`` go to the layer."""
        if isinstance(image, Tensor) and not rest and not (self.mean or self._scales(image)):
            values = widened(image)
            if values is not image:
                result = self.forward(values, **options)
                return from_float(result, image.dtype) if result.shape == image.shape else result
        sample, pairs = self._to_pictures(image, rest)
        result = self.layer(*sample, **options)
        if isinstance(result, Tensor) and result.ndim < 3:  # such as a light
            return result
        for (path, changed, _), (leaf, picture) in zip(find_images(result), pairs, strict=False):
            if isinstance(changed, Tensor) and isinstance(picture, Tensor):
                result = replace_at(result, path, self._from_picture(changed, picture, leaf))
        return result

    def freeze(self, images: Any, **options: Any) -> Adapter:
        """An adapter like this one, around the layer's own ``freeze`` of these images."""
        if not callable(freeze := getattr(self.layer, "freeze", None)):
            raise TypeError(f"{type(self.layer).__name__} cannot be frozen; WhiteBalance can")
        frozen = Adapter(freeze(*self._to_pictures(images, ())[0], **options), order=self.order)
        frozen.white, frozen.mean, frozen.std = self.white, self.mean, self.std
        return frozen

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in ("order", "white", "mean", "std")}
        return ", ".join(f"{k}={v!r}" for k, v in options.items() if v is not None)

    def _to_pictures(self, image: Any, rest: tuple[Any, ...]) -> tuple[Any, list[tuple[Any, Any]]]:
        """The layer's positional arguments, and each image beside what stands for it there."""
        sample, pairs = (image, *rest), []
        for path, leaf, _ in find_images(sample if rest else image, arrays=True):
            picture = leaf if isinstance(leaf, Image.Image) else self._to_picture(leaf)
            sample = replace_at(sample, path if rest else (0, *path), picture)
            pairs.append((leaf, picture))
        return sample, pairs

    def _to_picture(self, original: Tensor | np.ndarray) -> Tensor:
        """The first three channels as the layer takes them."""
        colors = _channels_first(original)[..., :3, :, :]
        if self.mean is not None and self.std is not None:
            if not colors.is_floating_point():
                raise TypeError(
                    f"normalised images are floats; got {colors.dtype}. Leave out mean and std"
                )
            stored = colors.to(work_dtype(colors))
            colors = _unnormalized(stored, self.mean, self.std)
            if any(isinstance(m, Layer) and m.padding == BLACK for m in self.layer.modules()):
                colors = torch.where(find_picture(as_color_image(stored), BLACK), colors, 0.0)
        elif self._scales(colors):
            colors = colors.to(work_dtype(colors)) / (self.white or 1.0)
        picture = self._reorder(colors)
        return with_type(picture, original) if isinstance(original, Tensor) else picture

    def _from_picture(self, changed: Tensor, picture: Tensor, original: Any) -> Any:
        """The layer's result for ``picture``, in the conventions of ``original``."""
        if (
            changed.ndim < picture.ndim or changed.shape[-3] != picture.shape[-3]
        ):  # such as a spectral cube
            return changed
        whole, changed, picture = _channels_first(original), plain(changed), plain(picture)
        result = self._reorder(changed)
        if self.mean is not None and self.std is not None:
            given = self._reorder(picture), whole[..., :3, :, :]
            result = _normalized(result, *given, self.mean, self.std)
        elif self._scales(whole):
            scaled = self._to_stored(result, whole.dtype)
            result = _keep_unchanged(changed, picture, whole[..., :3, :, :], scaled)
        if whole.shape[-3] > 3:
            result = _with_further_channels(result, whole)
        if isinstance(original, np.ndarray):
            return np.ascontiguousarray(np.moveaxis(result.numpy(force=True), -3, -1))
        return with_type(
            with_layout(result, whole) if result.shape == whole.shape else result, original
        )

    def _to_stored(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        values = values * (self.white or 1.0)
        if not dtype.is_floating_point:
            values = values.nan_to_num(0.0).clamp(0.0, float(torch.iinfo(dtype).max)).round()
        return values.to(dtype)

    def _scales(self, image: Tensor) -> bool:
        is_doubted = image.dtype == torch.uint16  # a layer would refuse a very dark one
        return self.white is not None and (
            is_doubted or self.white != WHITE_CODE.get(image.dtype, 1.0)
        )

    def _reorder(self, colors: Tensor) -> Tensor:
        return colors if self.order == "rgb" or colors.shape[-3] == 1 else _reversed(colors)


@with_kernel("conventions.reverse")
def _reversed(colors: Tensor) -> Tensor:
    return torch.stack(colors.unbind(-3)[::-1], -3)


@with_kernel("conventions.unnormalize")
def _unnormalized(stored: Tensor, mean: Three, std: Three) -> Tensor:
    return stored * _planes(std, stored) + _planes(mean, stored)


@with_kernel("conventions.normalize")
def _normalized(
    changed: Tensor, picture: Tensor, stored: Tensor, mean: Three, std: Three
) -> Tensor:
    result = ((changed - _planes(mean, changed)) / _planes(std, changed)).to(stored.dtype)
    return _keep_unchanged(changed, picture, stored, result)


def _normalization(
    mean: Any, std: Any, white: float | None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The mean and standard deviation of the first three channels, as shares of white."""
    means = _three("mean", 0.0 if mean is None else mean)
    stds = _three("std", 1.0 if std is None else std)
    if min(stds) <= 0:
        raise ValueError(f"std must be above 0; got {std}")
    if white is None and max(means + stds) > 1:
        raise ValueError(
            f"mean and std must be shares of white, such as 0.485 and 0.229; got {mean} and {std}. "
            "If they are for 0..255, add white=255"
        )
    are_shares = white is None or (max(means) <= 1 and max(stds) < 1)
    unit = 1.0 if white is None or are_shares else white
    return tuple(x / unit for x in means), tuple(x / unit for x in stds)


def _three(name: str, given: Any) -> tuple[float, ...]:
    values = np.ravel(given.tolist() if hasattr(given, "tolist") else given).tolist()
    if len(values) in (0, 2):
        raise ValueError(f"{name} must be one value, or one for each channel; got {given}")
    for value in values:
        check_number(name, value)
    return tuple(float(value) for value in (3 * values)[:3])


def _planes(values: tuple[float, ...], like: Tensor) -> Tensor:
    return constant(values, like).view(3, 1, 1)[: like.shape[-3]]


def _channels_first(image: Tensor | np.ndarray) -> Tensor:
    """A tensor or an array as a plain tensor ``(..., C, H, W)``, whose C is not 2."""
    shape, is_array = tuple(image.shape), isinstance(image, np.ndarray)
    kind, layout = ("an array", "(..., H, W, C)") if is_array else ("a tensor", "(..., C, H, W)")
    channels, other_end = (-1, -3) if is_array else (-3, -1)
    if len(shape) < 3 or shape[channels] in (0, 2):
        raise ValueError(
            f"{kind} must have shape {layout}, with one channel, or three or more; got {shape}"
        )
    if shape[channels] > 4 and shape[other_end] in (3, 4):
        fix = "torch.from_numpy(image)" if is_array else ".movedim(-1, -3), or pass a NumPy array"
        raise ValueError(f"{kind} must have shape {layout}; got {shape}. Use {fix}")
    if isinstance(image, Tensor):
        return plain(image)
    # torch takes no array that is read-only, reversed, or in another byte order.
    array = np.require(image, image.dtype.newbyteorder("="), ["C", "W"])
    return torch.from_numpy(array if min(array.strides) >= 0 else array.copy()).movedim(-1, -3)


def _keep_unchanged(changed: Tensor, picture: Tensor, original: Tensor, result: Tensor) -> Tensor:
    """``original`` where nothing changed, as converting there and back would round it."""
    if changed.shape != picture.shape:
        return result
    same = in_all_channels(changed == picture)
    if not result.requires_grad or torch.jit.is_tracing():
        return select(same, original, result)
    return torch.where(same, original.detach() + (result - result.detach()), result)


def _with_further_channels(colors: Tensor, whole: Tensor) -> Tensor:
    if colors.dtype != whole.dtype or colors.shape[-2:] != whole.shape[-2:]:
        before, after = (f"{x.dtype} {tuple(x.shape[-2:])}" for x in (whole, colors))
        raise ValueError(
            "with more than three channels the layer must keep the size and dtype; it turned "
            f"{before} into {after}"
        )
    further = whole[..., 3:, :, :].expand(*colors.shape[:-3], -1, -1, -1)
    return torch.cat([colors, further], -3)
