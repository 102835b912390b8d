"""Taking the images out of whatever a layer is given, and putting results in their places."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchcc.core.containers.finding import find_images, replace_at
from torchcc.core.containers.item import Item
from torchcc.core.containers.padding import Color, find_picture, restore_fill
from torchcc.core.containers.pil import like_pil, to_tensor
from torchcc.core.encoding import from_float, widened
from torchcc.core.images import as_color_image, check_image, like_gray, with_type
from torchcc.kernels.dispatch import once_in_float32, to_half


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
