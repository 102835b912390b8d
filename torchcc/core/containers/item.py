"""One image's place in a call, and its share of the call's other arguments."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcc.core.images import check_mask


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
