"""How a command reads and writes its images."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import torch

from torchcc.core.checks import check_choice
from torchcc.core.choices import MAX_PIXELS, PATTERNS
from torchcc.core.demosaic import Demosaic
from torchcc.core.encoding import to_float
from torchcc.core.spaces import SPACES
from torchcc.io import formats
from torchcc.io.annotations.content import annotation_kind
from torchcc.io.develop import demosaic
from torchcc.io.image import (
    QUALITY,
    ImageFile,
    NotAPhotographError,
    check_depth,
    is_raw,
    with_tame_holes,
)
from torchcc.io.reading import format_in, read_image, read_quietly
from torchcc.io.writing import depths

Pooling = Literal["shared", "smoothed"]  # what the images of a folder do with their lights


@dataclass(frozen=True)
class FileOptions:
    """The command line's options of the same names."""

    space: str | None = None
    raw_format: str = "tif"
    bits: int | None = None
    quality: int | None = None
    max_pixels: int = MAX_PIXELS
    overwrite: bool = False
    dry_run: bool = False
    bayer: str | None = None
    force: bool = False
    pooling: Pooling | None = None
    white: int | None = None
    frame_size: str | None = None

    def __post_init__(self) -> None:
        if self.space is not None:
            check_choice("--space", self.space, SPACES)
        check_choice("--raw-format", self.raw_format, [s[1:] for s in formats.SUFFIXES])
        if self.bits not in (None, *depths("tiff")):
            raise ValueError(f"--bits must be 8, 16 or 32; got {self.bits}")
        if self.bayer is not None:
            _demosaic(self.bayer)
        _size(self.frame_size)

    def identity(self, earlier: str = "") -> str:
        """The options that decide an output's bytes. Manifests hold a digest of this very text."""
        return (
            f"FileOptions(space={self.space!r}, raw_format={self.raw_format!r}, bits={self.bits}, "
            f"quality={self.quality or QUALITY}, max_pixels=0, overwrite=False)"
            f"{(self.bayer or '').upper()}{earlier}{self.pooling or ''}"
            f"{self.white or ''}{(self.frame_size and f' {self.frame_size}') or ''}"
        )

    def read(self, path: Path, *, quietly: bool = False) -> ImageFile:
        """An image that can be measured. RAW knows its own space, so ``space`` is for the rest."""
        is_camera_file = not self.frame_size and self.space and format_in(path) == "raw"
        image = (read_quietly if quietly else read_image)(
            path,
            space=None if is_camera_file else self.space,
            max_pixels=self.max_pixels,
            white=self.white,
            frame_size=_size(self.frame_size),
        )
        image = with_tame_holes(image)
        if image.pixels.is_floating_point() and not image.pixels.isfinite().all():
            error = NotAPhotographError if image.metadata.mode == "gray" else ValueError
            raise error(f"{path}: some of its values are NaN or infinite")
        is_frame = self.bayer is not None and not is_raw(image) and _may_be_mosaic(image)
        return demosaic(image, _demosaic(str(self.bayer))) if is_frame else image

    def with_known_white(self, image: ImageFile) -> ImageFile:
        """A photograph to correct or measure, unless it plainly lacks bits that nobody named."""
        if self.white is None:
            check_depth(image)
        is_doubted = image.pixels.dtype == torch.uint16 and self.white and not is_raw(image)
        return replace(image, pixels=to_float(image.pixels)) if is_doubted else image


def _size(option: str | None) -> tuple[int, int] | None:
    if option is None:
        return None
    if not (found := re.fullmatch(r"(\d+)[xX\u00d7](\d+)", option)):
        raise ValueError(f"--frame-size must be a width and a height, as in 640x480; got {option}")
    return int(found[1]), int(found[2])


def _may_be_mosaic(image: ImageFile) -> bool:
    """Whether it has one channel, or three equal ones, and is no mask."""
    values = image.pixels.numpy()
    return bool((values == values[0]).all()) and annotation_kind(image) is None


def _demosaic(option: str) -> Demosaic:
    pattern, *levels = option.split(":")
    check_choice("--bayer", pattern.upper(), PATTERNS)
    if len(levels) not in (0, 2) or not all(level.isdecimal() for level in levels):
        raise ValueError(
            f"--bayer must be like RGGB, or RGGB:64:4095 with black and white; got {option}"
        )
    return Demosaic(pattern, **dict(zip(("black", "white"), map(float, levels), strict=False)))
