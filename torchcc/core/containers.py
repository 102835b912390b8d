"""Finding the images in whatever a layer is given, and putting results back in their places."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torchvision import tv_tensors

from torchcc.core.images import check_image, with_type

_Path = tuple[Any, ...]

_IMAGE_KEYS = ("image", "images", "img", "pixel_values")
_LABEL_MODES = ("1", "L", "P", "I", "I;16", "F")


class Item(NamedTuple):
    """Which of a call's images is being processed."""

    position: int = 0
    total: int = 1
    is_video: bool = False
    in_list: bool = False

    def pick(self, value: Any, dims: int) -> Any:
        """This image's share of an argument whose single value has ``dims`` dimensions.

        For a list of images, an argument with more dimensions and one entry for each image is
        split among them. Anything else is shared.
        """
        if (self.in_list or self.total > 1) and _depth(value) > dims:
            if len(value) == self.total:
                return value[self.position]
            if len(value) == 1:
                return value[0]
            raise ValueError(
                f"got {len(value)} values for {self.total} images; give one, or one for each"
            )
        return value


def _depth(value: Any) -> int:
    if isinstance(value, (Tensor, np.ndarray)):
        return value.ndim
    if isinstance(value, (list, tuple)) and value:
        return 1 + _depth(value[0])
    return 0


def map_images(first: Any, rest: tuple[Any, ...], process: Callable[[Tensor, Item], Tensor]) -> Any:
    """Replace each image in a layer's positional arguments with ``process(tensor, item)``.

    ``process`` gets a plain tensor. Results get the type of what they replace, and everything
    that is not an image passes untouched. Several arguments come back as a tuple.
    """
    if not rest and type(first) is Tensor:
        return process(check_image(first), Item())
    sample = (first, *rest) if rest else first
    for path, leaf, item in _locate(sample):
        sample = _replace(sample, path, _like(process(to_tensor(leaf), item), leaf))
    return sample


def measure_images(sample: Any, measure: Callable[[Tensor, Item], Any]) -> Any:
    """``measure(tensor, item)`` of the image in ``sample``; stacked, if it holds a list of them.

    ``measure`` returns a tensor, or a named tuple of tensors and None.
    """
    if type(sample) is Tensor:
        return measure(check_image(sample), Item())
    found = _locate(sample)
    if not found:
        raise ValueError("expected at least one image to measure; got an empty list")
    results = [measure(to_tensor(leaf), item) for _, leaf, item in found]
    if len(results) == 1 and not found[0][2].in_list:
        return results[0]
    if isinstance(results[0], Tensor):
        return torch.stack(results)
    fields = zip(*results, strict=True)
    return type(results[0])(*(None if part[0] is None else torch.stack(part) for part in fields))


def to_tensor(image: Any) -> Tensor:
    """A PIL image or a tensor as a checked, plain tensor."""
    if not isinstance(image, Image.Image):
        return check_image(image)
    if image.mode.startswith(("I", "F")):
        raise ValueError(
            f"a PIL image must have 8 bits a channel; got mode {image.mode!r}. "
            "Read the file with torchcc.io.read_image"
        )
    rgb = image if image.mode == "RGB" else image.convert("RGBA").convert("RGB")
    return torch.from_numpy(np.array(rgb)).permute(2, 0, 1)


def _like(result: Tensor, original: Any) -> Any:
    if isinstance(original, Tensor):
        return with_type(result, original)
    if result.ndim != 3 or result.shape[0] != 3 or result.dtype != torch.uint8:
        return result  # such as a spectral cube, which PIL cannot hold
    picture = Image.fromarray(result.permute(1, 2, 0).numpy())
    if original.has_transparency_data:
        picture.putalpha(original.convert("RGBA").getchannel("A"))
    if original.mode in ("RGB", "RGBA"):
        picture.info = {key: value for key, value in original.info.items() if key != "transparency"}
    return picture


def _leaves(node: Any, path: _Path, in_list: bool) -> list[tuple[_Path, Any, bool]]:
    if isinstance(node, Mapping):
        keys = [key for key in node if key in _IMAGE_KEYS]
        keys += [key for key in node if key not in _IMAGE_KEYS]
        return [leaf for key in keys for leaf in _leaves(node[key], (*path, key), False)]
    if isinstance(node, (list, tuple)):
        listed = isinstance(node, list)
        return [leaf for i, x in enumerate(node) for leaf in _leaves(x, (*path, i), listed)]
    return [(path, node, in_list)]


def _locate(sample: Any) -> list[tuple[_Path, Any, Item]]:
    """The images of a sample.

    They are the PIL images and torchvision ``Image`` and ``Video`` tensors. Failing those, the
    first plain tensor of three or more dimensions leads. Plain tensors beside the leader in a
    list or tuple count too when they look like it. A one-band PIL image after the leader is a
    label map, unless it is in a list.
    """
    leaves = _leaves(sample, (), False)
    marked = (Image.Image, tv_tensors.Image, tv_tensors.Video)
    candidates = [leaf for leaf in leaves if isinstance(leaf[1], marked)]
    candidates += [leaf for leaf in leaves if _is_plain(leaf[1]) and leaf[1].ndim >= 3]
    candidates += [leaf for leaf in leaves if _is_plain(leaf[1]) and leaf[1].ndim == 2]
    if not candidates:
        if not leaves:
            return []
        raise TypeError(
            "expected a tensor (..., 3, H, W), a PIL image, or a list or sample that holds one; "
            f"got {type(leaves[0][1]).__name__}. For an array of height, width, channel use "
            "torch.from_numpy(array).movedim(-1, -3)"
        )
    lead_path, leader, _ = candidates[0]

    def is_image(path: _Path, leaf: Any, in_list: bool) -> bool:
        if path == lead_path:
            return True
        if isinstance(leaf, marked):
            return in_list or not isinstance(leaf, Image.Image) or leaf.mode not in _LABEL_MODES
        if not _is_plain(leaf) or leaf.ndim < 3:
            return False
        if path[:-1] != lead_path[:-1] or not isinstance(path[-1], int):
            return False
        alike = _is_plain(leader) and (leaf.ndim, leaf.dtype) == (leader.ndim, leader.dtype)
        if in_list:  # a misshapen image in a list gets its error rather than slip through
            colored = leaf.is_floating_point() or leaf.dtype in (torch.uint8, torch.uint16)
            return alike or (colored and leaf.shape[-3] == 3 and leaf.ndim >= _depth(leader))
        return alike and leaf.shape[-3] == 3

    found = [leaf for leaf in leaves if is_image(*leaf)]
    # A dataloader's batch is the list [images, labels], which is a sample and no list of images.
    listed = len(found) == len([leaf for leaf in leaves if leaf[0][:-1] == lead_path[:-1]])
    return [
        (path, leaf, Item(i, len(found), isinstance(leaf, tv_tensors.Video), in_list and listed))
        for i, (path, leaf, in_list) in enumerate(found)
    ]


def _is_plain(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and not isinstance(leaf, tv_tensors.TVTensor)


def _replace(node: Any, path: _Path, value: Any) -> Any:
    if not path:
        return value
    child = _replace(node[path[0]], path[1:], value)
    if isinstance(node, Mapping):
        changed: Any = dict(node) if type(node) is dict else copy.copy(node)
        changed[path[0]] = child
        return changed
    items = [*node[: path[0]], child, *node[path[0] + 1 :]]
    return type(node)(*items) if hasattr(node, "_fields") else type(node)(items)
