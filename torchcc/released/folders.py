"""Output folders that release 0.1.0 wrote, whose rules lost some things."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from torchcc.io import formats
from torchcc.io.formats import mpo
from torchcc.io.image import ImageFile

OTHER_DEFAULT = (
    "version 0.1.0 began it, with another default. Add --estimator learned to finish it as it "
    "began, or --overwrite to make it again"
)


def fault_of(
    image: ImageFile | str, source: Path, target: Path, read: Callable[[Path], ImageFile]
) -> str:
    """What is wrong with an output that was corrected by older rules, if anything."""
    if isinstance(image, str):
        return f"recoloured its output, but it is copied now ({image})"
    if image.metadata.format == "jpeg":
        views = (mpo.further_frames(path.read_bytes()) for path in (source, target))
        counts = {sum(f.is_picture and not f.is_preview for f in frames) for frames in views}
        return "dropped a frame from its output" if len(counts) > 1 else ""
    if formats.is_raw(source):
        return ""
    written = read(target)
    if written.pixels.numel() != image.pixels.numel():
        return "wrote only its preview"
    is_kept = written.metadata.bands == image.metadata.bands
    return "" if is_kept else "took its fourth band for alpha"
