"""What an image tensor and its mask must look like, and how a result takes the input's form."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.core.checks import check_batch
from torchcc.core.packages import is_tv, tv_tensors
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import is_readable

DTYPES = (torch.uint8, torch.uint16, torch.float16, torch.bfloat16, torch.float32, torch.float64)

# Beyond anything that a correction with clip=False leaves in an encoded image.
_PLAUSIBLE = (-0.75, 4.0)
_PROBES, _STRAY = 24, 0.005  # along each side; the share of them that may lie anywhere

# A correction can take one channel below zero, but seldom the mean of all three. Normalising with
# 0.5 and 0.5 does so to all that is darker than the middle, even in a picture with no black.
_NEGATIVE, _NEGATIVE_SHARE = -0.03, 0.1
_FEW_PIXELS = 12  # which prove nothing, however small the image

_ARRAYS = "a NumPy array to torchcc.Adapter(layer)"
_SENSOR_WHITES = {1023: 10, 4095: 12, 16383: 14}  # and their bits


def plain(tensor: Tensor) -> Tensor:
    """The tensor without its torchvision subclass, which slows every operation."""
    return tensor.as_subclass(Tensor) if is_tv(tensor) else tensor


def check_image(image: Tensor, space: ColorSpace | None = None, name: str = "image") -> Tensor:
    """Return ``image`` as a plain tensor, or say why it is not one of shape ``(..., 3, H, W)``.

    Given a ``space``, also refuse floats that plainly have another range (CPU only).
    """
    if not isinstance(image, Tensor):
        raise TypeError(
            f"{name} must be a tensor of shape (..., 3, H, W); got {type(image).__name__}. "
            "Convert it with torchvision.transforms.v2.functional.to_image, or give arrays to "
            "torchcc.Adapter(layer)"
        )
    image = image if type(image) is Tensor else plain(image)
    shape = tuple(image.shape)
    if len(shape) < 3 or shape[-3] != 3:
        raise ValueError(f"{name} must have shape (..., 3, H, W); got {shape}. {_fix(shape)}")
    if image.dtype not in DTYPES:
        raise TypeError(
            f"{name} must be uint8, uint16, or float with white at 1; got {image.dtype}. "
            "Convert it with .to(torch.uint8), or use torchcc.Adapter(layer, white=...)"
        )
    if shape[-1] == 0 or shape[-2] == 0:
        raise ValueError(f"{name} must have at least one pixel; got shape {shape}")
    if space is not None and image.dtype != torch.uint8 and is_readable(image) and image.numel():
        if image.is_floating_point():
            if space.encoded:
                _check_range(image, name)
        elif name != "pixels":  # those are only written to a file, which keeps any depth
            _check_depth(image, name, space.encoded)
    return image


def is_gray(image: object) -> bool:
    return isinstance(image, Tensor) and image.ndim >= 3 and image.shape[-3] == 1


def as_color_image(image: Tensor) -> Tensor:
    """An image of one channel as a view with three; anything else as it is."""
    return plain(image).expand(*image.shape[:-3], 3, -1, -1) if is_gray(image) else image


def like_gray(result: Tensor, image: Tensor) -> Tensor:
    """Undo :func:`as_color_image`. Green is the most of what a gray camera would see."""
    return result[..., 1:2, :, :].contiguous() if is_gray(image) else result


def _fix(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return "Pass a whole image"
    if len(shape) >= 3 and shape[-1] == 3:
        return "It looks like height, width, channel: use .movedim(-1, -3), or give " + _ARRAYS
    if len(shape) == 2 or shape[-3] == 1:
        return (
            "A gray image has no colour to correct; RestoreLight, NormalizeLight and RandomLight "
            "take it. For a Bayer frame, use torchcc.Demosaic first"
        )
    if shape[-3] == 4:
        return "It looks like RGBA: torchcc.Adapter(layer) lets further channels pass"
    if shape[-1] == 4:
        return "It looks like height, width, RGBA: give " + _ARRAYS
    return (
        "Put red, green and blue in the third dimension from the end; torchcc.Adapter(layer) lets "
        "further channels pass"
    )


def _probes(image: Tensor) -> Tensor:
    height, width = image.shape[-2:]
    image = image.detach() if image.requires_grad else image
    return image[..., :: height // _PROBES + 1, :: width // _PROBES + 1]


def is_far_above_white(image: Tensor, white: float = 1.0) -> bool:
    """Whether more than a stray value is. An infinite one is a fault of its pixel alone."""
    probes = _probes(image).float().nan_to_num(0.0, 0.0, 0.0)
    return int((probes > _PLAUSIBLE[1] * white).sum()) > _STRAY * probes.numel()


def _check_range(image: Tensor, name: str) -> None:
    probes = _probes(image)
    low, high = map(Tensor.item, probes.aminmax())
    if low >= _NEGATIVE and high <= _PLAUSIBLE[1]:
        return
    probes = probes.nan_to_num(0.0, 0.0, 0.0)
    is_far_below = int((probes < _PLAUSIBLE[0]).sum()) > _STRAY * probes.numel()
    negatives = int((probes.mean(-3) < _NEGATIVE).sum())
    if is_far_below or negatives > max(_FEW_PIXELS, _NEGATIVE_SHARE * probes.numel() / 3):
        cause = (
            "it looks mean/std-normalised. Put this layer before Normalize, or use "
            "torchcc.Adapter(layer, mean=..., std=...)"
        )
    elif is_far_above_white(image):
        cause = (
            "it looks like 0..255. Divide by 255, keep it as uint8, or use "
            "torchcc.Adapter(layer, white=255)"
        )
    else:
        return
    raise ValueError(f"a float {name} should lie in 0..1, but {cause}")


def missing_bits(image: Tensor, encoded: bool) -> str | None:
    """What a uint16 image seems to hold in place of 16 bits, in words.

    Linear values may just be dark, unless they clip there, and their level hardly matters.
    """
    high = int(_probes(image).to(torch.int32).max())
    if high > max(_SENSOR_WHITES):
        return None
    least, most = (int(value) for value in as_signed(image).aminmax())
    if least >= 0 and (most in _SENSOR_WHITES or (encoded and 0 < most < 4095)):
        white = min(white for white in _SENSOR_WHITES if white >= most)
        return f"{_SENSOR_WHITES[white]}-bit data, whose white is {white}"
    return None


def _check_depth(image: Tensor, name: str, encoded: bool) -> None:
    if found := missing_bits(image, encoded):
        raise ValueError(
            f"a uint16 {name} should have white at 65535, but this seems to be {found}. Use "
            "torchcc.Adapter(layer, white=...), or divide it by its white"
        )


def check_mask(mask: Tensor, image: Tensor, name: str = "mask") -> Tensor:
    """Return pixel weights as ``(..., 1, H, W)`` with the leading dimensions of ``image``."""
    if not isinstance(mask, Tensor):
        raise TypeError(f"{name} must be a tensor of pixel weights; got {type(mask).__name__}")
    given, batch = mask.shape, image.shape[:-3]
    mask = plain(mask)
    if 2 <= mask.ndim < image.ndim:
        mask = mask.unsqueeze(-3)
    if mask.ndim > image.ndim or mask.shape[-3:] != (1, *image.shape[-2:]):
        raise ValueError(
            f"{name} must have shape (..., H, W) or (..., 1, H, W), one weight for each pixel of "
            f"an image of shape {tuple(image.shape)}; got {tuple(given)}"
        )
    check_batch(name, mask.shape[:-3], batch)
    if any(mask.shape[axis] > image.shape[axis] == 1 for axis in range(-mask.ndim, -3)):
        raise ValueError(f"{name} of shape {tuple(given)} is for more images than {tuple(batch)}")
    return mask.to(image.device).expand(*batch, *mask.shape[-3:])


def as_signed(image: Tensor) -> Tensor:
    """uint16 viewed as int16, which torch can gather, select and assign; others as they are."""
    return image.view(torch.int16) if image.dtype == torch.uint16 else image


def as_unsigned(image: Tensor) -> Tensor:
    """Undo :func:`as_signed`."""
    return image.view(torch.uint16) if image.dtype == torch.int16 else image


def select(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """``torch.where``, for uint16 too."""
    picked = torch.where(condition, as_signed(chosen), as_signed(other))
    return as_unsigned(picked) if other.dtype == torch.uint16 else picked


def with_layout(result: Tensor, like: Tensor) -> Tensor:
    """``result`` in the memory layout of ``like``, which has the same shape."""
    if like.is_contiguous():
        return result.contiguous()
    if is_readable(result) and result.stride() == like.stride():
        return result
    return torch.empty_like(like, dtype=result.dtype).copy_(result)


def with_type(result: Tensor, like: Tensor) -> Tensor:
    """``result`` in the torchvision subclass of ``like``, if it has one."""
    return tv_tensors().wrap(result, like=like) if is_tv(like) else result
