"""Between PIL's images and tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torchcc.core.images import check_image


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
