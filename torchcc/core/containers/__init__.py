"""Finding the images in whatever a layer is given, and putting results back in their places."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchcc.core.containers.padding import Color, find_fill, restore_fill
from torchcc.core.encoding import from_float, widened
from torchcc.core.images import DTYPES, check_image, check_mask, with_type
from torchcc.core.vision import is_tv

_Path = tuple[Any, ...]

_IMAGE_KEYS = ("image", "images", "img", "pixel_values")
_LABEL_MODES = ("1", "L", "P", "I", "I;16", "F")
_LABEL_KEYS = ("annotation", "annotations", "label", "labels", "mask", "masks", "segmentation")


class Item(NamedTuple):
    """Which of a call's images is being processed, and its ``fill (..., 1, H, W)`` if padded.

    ``measured`` is what was found of all the call's images together, if anything.
    """

    position: int = 0
    total: int = 1
    is_video: bool = False
    in_list: bool = False
    fill: Tensor | None = None
    measured: Any = None

    def votes(self, mask: Any, image: Tensor) -> Any:
        """This image's share of ``mask``, without its fill; None if there is neither."""
        mask = self.pick(mask, 2)
        if self.fill is None:
            return mask
        return ~self.fill if mask is None else check_mask(mask, image) * ~self.fill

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


# Measures several images at once, or returns None if they are better measured in turn.
Together = Callable[[list[tuple[Tensor, Item]]], Any]


def _depth(value: Any) -> int:
    if isinstance(value, (Tensor, np.ndarray)):
        return value.ndim
    if isinstance(value, (list, tuple)) and value:
        return 1 + _depth(value[0])
    return 0


def map_images(
    first: Any,
    rest: tuple[Any, ...],
    process: Callable[[Tensor, Item], Tensor],
    padding: Color | None = None,
    together: Together | None = None,
) -> Any:
    """Replace each image in a layer's positional arguments with ``process(tensor, item)``.

    ``process`` gets a plain tensor. Results get the type of what they replace, and everything
    that is not an image passes untouched. Several arguments come back as a tuple. Fill of the
    colour ``padding`` is marked in the item, and comes back unchanged. Several tensors are first
    shown to ``together``, whose result is in each item.
    """
    if not rest and type(first) is Tensor:
        return _process(process, *_open(first, Item(), padding))
    sample = (first, *rest) if rest else first
    found = find_images(sample)
    images, measured = _open_all(found, padding, together)
    for (path, leaf, _), (image, item) in zip(found, images, strict=True):
        result = _process(process, image, item._replace(measured=measured))
        sample = replace_at(sample, path, _like(result, leaf))
    return sample


def measure_images(
    sample: Any,
    measure: Callable[[Tensor, Item], Any],
    padding: Color | None = None,
    together: Together | None = None,
) -> Any:
    """``measure(tensor, item)`` of the image in ``sample``; stacked, if it holds a list of them.

    ``measure`` returns a tensor, or a named tuple of tensors and None. Fill of the colour
    ``padding`` is marked in the item. For several tensors, ``together`` may give the whole result.
    """
    if type(sample) is Tensor:
        image, item = _open(sample, Item(), padding)
        return measure(widened(image), item)
    found = find_images(sample)
    if not found:
        raise ValueError("expected at least one image to measure; got an empty list")
    images, measured = _open_all(found, padding, together)
    if measured is not None:
        return measured
    results = [measure(image, item) for image, item in images]
    if len(results) == 1 and not found[0][2].in_list:
        return results[0]
    if isinstance(results[0], Tensor):
        return torch.stack(results)
    fields = zip(*results, strict=True)
    return type(results[0])(*(None if part[0] is None else torch.stack(part) for part in fields))


def open_images(sample: Any, padding: Color | None = None) -> Iterator[tuple[Tensor, Item]]:
    """Each image of a sample as a checked tensor, with its item."""
    return (_open(leaf, item, padding) for _, leaf, item in find_images(sample))


def _open_all(
    found: list[tuple[_Path, Any, Item]], padding: Color | None, together: Together | None
) -> tuple[Iterable[tuple[Tensor, Item]], Any]:
    """The images, and what ``together`` finds. PIL's are copied, so they come one at a time."""
    images = (_open(leaf, item, padding) for _, leaf, item in found)
    if together is None or len(found) < 2 or not all(isinstance(x, Tensor) for _, x, _ in found):
        return images, None
    opened = list(images)
    return opened, together(opened)


def _open(leaf: Any, item: Item, padding: Color | None) -> tuple[Tensor, Item]:
    image = to_tensor(leaf)
    return image, item if padding is None else item._replace(fill=find_fill(image, padding))


def _process(process: Callable[[Tensor, Item], Tensor], image: Tensor, item: Item) -> Tensor:
    values = widened(image)
    result = process(values, item)
    result = result if item.fill is None else restore_fill(result, values, item.fill)
    return result if values is image or result.shape[-3] != 3 else from_float(result, image.dtype)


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


def to_pil(image: Tensor) -> Image.Image:
    """A uint8 tensor ``(3, H, W)`` as a PIL image."""
    return Image.fromarray(image.permute(1, 2, 0).numpy(force=True))


def _like(result: Tensor, original: Any) -> Any:
    if isinstance(original, Tensor):
        return with_type(result, original)
    if result.ndim != 3 or result.shape[0] != 3 or result.dtype != torch.uint8:
        return result  # such as a spectral cube, which PIL cannot hold
    picture = to_pil(result)
    if original.has_transparency_data:
        picture.putalpha(original.convert("RGBA").getchannel("A"))
    if original.mode in ("RGB", "RGBA"):
        picture.info = {key: value for key, value in original.info.items() if key != "transparency"}
    return picture


class _Leaf(NamedTuple):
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
                _has_image_dtype(value) and has_colors(value) and value.ndim >= _depth(first)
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
