"""A run over a folder: plan it, do this rank's share, and merge the manifest."""

from __future__ import annotations

import contextlib
import itertools
import os
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from torchcc.dataset import manifest, report
from torchcc.dataset.job import CRASHED, DISK_FULL, Job, Outcome, failure
from torchcc.dataset.operations.relighting import Normalize, refuse_normalized
from torchcc.dataset.parallel import Rank, kernels_for, map_in_order, map_unordered
from torchcc.dataset.plan import Plan, Task
from torchcc.dataset.pooling import pool_lights
from torchcc.io.atomic import PARTIAL_SUFFIX, partial_stem
from torchcc.io.scan import real, scan
from torchcc.released.folders import OTHER_DEFAULT


class FolderRun:
    """Mirrors ``job.source`` into ``job.target``. Ranks share nothing but that folder.

    Args:
        job: What to do to each file.
        rank: Which share to take.
        copy: Patterns of images to copy as they are.
        correct: Patterns of images that are photographs, whatever they look like.
        keep: Other inputs, such as a reference, which must not be written over.
        page: Where to write the HTML report.
        warn: Takes a remark about the command, before any file is written.
    """

    def __init__(
        self,
        job: Job,
        rank: Rank,
        *,
        copy: Sequence[str] = (),
        correct: Sequence[str] = (),
        keep: Sequence[Path] = (),
        page: Path | None = None,
        warn: Callable[[str], None],
    ) -> None:
        if job.target.exists() and not job.target.is_dir():
            raise ValueError(f"the input is a folder, but the output {job.target} is a file")
        if job.target.exists() and job.target.samefile(job.source):
            raise ValueError("the output must be another folder: inputs are never overwritten")
        self.job, self.rank, self.copy, self.keep, self.page = job, rank, copy, keep, page
        self.correct, self.warn = correct, warn
        self.total = 0  # the number of outcomes, known once the first has come

    def outcomes(self, workers: int) -> Iterator[tuple[Task, Outcome]]:
        """Do the work, yielding how each task ended. A dry run keeps their order."""
        job = self.job
        try:
            with contextlib.ExitStack() as stack:
                plan = stack.enter_context(contextlib.closing(Plan(job.source, job.target)))
                self._fill(plan)
                stack.enter_context(kernels_for(plan.images()))
                if job.options.dry_run:
                    yield from self._rehearse(plan, workers)
                    return
                self._prepare(plan)
                if job.options.pooling:
                    pool_lights(plan, job, workers)
                with manifest.journal_path(job.target, self.rank.index).open("ab") as journal:
                    tasks = plan.tasks(self.rank)
                    for task, outcome in map_unordered(job, tasks, workers, _crashed):
                        plan.record(task, outcome.row)
                        if outcome.row and outcome.row != task.earlier:
                            journal.write(manifest.journal_line(outcome.row))
                            journal.flush()
                        yield task, outcome
                self._finish(plan)
        except sqlite3.OperationalError as error:
            raise OSError(f"cannot keep the list of files in TMPDIR: {error}") from None
        except OSError as error:
            if error.errno not in DISK_FULL:
                raise
            raise OSError(
                f"cannot write to {job.target}: {error.strerror}. Make room and run the same "
                "command again; it will finish the rest"
            ) from None

    def _rehearse(self, plan: Plan, workers: int) -> Iterator[tuple[Task, Outcome]]:
        """A dry run, which writes only the page. Its pictures are made in a temporary folder."""
        job = self.job
        self._recall(plan)
        if job.options.pooling:
            pool_lights(plan, job, workers)
        self.total = sum(1 for _ in plan.tasks(self.rank))
        for task, outcome in map_in_order(job, plan.tasks(self.rank), workers, _crashed):
            plan.record(task, outcome.row)
            yield task, outcome
        if self.page is None or self.rank.index > 0:
            return
        with tempfile.TemporaryDirectory() as folder:
            real_job = replace(
                job, target=Path(folder), options=replace(job.options, dry_run=False)
            )

            def files(row: manifest.Row) -> tuple[Path, Path]:
                task = next(
                    x for x in plan.tasks(self.rank) if manifest.key(x.name) == row["image"]
                )
                real_job(task._replace(earlier=None))
                return job.source / task.name, real_job.target / task.output

            report.write(self.page, plan.merged(()), files, job.options)

    def _fill(self, plan: Plan) -> None:
        job, pages = self.job, [self.page] if self.page else []
        entries, suffix = scan(job.source, [job.target, *pages]), f".{job.options.raw_format}"
        unmatched = plan.add(entries, suffix, self.copy, [*self.keep, *pages], self.correct)
        if not plan.has_images():
            raise ValueError(
                f"found no JPEG, PNG, TIFF, RAW or other photograph in {job.source}. Give any "
                "video as the input by itself"
            )
        if isinstance(job.operation, Normalize):
            refuse_normalized(plan.images())
        for flag, patterns in (("--copy", self.copy), ("--correct", self.correct)):
            for pattern in filter(unmatched.__contains__, patterns):
                self.warn(f"{flag} '{pattern}' matches nothing in {job.source}")

    def _recall(self, plan: Plan) -> None:
        journals = map(manifest.read_journal, manifest.journals(self.job.target).values())
        for row in itertools.chain(manifest.read_rows(self.job.target), *journals):
            if row["status"] != manifest.FAILED:
                self._check_settings(row)
                plan.remember(row)

    def _prepare(self, plan: Plan) -> None:
        job, pages = self.job, [self.page] if self.page else []
        job.target.mkdir(parents=True, exist_ok=True)
        with self._lock():
            self._recall(plan)
            partials = _partials(job.target)
            for path in (job.target / manifest.NAME, *pages):
                for partial in path.parent.glob(f"{partial_stem(path)}.*{PARTIAL_SUFFIX}"):
                    partial.unlink()
        for task in plan.tasks(self.rank):
            self.total += 1
            path = job.target / task.output
            for partial in partials.get(path.with_name(partial_stem(path)), ()) if partials else ():
                partial.unlink(missing_ok=True)

    def _check_settings(self, row: manifest.Row) -> None:
        job = self.job
        if job.options.overwrite or job.continues(row):
            return
        if manifest.output_of(row, job.target).exists():
            if row["settings"] == job.released_default:
                raise ValueError(
                    f"{job.target} holds images made with other options: {OTHER_DEFAULT}"
                )
            raise ValueError(
                f"{job.target} holds images made with other options; pass --overwrite to replace "
                "them, or choose another folder"
            )

    def _finish(self, plan: Plan) -> None:
        """Each rank merges its rows and redraws the page, so the last leaves both complete."""
        job = self.job
        with self._lock():
            manifest.write(job.target, plan.merged(manifest.read_rows(job.target)))
            for rank, journal in manifest.journals(job.target).items():
                if rank == self.rank.index or rank >= self.rank.count:
                    journal.unlink()
            if self.page:
                report.write(
                    self.page,
                    manifest.read_rows(job.target),
                    lambda row: (job.source / row["image"], manifest.output_of(row, job.target)),
                    job.options,
                )

    def _lock(self) -> FileLock:
        return FileLock(real(self.job.target / f"{manifest.STATE_PREFIX}lock"))


def _crashed(task: Task) -> Outcome:
    return failure(task, CRASHED)


def _partials(folder: Path) -> dict[Path, list[Path]]:
    """Unfinished files, by folder and stem. Some may be another rank's, still being written."""
    found = defaultdict(list)
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(PARTIAL_SUFFIX):
                found[folder / entry.name.rsplit(".", 2)[0]].append(folder / entry.name)
            elif entry.is_dir(follow_symlinks=False):
                with contextlib.suppress(OSError):
                    found.update(_partials(folder / entry.name))
    return found
