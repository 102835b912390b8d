"""What a command does to one image, apart from how files are found and written."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

from torch import Tensor

from torchcc.core.spaces import ColorSpace
from torchcc.io.image import ImageFile


class Corrected(NamedTuple):
    """New pixels, their space, and the values for the image's row of the manifest."""

    pixels: Tensor
    space: ColorSpace
    fields: dict[str, str]
    apply: Callable[[Tensor], Tensor]  # the same correction, for the file's other frames
    caution: str = ""  # a reason not to trust the result


class Operation(Protocol):
    """It is sent to worker processes, so it must pickle."""

    def __call__(self, image: ImageFile) -> Corrected: ...

    def identity(self) -> object:
        """Plain values whose ``repr`` changes whenever the results would."""


def checksum(*parts: Path | bytes) -> str:
    """A short digest of files and bytes; a letter in front keeps it text in a spreadsheet."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, bytes):
            digest.update(part)
            continue
        with part.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    return "h" + digest.hexdigest()[:16]
