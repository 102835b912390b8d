"""Which entries of a sample are images, and which are labels or anything else."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from torchcc.core.containers.item import Item, depth_of
from torchcc.core.images import DTYPES
from torchcc.core.vision import is_tv

_Path = tuple[Any, ...]

_IMAGE_KEYS = ("image", "images", "img", "pixel_values")
_LABEL_MODES = ("1", "L", "P", "I", "I;16", "F")
_LABEL_KEYS = ("annotation", "annotations", "label", "labels", "mask", "masks", "segmentation")


@dataclass(frozen=True)  # torch 2.9 cannot compile a named tuple's properties
class _Leaf:
    """An entry of a sample, the list or tuple that holds it, and the nearest dictionary key."""

    path: _Path
    value: Any
    siblings: Any = ()
    key: Any = None

    @property
    def in_list(self) -> bool:
        return isinstance(self.siblings, list)

    @property
    def is_named_image(self) -> bool:
        """Whether it stands under a key such as ``"image"``, alone or in lists."""
        return self.key in _IMAGE_KEYS and (self.in_list or not self.siblings)


def _leaves(leaf: _Leaf) -> list[_Leaf]:
    path, node = leaf.path, leaf.value
    if isinstance(node, Mapping):
        keys = [key for key in node if key in _IMAGE_KEYS]
        keys += [key for key in node if key not in _IMAGE_KEYS]
        children = [_Leaf((*path, key), node[key], (), key) for key in keys]
    elif isinstance(node, (list, tuple)):
        children = [_Leaf((*path, i), child, node, leaf.key) for i, child in enumerate(node)]
    else:
        return [leaf]
    return [found for child in children for found in _leaves(child)]


def find_images(sample: Any, arrays: bool = False) -> list[tuple[_Path, Any, Item]]:
    """The images of a sample, each with its path for :func:`replace_at`.

    They are the PIL images that are no label maps, and torchvision ``Image`` and ``Video`` tensors.
    Failing those, the first plain tensor of three or more dimensions leads. Plain tensors that look
    like it count too, beside it in a list or tuple, or under the same key in another dictionary.
    With ``arrays``, NumPy arrays count as plain tensors do, and both may have further channels.
    """
    leaves = _leaves(_Leaf((), sample))
    if not leaves:
        return []

    def is_plain(value: Any) -> bool:
        return _is_plain(value) or (arrays and isinstance(value, np.ndarray))

    def has_colors(value: Any) -> bool:
        channels = value.shape[-1 if isinstance(value, np.ndarray) else -3]
        return channels >= 3 if arrays else channels == 3

    leader = _leader(leaves, is_plain)

    def is_image(leaf: _Leaf) -> bool:
        value, first = leaf.value, leader.value
        if leaf.path == leader.path:
            return True
        if _is_marked(value):
            return not _is_label_map(leaf, leader)
        if not is_plain(value) or value.ndim < 3:
            return False
        alike = is_plain(first) and (value.ndim, value.dtype) == (first.ndim, first.dtype)
        if leaf.path[:-1] != leader.path[:-1] or not leaf.siblings:
            return alike and leaf.is_named_image and leaf.key == leader.key
        if leaf.in_list:  # a misshapen image in a list gets its error rather than slip through
            return alike or (
                _has_image_dtype(value) and has_colors(value) and value.ndim >= depth_of(first)
            )
        return alike and has_colors(value)

    found = [leaf for leaf in leaves if is_image(leaf)]
    # A dataloader's batch is the list [images, labels], which is a sample and no list of images.
    listed = len(found) == len([leaf for leaf in leaves if leaf.path[:-1] == leader.path[:-1]])
    items = [
        Item(i, len(found), is_tv(leaf.value, "Video"), leaf.in_list and listed)
        for i, leaf in enumerate(found)
    ]
    return [(leaf.path, leaf.value, item) for leaf, item in zip(found, items, strict=True)]


def under_key(sample: Any, key: str) -> Any:
    """What a sample holds under a key at any depth; a list, if there is one for each image."""
    leaves = _leaves(_Leaf((), sample))
    paths = [x.path[: x.path.index(key) + 1] for x in leaves if key in x.path]
    if not paths:
        keys = ", ".join(sorted({repr(leaf.key) for leaf in leaves if leaf.key is not None}))
        raise ValueError(f"the sample has no key {key!r}; it has {keys or 'none'}")
    found = []
    for path in dict.fromkeys(paths):
        value = sample
        for step in path:
            value = value[step]
        found.append(value)
    return found if len(found) > 1 else found[0]


def _leader(leaves: list[_Leaf], is_plain: Callable[[Any], bool]) -> _Leaf:
    """The entry that is most surely an image."""
    marked = [leaf for leaf in leaves if _is_marked(leaf.value)]
    plain = [leaf for leaf in leaves if is_plain(leaf.value) and leaf.value.ndim >= 3]
    candidates = [leaf for leaf in marked if not _may_be_labels(leaf)]
    candidates += [leaf for leaf in plain if leaf.is_named_image] + marked + plain
    candidates += [leaf for leaf in leaves if is_plain(leaf.value) and leaf.value.ndim == 2]
    if not candidates:
        raise TypeError(
            "expected a tensor (..., 3, H, W), a PIL image, or a list or sample that holds one; "
            f"got {type(leaves[0].value).__name__}. For an array of height, width, channel use "
            "torchcc.Adapter(layer), or torch.from_numpy(array).movedim(-1, -3)"
        )
    return candidates[0]


def _is_marked(value: Any) -> bool:
    """Whether its type says that it is an image."""
    return isinstance(value, Image.Image) or is_tv(value, "Image") or is_tv(value, "Video")


def _is_one_band(value: Any) -> bool:
    return isinstance(value, Image.Image) and value.mode in _LABEL_MODES


def _may_be_labels(leaf: _Leaf) -> bool:
    if not isinstance(leaf.value, Image.Image) or leaf.is_named_image:
        return False
    return _is_one_band(leaf.value) or leaf.key in _LABEL_KEYS


def _is_label_map(leaf: _Leaf, leader: _Leaf) -> bool:
    """Whether a PIL image holds labels. A gray one in a list of photographs does not."""
    if not _may_be_labels(leaf):
        return False
    if not leaf.in_list:
        return True
    apart = leaf.path[:-1] != leader.path[:-1]
    if apart and (leaf.key in _LABEL_KEYS or all(_is_one_band(x) for x in leaf.siblings)):
        return True
    first, *others = leaf.siblings
    if _is_one_band(first):
        return False
    size = first.size if isinstance(first, Image.Image) else getattr(first, "shape", ())[:-3:-1]
    return all(_is_one_band(other) and other.size == tuple(size) for other in others)


def _has_image_dtype(value: Tensor | np.ndarray) -> bool:
    if isinstance(value, Tensor):
        return value.dtype in DTYPES
    return value.dtype.kind == "f" or value.dtype in (np.uint8, np.uint16)


def _is_plain(leaf: Any) -> bool:
    return isinstance(leaf, Tensor) and not is_tv(leaf)


def replace_at(node: Any, path: _Path, value: Any) -> Any:
    """A copy of a sample with ``value`` at ``path``."""
    if not path:
        return value
    child = replace_at(node[path[0]], path[1:], value)
    if isinstance(node, Mapping):
        changed: Any = dict(node) if type(node) is dict else copy.copy(node)
        changed[path[0]] = child
        return changed
    items = [*node[: path[0]], child, *node[path[0] + 1 :]]
    return type(node)(*items) if hasattr(node, "_fields") else type(node)(items)
