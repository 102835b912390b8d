"""From an image to the bytes of its corrected file, or to the finding that it needs none."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.colorimetry.lab import to_lab
from torchcc.core.encoding import to_float
from torchcc.dataset import cautions, manifest
from torchcc.dataset.operations.base import Corrected, Operation
from torchcc.dataset.options import FileOptions
from torchcc.io import formats
from torchcc.io.formats import WRITTEN, mpo
from torchcc.io.image import ImageFile, Metadata
from torchcc.io.reading import read_frame
from torchcc.io.rgb import preview
from torchcc.io.writing import depths, encode_image
from torchcc.metrics import ciede2000

UNCHANGED = "it needs no correction"

# In CIEDE2000, where 1 is about the least that can be seen between two patches side by side.
_UNSEEN_MEAN, _UNSEEN_LARGEST, _QUANTILE = 1.0, 2.0, 0.99
_SAMPLE = 48


class Rewritten(NamedTuple):
    """A file's new bytes, or None if the source is to be copied; and its cells of the manifest."""

    data: bytes | None
    cells: manifest.Row
    cautions: tuple[str, ...] = ()

    @property
    def status(self) -> str:
        return manifest.COPIED if self.data is None else manifest.CORRECTED


@torch.inference_mode()
def rewrite(
    source: Path, image: ImageFile, name: str, operation: Operation, options: FileOptions
) -> Rewritten:
    """Correct ``image``, which was read from ``source``, into a file of the format ``name``."""
    stored = image.metadata
    original = source.read_bytes() if stored.format == "jpeg" else b""
    frames = mpo.further_frames(original)
    has_views = any(frame.is_picture and not frame.is_preview for frame in frames)
    if stored.frames > 1 or (has_views and name != "jpeg"):
        raise ValueError(
            "it has several pages or frames, and all but the first would be lost; "
            "split it, or name it with --copy"
        )
    image = options.with_known_white(image)
    bits = options.bits and max(depth for depth in depths(name) if depth <= options.bits)
    # An operation answers in the dtype it gets, so a deeper output needs a deeper input.
    if bits and bits > 8 * image.pixels.element_size():
        image = replace(image, pixels=to_float(image.pixels))
    result = operation(image)
    after = ImageFile(result.pixels, result.space, metadata=Metadata(name))
    changes = ciede2000(
        *to_lab(torch.stack([preview(x, _SAMPLE) for x in (image, after)]).movedim(1, -1))
    )
    cells = {"space": image.space.name, "delta_e": f"{changes.mean():.2f}", **result.fields}

    is_same_file = (
        name == stored.format
        and not formats.is_raw(source)
        and bits in (None, 8 * stored.dtype.itemsize)
    )
    if is_same_file and _is_unchanged(source, image, result, changes, options):
        return _copied(cells, UNCHANGED)
    doubt = cautions.RISKY_CHANGE if cautions.risk(cells) >= cautions.RISKY else result.caution
    if doubt and not options.force:
        if not is_same_file:
            raise ValueError(f"{cautions.NOT_MADE}: {doubt}")
        return _copied(cells, f"{cautions.NOT_MADE}: {doubt}")
    holds_more = bool(stored.trailer.strip(b"\0\xff\r\n") or stored.container)
    holds_more = holds_more or any(not frame.is_preview for frame in frames)
    loss = (
        f"{WRITTEN[name].label} has no place for all that it holds, such as a video or a depth map"
    )
    if name != stored.format and holds_more and not options.force:
        raise ValueError(f"{loss}; keep its format, or pass --force to write only its picture")

    def encode(pixels: Tensor, like: ImageFile) -> bytes:
        quality = options.quality
        return encode_image(name, pixels, space=result.space, bits=bits, like=like, quality=quality)

    def corrected_frame(frame: mpo.Frame) -> bytes:
        view = read_frame(frame.data, image, options.max_pixels)
        return encode(result.apply(view.pixels), view)

    data = encode(result.pixels, image)
    if original and name == "jpeg":
        others = [corrected_frame(frame) if frame.is_picture else None for frame in frames]
        data = mpo.rejoin(original, data, others)
    notes = [cells["note"]] if "note" in cells else []
    if stored.cut_short:
        notes.append("the input lacks its last bytes")
    elif name == stored.format and max(depths(name)) < 8 * stored.dtype.itemsize:
        notes.append(f"it was deeper, but {WRITTEN[name].label} is written with 8 bits")
    remarks = [*stored.remarks, *filter(None, [result.caution])]
    if name != stored.format and holds_more:
        remarks.append(f"only its picture was kept, as {loss}")
    return Rewritten(data, cells | {"note": ", ".join(notes + remarks)}, tuple(remarks))


def _copied(cells: manifest.Row, note: str) -> Rewritten:
    no_map = manifest.numbers(manifest.MATRIX, torch.eye(3)) | dict.fromkeys(manifest.OFFSET, "0")
    cells = cells | {column: cell for column, cell in no_map.items() if column in cells}
    fit = [cells["note"]] if cells.get("note", "").startswith("held-out") else []
    return Rewritten(None, cells | {"delta_e": "0.00", "note": ", ".join([note, *fit])})


def _is_unchanged(
    source: Path, image: ImageFile, result: Corrected, changes: Tensor, options: FileOptions
) -> bool:
    """Whether the source is as good as the result. Compressing again loses more than it mends."""
    if result.space != image.space or image.metadata.cut_short:
        return False
    if image.metadata.lossy:
        is_unseen = changes.mean() < _UNSEEN_MEAN and changes.quantile(_QUANTILE) < _UNSEEN_LARGEST
        is_same = bool(is_unseen) and options.quality is None
    else:
        is_same = torch.equal(result.pixels, image.pixels) and options.white is None
    if not is_same or options.space is None:
        return is_same
    try:  # a copy would not record --space, so it must be what the file says already
        return replace(options, space=None).read(source).space == image.space
    except ValueError:
        return False
