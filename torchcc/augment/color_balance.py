"""A random small change of primaries."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.augment.base import Params, RandomLayer
from torchcc.balance.color_fit import multi_color_fit
from torchcc.core.algebra import eye, inverse, length, matmul
from torchcc.core.checks import check_number
from torchcc.core.encoding import stored_colors, to_linear
from torchcc.core.padding import Padding
from torchcc.core.pixels import apply_matrix
from torchcc.core.spaces import Space
from torchcc.core.tensors import Values, as_float

# Linear values of a red, a green and a blue about as pure as real surfaces get.
_ANCHORS = ((0.45, 0.05, 0.05), (0.07, 0.30, 0.07), (0.04, 0.06, 0.30))


class RandomColorBalance(RandomLayer):
    """Imitate another camera: move three anchor colours a little, and all others with them.

    It is multi-color balance toward random targets. A draw holds ``"shift" (..., 3, 3)``, the
    change of each anchor's linear values, an anchor a row.

    Args:
        strength: The most by which a channel of an anchor moves, as a share of the anchor's length.
        anchors: Three colours ``(3, 3)`` in the image's own terms; by default red, green, blue.
        p: The chance that an image is changed.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        space: What the image's values mean.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        keep_white: Leave blown-out pixels white.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> image = torch.randint(256, (3, 8, 8), dtype=torch.uint8)
        >>> torch.equal(RandomColorBalance(0.0)(image), image)
        True
    """

    anchors: Tensor

    def __init__(
        self,
        strength: float = 0.08,
        *,
        anchors: Values | None = None,
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space = "srgb",
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
    ) -> None:
        check_number("strength", strength, 0.0, 1.0)
        ranges = 9 * [(-strength, strength)]
        super().__init__(
            ranges,
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.strength, self.clip, self.keep_white = strength, clip, keep_white
        linear = (
            as_float(_ANCHORS) if anchors is None else to_linear(stored_colors(anchors), self.space)
        )
        if linear.shape != (3, 3) or multi_color_fit(linear, linear).fallback:
            raise ValueError(
                "anchors must be three clearly different colours (3, 3), such as a red, a green "
                f"and a blue; got {anchors}"
            )
        self.store("anchors", linear)

    def _make_params(self, numbers: Tensor) -> Params:
        sizes = length(as_float(self.anchors, numbers)).unsqueeze(-1)
        return {"shift": numbers.unflatten(-1, (3, 3)) * sizes}

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        change = matmul(inverse(as_float(self.anchors, image)), as_float(params["shift"], image))
        matrix = eye(change) + change.transpose(-2, -1)
        return apply_matrix(
            image, matrix, space=self.space, clip=self.clip, keep_white=self.keep_white
        )
