"""Lists, samples and PIL images: finding the images in them, and putting results back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchcc.core.encoding import from_float, widened
from torchcc.core.images import (
    DTYPES,
    as_color_image,
    as_signed,
    check_image,
    check_mask,
    like_gray,
    with_type,
)
from torchcc.core.packages import is_tv
from torchcc.core.padding import Color, find_picture, restore_fill
from torchcc.core.tensors import is_tracing, needs_grad, work_dtype
from torchcc.kernels.dispatch import once_in_float32, to_half


class Item(NamedTuple):
    """Which of a call's images is being processed, and if it is padded, its ``picture``."""

    position: int = 0
    total: int = 1
    is_video: bool = False
    in_list: bool = False
    picture: Tensor | None = None

    def votes(self, mask: Any, image: Tensor) -> Any:
        """This image's share of ``mask``, without its fill; None if there is neither."""
        mask = None if mask is None else self.pick(mask, 2)
        if self.picture is None:
            return mask
        return self.picture if mask is None else check_mask(mask, image) * self.picture

    def pick(self, value: Any, dims: int) -> Any:
        """This image's share of an argument whose single value has ``dims`` dimensions.

        For a list of images, an argument with more dimensions and one entry for each image is
        split among them. Anything else is shared.
        """
        if (self.in_list or self.total > 1) and depth_of(value) > dims:
            if len(value) == self.total:
                return value[self.position]
            if len(value) == 1:
                return value[0]
            raise ValueError(
                f"got {len(value)} values for {self.total} images; give one, or one for each"
            )
        return value


def depth_of(value: Any) -> int:
    if isinstance(value, (Tensor, np.ndarray)):
        return value.ndim
    if isinstance(value, (list, tuple)) and value:
        return 1 + depth_of(value[0])
    return 0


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


def like_pil(result: Tensor, original: Image.Image) -> Image.Image | Tensor:
    """``result`` as a PIL image, with the transparency and the tags of ``original``."""
    if result.ndim != 3 or result.shape[0] != 3 or result.dtype != torch.uint8:
        return result  # such as a spectral cube, which PIL cannot hold
    picture = to_pil(result)
    if original.has_transparency_data:
        picture.putalpha(original.convert("RGBA").getchannel("A"))
    if original.mode in ("RGB", "RGBA"):
        picture.info = {key: value for key, value in original.info.items() if key != "transparency"}
    return picture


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


class Images:
    """The images in a layer's positional arguments.

    Attributes:
        each: Every image as a checked, plain tensor, with its item, in which any fill of the colour
            ``padding`` is marked. It is a list if all were tensors. PIL's images have to be copied,
            so they come one at a time, and only once. With ``takes_gray``, one channel is
            repeated to three, and its result has one again.
        sample: The arguments, with the results that were put so far. Several are a tuple.
    """

    def __init__(
        self,
        first: Any,
        rest: tuple[Any, ...] = (),
        padding: Color | None = None,
        takes_gray: bool = False,
    ) -> None:
        self.sample, self._padding = (first, *rest) if rest else first, padding
        self._found = (
            [((), first, Item())] if type(self.sample) is Tensor else find_images(self.sample)
        )
        found = [(as_color_image(x) if takes_gray else x, item) for _, x, item in self._found]
        self.each: Iterable[tuple[Tensor, Item]]
        if all(isinstance(leaf, Tensor) for _, leaf, _ in self._found):
            self.each = [self._open(check_image(leaf), item) for leaf, item in found]
        else:
            self.each = (self._open(to_tensor(leaf), item) for leaf, item in found)

    def _open(self, image: Tensor, item: Item) -> tuple[Tensor, Item]:
        values = once_in_float32(widened(image))
        if self._padding is not None:
            found = find_picture(values if image.is_floating_point() else image, self._padding)
            item = item._replace(picture=found)
        return values, item

    def put(self, result: Tensor, image: Tensor, item: Item) -> None:
        """Put ``result`` in the place of ``image``, in its type and with its fill."""
        path, leaf, _ = self._found[item.position]
        if item.picture is not None:
            result = restore_fill(result, image, item.picture)
        value: Any = result
        if not isinstance(leaf, Tensor):
            value = like_pil(result, leaf)
        elif leaf is not image:
            if leaf.dtype != image.dtype and leaf.is_floating_point():
                result = to_half(result, leaf.dtype)
            elif leaf.dtype != image.dtype and result.shape[-3] == 3:
                result = from_float(result, leaf.dtype)
            value = with_type(like_gray(result, leaf), leaf)
        self.sample = replace_at(self.sample, path, value) if path else value

    def measure(self, measure: Callable[[Tensor, Item], Any]) -> Any:
        """``measure(tensor, item)`` of the image; stacked, if there is a list of them.

        ``measure`` returns a tensor, or a named tuple of tensors and None.
        """
        if not self._found:
            raise ValueError("expected at least one image to measure; got an empty list")
        results = [measure(image, item) for image, item in self.each]
        if len(results) == 1 and not self._found[0][2].in_list:
            return results[0]
        if isinstance(results[0], Tensor):
            return torch.stack(results)
        fields = zip(*results, strict=True)
        return type(results[0])(*(None if x[0] is None else torch.stack(x) for x in fields))


def map_images(
    first: Any,
    rest: tuple[Any, ...],
    process: Callable[[Tensor, Item], Tensor],
    padding: Color | None = None,
    takes_gray: bool = False,
) -> Any:
    """A layer's positional arguments, with each image replaced by ``process(tensor, item)``."""
    images = Images(first, rest, padding, takes_gray)
    for image, item in images.each:
        images.put(process(image, item), image, item)
    return images.sample


def measure_images(
    sample: Any, measure: Callable[[Tensor, Item], Any], padding: Color | None = None
) -> Any:
    """:meth:`Images.measure` of a sample."""
    return Images(sample, (), padding).measure(measure)


_MOST_PADDED = 4  # times the images' own pixels


def as_one_batch(opened: Images, mask: Any) -> tuple[Tensor, Tensor | None] | None:
    """The images and their votes, stacked; None if they are better measured in turn.

    It pays where a launch costs more than its work. Black padding changes no estimate.
    """
    found = opened.each
    if not isinstance(found, list) or len(found) < 2:
        return None
    images = [image for image, _ in found]
    if is_tracing() or not _launches_are_dear(images[0]) or not _are_alike(images):
        return None
    given = [item.votes(mask, image) for image, item in found]
    if all(one is None for one in given):
        return _stack(images), None
    votes = []
    for image, one in zip(images, given, strict=True):
        weights = image.new_ones(image.shape[1:], dtype=torch.bool) if one is None else one
        votes.append(check_mask(weights, image).to(work_dtype(image)))
    return None if needs_grad(*votes) else (_stack(images), _stack(votes))


def _launches_are_dear(image: Tensor) -> bool:
    return not image.is_cpu


def _are_alike(images: Sequence[Tensor]) -> bool:
    first = images[0]
    if needs_grad(*images):  # each image's gradient would be a copy of the whole batch's
        return False
    if any((x.ndim, x.dtype, x.device) != (3, first.dtype, first.device) for x in images):
        return False
    height, width = _largest(images)
    return len(images) * 3 * height * width <= _MOST_PADDED * sum(x.numel() for x in images)


def _stack(images: Sequence[Tensor]) -> Tensor:
    """Images or masks ``(C, h, w)`` as one batch, with zeros below and to the right."""
    batch = images[0].new_zeros(len(images), len(images[0]), *_largest(images))
    for place, image in zip(as_signed(batch), images, strict=True):
        place[:, : image.shape[1], : image.shape[2]].copy_(as_signed(image))
    return batch


def _largest(images: Sequence[Tensor]) -> tuple[int, int]:
    return max(x.shape[1] for x in images), max(x.shape[2] for x in images)
