"""A white balance that was measured once."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from torchcc.core.containers import Item, map_images
from torchcc.core.containers.padding import Padding
from torchcc.core.images import check_image
from torchcc.core.layer import Layer
from torchcc.core.pixels import PixelMap, apply_pixel_map
from torchcc.core.spaces import ColorSpace
from torchcc.core.tensors import as_float


class FrozenBalance(Layer):
    """The result of ``WhiteBalance.freeze``. Its correction is in its state dict."""

    matrix: Tensor
    offset: Tensor | None

    def __init__(
        self,
        pixel_map: PixelMap,
        space: ColorSpace,
        output_space: ColorSpace,
        clip: bool | None,
        keep_white: bool,
        padding: Padding,
    ) -> None:
        super().__init__(space, padding)
        self.store("matrix", pixel_map.matrix)
        self.store("offset", pixel_map.offset)
        self.shoulder, self.output_space = pixel_map.shoulder, output_space
        self.clip, self.keep_white = clip, keep_white

    def forward(self, image: Any, *rest: Any) -> Any:
        """The image, list or sample with the frozen correction."""

        def process(one: Tensor, _: Item) -> Tensor:
            offset = None if self.offset is None else as_float(self.offset, one)
            pixel_map = PixelMap(as_float(self.matrix, one), offset, self.shoulder)
            spaces = self.space, self.output_space
            return apply_pixel_map(
                check_image(one, self.space), pixel_map, *spaces, self.clip, self.keep_white
            )

        return map_images(image, rest, process, self.padding)
