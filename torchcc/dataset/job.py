"""One file's way from input to output."""

from __future__ import annotations

import errno
import filecmp
import functools
import os
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import torch

from torchcc.colorimetry.lab import to_lab
from torchcc.core.checks import check_choice
from torchcc.core.encoding import to_float
from torchcc.core.spaces import SPACES
from torchcc.dataset import manifest
from torchcc.dataset.develop import is_raw, preview
from torchcc.dataset.manifest import COPIED, CORRECTED, FAILED, Row
from torchcc.dataset.operation import Operation, checksum
from torchcc.dataset.plan import Kind, Task
from torchcc.io import formats
from torchcc.io.atomic import open_atomic, write_atomic
from torchcc.io.image import MAX_PIXELS, ImageFile, Metadata
from torchcc.io.reading import read_image
from torchcc.io.writing import QUALITY, depths, encode_image, format_of
from torchcc.metrics import ciede2000

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
CRASHED = "the process reading it died; it may be damaged, or too large for the memory"


@dataclass(frozen=True)
class FileOptions:
    """How images are read and written; the command line's options of the same names."""

    space: str | None = None
    raw_format: str = "tif"
    bits: int | None = None
    quality: int = QUALITY
    max_pixels: int = MAX_PIXELS
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.space is not None:
            check_choice("--space", self.space, SPACES)
        check_choice("--raw-format", self.raw_format, [s[1:] for s in formats.SUFFIXES])
        if self.bits not in (None, *depths("tiff")):
            raise ValueError(f"--bits must be 8, 16 or 32; got {self.bits}")

    def read(self, path: Path) -> ImageFile:
        """An image that can be measured. RAW knows its own space, so ``space`` is for the rest."""
        space = None if formats.is_raw(path) else self.space
        image = read_image(path, space=space, max_pixels=self.max_pixels)
        if image.pixels.is_floating_point() and not image.pixels.isfinite().all():
            raise ValueError(f"{path}: some of its values are NaN or infinite")
        return image


class Outcome(NamedTuple):
    """How a task ended. Only images and failures have a row."""

    row: Row | None
    was_done: bool = False  # the output was already there, and right
    is_folder: bool = False


@dataclass(frozen=True)
class Job:
    """Carries out tasks, in a worker process."""

    operation: Operation
    options: FileOptions
    source: Path
    target: Path

    @functools.cached_property
    def settings(self) -> str:
        """A digest of everything but the input that decides an output's bytes."""
        options = replace(self.options, max_pixels=0, overwrite=False)
        return checksum(repr((self.operation.identity(), options)).encode())

    def __call__(self, task: Task) -> Outcome:
        if task.problem:
            return failure(task, task.problem)
        source, target = self.source / task.name, self.target / task.output
        try:
            (target if task.kind == Kind.FOLDER else target.parent).mkdir(
                parents=True, exist_ok=True
            )
            if task.kind == Kind.IMAGE:
                return self._image(task, source, target)
            if task.kind == Kind.FOLDER:
                return Outcome(None, is_folder=True)
            return Outcome(None, self._copy(source, target))
        except Exception as error:  # whatever one file does, the rest go on
            if isinstance(error, OSError) and error.errno in DISK_FULL:
                raise
            return failure(task, cause_of(error, source))

    def correct(self, image: ImageFile, name: str) -> tuple[bytes, Row]:
        """The corrected image as a file of the format ``name``, and its cells of the manifest."""
        if image.metadata.frames > 1:
            raise ValueError(
                "it has several pages or frames, and all but the first would be lost; "
                "split it, or name it with --copy"
            )
        bits = self.options.bits
        # An operation answers in the dtype it gets, so a deeper output needs a deeper input.
        if bits and bits > 8 * image.pixels.element_size():
            image = replace(image, pixels=to_float(image.pixels))
        with torch.no_grad():
            pixels, space, cells = self.operation(image)
        after = ImageFile(pixels, space, metadata=Metadata(name))
        labs = (to_lab(preview(one, 48).movedim(0, -1)) for one in (image, after))
        cells = {"space": image.space.name, "delta_e": f"{ciede2000(*labs).mean():.2f}", **cells}
        return encode_image(
            name,
            pixels,
            space=space,
            bits=bits and max(depth for depth in depths(name) if depth <= bits),
            like=image,
            quality=self.options.quality,
        ), cells

    def _image(self, task: Task, source: Path, target: Path) -> Outcome:
        earlier = task.earlier
        if (
            earlier
            and earlier["settings"] == self.settings
            and target.is_file()
            and earlier["checksum"] == checksum(source, target)
        ):
            return Outcome(earlier, was_done=True)
        image = self.options.read(source)
        cells: Row = {}
        if image.metadata.mode in ("gray", "palette") and task.name == task.output:
            status, was_done = COPIED, self._copy(source, target)
            cells["note"] = f"a {image.metadata.mode} image, which may be a mask"
        else:
            renamed = is_raw(image) or task.name != task.output
            data, cells = self.correct(
                image, format_of(target) if renamed else image.metadata.format
            )
            status, was_done = CORRECTED, target.is_file() and target.read_bytes() == data
            if not was_done:
                check_free(target, self.options.overwrite)
                write_atomic(target, data)
            cells["new_suffix"] = target.suffix if renamed else ""
        cells |= {"settings": self.settings, "checksum": checksum(source, target)}
        return Outcome(manifest.new_row(task.name, status, **cells), was_done)

    def _copy(self, source: Path, target: Path) -> bool:
        """Copy a file, and say whether its copy was there already."""
        if target.is_file() and filecmp.cmp(source, target, shallow=False):
            return True
        check_free(target, self.options.overwrite)
        with source.open("rb") as original, open_atomic(target) as copy:
            shutil.copyfileobj(original, copy)
        return False


def cause_of(error: Exception, source: Path) -> str:
    """Why a file failed, without its path."""
    if isinstance(error, OSError) and error.strerror:
        side = "read it" if error.filename == str(source) else "write its output"
        return f"cannot {side}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "there is not enough memory; use fewer --workers"
    if isinstance(error, (ValueError, TypeError)):
        return str(error).removeprefix(f"{source}: ")
    return f"{type(error).__name__}: {error}"


def check_free(target: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if os.path.lexists(target) and not overwrite:
        raise ValueError(f"the output {target.name} exists already; pass --overwrite to replace it")


def failure(task: Task, cause: str) -> Outcome:
    """The outcome of a task that could not be done."""
    return Outcome(manifest.new_row(task.name, FAILED, cause))
