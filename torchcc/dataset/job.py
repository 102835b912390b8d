"""One file's way from input to output."""

from __future__ import annotations

import errno
import filecmp
import functools
import shutil
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from torchcc.dataset import cautions, companions, manifest
from torchcc.dataset.inputs import cause_of, photograph
from torchcc.dataset.manifest import CORRECTED, FAILED, Row
from torchcc.dataset.operations.balancing import Balance, identity_without_photo
from torchcc.dataset.operations.base import Operation, checksum
from torchcc.dataset.operations.relighting import Relight
from torchcc.dataset.options import FileOptions
from torchcc.dataset.plan import Kind, Task
from torchcc.dataset.rewriting import Rewritten, rewrite
from torchcc.io import formats
from torchcc.io.atomic import check_free, open_atomic, write_atomic
from torchcc.released.folders import fault_of

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
CRASHED = "the process reading it died; it may be damaged, or too large for the memory"


class Outcome(NamedTuple):
    """How a task ended. Only images and failures have a row."""

    row: Row | None
    was_done: bool = False  # the output was already there, and right
    is_folder: bool = False
    cautions: tuple[str, ...] = ()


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
        return self._digest(self.operation.identity())

    @functools.cached_property
    def released_default(self) -> str | None:
        """The settings of these options in version 0.1.0, where ``auto`` was always ``learned``."""
        operation = self.operation
        if isinstance(operation, Balance) and operation.estimator in ("auto", "learned"):
            return self._digest(identity_without_photo(operation, "auto"))
        return None

    @functools.cached_property
    def _released_risky(self) -> str:
        """The settings of these options in version 0.2.0, with ``--copy-risky``."""
        return self._digest(self.operation.identity(), " copy risky")

    def continues(self, row: Row) -> bool:
        """Whether an earlier run made its row with this job's settings."""
        is_learned = isinstance(self.operation, Balance) and self.operation.estimator == "learned"
        return row["settings"] in (
            self.settings,
            self._released_risky,
            is_learned and self.released_default,
        )

    def __call__(self, task: Task) -> Outcome:
        if task.problem:
            return failure(task, task.problem)
        source, target = self.source / task.name, self.target / task.output
        try:
            if not self.options.dry_run:
                folder = target if task.kind == Kind.FOLDER else target.parent
                folder.mkdir(parents=True, exist_ok=True)
            if task.kind == Kind.IMAGE or task.reason:
                return self._image(task, source, target)
            if task.kind == Kind.FOLDER:
                return Outcome(None, is_folder=True)
            data = (
                None if task.is_copied else companions.for_output(source, self.source, self.target)
            )
            return Outcome(None, self.store(data, source, target, over_a_copy=True))
        except Exception as error:  # whatever one file does, the rest go on
            if isinstance(error, OSError) and error.errno in DISK_FULL:
                raise
            return failure(task, cause_of(error, source))

    def store(
        self, data: bytes | None, source: Path, target: Path, over_a_copy: bool = False
    ) -> bool:
        """Write ``data``, or for None a copy of ``source``, and say if it was there already.

        With ``over_a_copy`` it may replace the plain copy that an earlier run made.
        """
        is_copy = (data is None or over_a_copy) and target.is_file()
        is_copy = is_copy and filecmp.cmp(source, target, shallow=False)
        if is_copy if data is None else target.is_file() and target.read_bytes() == data:
            return True
        check_free(target, self.options.overwrite or is_copy)
        if self.options.dry_run:
            source.open("rb").close()
        elif data is None:
            with source.open("rb") as original, open_atomic(target) as copy:
                shutil.copyfileobj(original, copy)
        else:
            write_atomic(target, data)
        return False

    def _digest(self, identity: object, earlier: str = "") -> str:
        return checksum(f"({identity!r}, {self.options.identity(earlier)})".encode())

    def _image(self, task: Task, source: Path, target: Path) -> Outcome:
        # What decides one image's output besides the settings is part of its checksum.
        choices = repr(
            (task.reason, task.is_forced, self.options.quality, *(task.light or ()))
        ).encode()
        earlier = task.earlier
        if earlier and not (self.continues(earlier) and target.is_file()):
            earlier = None
        was_held_back = earlier is not None and cautions.was_held_back(earlier)
        if was_held_back and self.options.force:
            earlier = None
        if earlier and earlier["checksum"] == checksum(choices, source, target):
            return Outcome(earlier, was_done=True)
        image = photograph(task, source, self.options, isinstance(self.operation, Relight))
        # Version 0.1.0 summed the two files alone. Its outputs stand unless it spoiled them.
        if earlier and earlier["checksum"] == checksum(source, target):
            read = replace(self.options, space=None).read
            fault = fault_of(image, source, target, read) if earlier["status"] == CORRECTED else ""
            if not fault:
                return Outcome(earlier, was_done=True)
            if not self.options.overwrite:
                raise ValueError(f"an earlier version {fault}; pass --overwrite to replace it")
        if isinstance(image, str):
            result = Rewritten(None, {"note": image})
        else:
            name = formats.SUFFIXES.get(target.suffix.lower(), "tiff")
            renamed = task.name != task.output
            name = name if renamed or image.metadata.format == "raw" else image.metadata.format
            operation = self.operation
            if task.light and isinstance(operation, Balance):
                operation = replace(operation, pooled=task.light)
            result = rewrite(source, image, name, operation, self.options)
            result.cells["new_suffix"] = target.suffix if renamed else ""
        was_done, cells = self.store(result.data, source, target, was_held_back), result.cells
        if not self.options.dry_run:
            cells |= {"settings": self.settings, "checksum": checksum(choices, source, target)}
        row = manifest.new_row(task.name, result.status, **cells)
        return Outcome(row, was_done, cautions=result.cautions)


def failure(task: Task, cause: str) -> Outcome:
    """The outcome of a task that could not be done."""
    return Outcome(manifest.new_row(task.name, FAILED, cause))
