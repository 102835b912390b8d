"""Any image as 8-bit sRGB."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torchcc.core.choices import MAX_PIXELS
from torchcc.core.encoding import from_float, to_float
from torchcc.core.pixels import convert
from torchcc.io.develop import as_shot
from torchcc.io.image import (
    SRGB,
    ImageFile,
    check_depth,
    is_raw,
    shown_space,
    thin,
    with_tame_holes,
)
from torchcc.io.reading import Source, read_image


def preview(image: ImageFile, size: int) -> Tensor:
    """:func:`to_rgb`, with at most ``size`` pixels on a side."""
    return to_rgb(replace(image, pixels=thin(image.pixels, size)))


def to_rgb(image: ImageFile) -> Tensor:
    """Any image as uint8 sRGB; RAW is shown as shot."""
    image = as_shot(image) if is_raw(image) else image
    if image.space == SRGB and image.pixels.dtype == torch.uint8:
        return image.pixels
    return from_float(convert(to_float(image.pixels), shown_space(image.space), SRGB), torch.uint8)


def read_rgb(path: Source, *, max_pixels: int = MAX_PIXELS) -> Tensor:
    """Read any file that :func:`read_image` does, as a model takes it: uint8 sRGB ``(3, H, W)``.

    It is upright, other colour spaces are converted, and alpha is left out. RAW is developed as by
    ``torchcc balance --as-shot``, or with an estimated light if the file records none.

    Example:
        >>> import tempfile
        >>> from torchcc.io import write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/a.tif", torch.full((3, 1, 1), 0.18), space="linear")
        ...     read_rgb(f"{folder}/a.tif").flatten()
        tensor([118, 118, 118], dtype=torch.uint8)
    """
    check_depth(image := read_image(path, max_pixels=max_pixels))
    return to_rgb(with_tame_holes(image))
