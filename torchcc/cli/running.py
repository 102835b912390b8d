"""Running an operation on a file or a folder, and telling the user how it goes."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePosixPath

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from torchcc.cli.console import check_exists, say
from torchcc.dataset import cautions, manifest, report
from torchcc.dataset.folder import FolderRun
from torchcc.dataset.job import Job, Outcome
from torchcc.dataset.operations.base import Operation
from torchcc.dataset.options import FileOptions
from torchcc.dataset.parallel import Rank
from torchcc.dataset.plan import Task, matching
from torchcc.dataset.report import Causes
from torchcc.dataset.single import correct_file, output_path
from torchcc.dataset.video import correct_video, video_path
from torchcc.io.video import is_video
from torchcc.kernels.dispatch import using_kernels
from torchcc.report import check_path

_REDRAW, _LOG_EVERY = 0.1, 30.0  # seconds: in a terminal, and in a log
_VERBS = {manifest.CORRECTED: "correct", manifest.COPIED: "copy", manifest.FAILED: "refuse"}


def run(
    operation: Operation,
    source: Path,
    target: Path,
    options: FileOptions,
    *,
    keep: Sequence[Path | None],
    copy: Sequence[str] | None,
    correct: Sequence[str] | None,
    workers: int | None,
    page: Path | None,
    quiet: bool,
) -> None:
    """Exit with status 1 if any file of a folder failed. ``keep`` lists the other inputs."""
    inputs, rank = [path for path in keep if path], Rank.from_environment()
    check_exists(source)
    if page:
        check_path(page, options.overwrite)
    if not source.is_dir():
        if rank.index > 0:
            _warn(
                f"nothing was written: this process has RANK={rank.index} of WORLD_SIZE="
                f"{rank.count}, and one file is the work of rank 0. To run it alone, unset RANK"
            )
            return
        if is_video(source):
            return _run_video(operation, source, target, options, page, quiet)
        if copy:
            _warn("--copy matches nothing, as it is for the files of a folder")
        if options.pooling:
            raise ValueError(
                f"a {options.pooling} light is for the images of a folder; got one file"
            )
        target = output_path(source, target, options, inputs)
        is_photograph = bool(matching(PurePosixPath(source.as_posix()), correct or ()))
        row = correct_file(Job(operation, options, source, target), page, is_photograph, _warn)
        if not quiet:
            start = f"would {_VERBS[row['status']]}: {source} to " if options.dry_run else ""
            verb = "copied, as " if row["status"] == manifest.COPIED and not start else ""
            note = f" ({verb}{row['note']})" if row["note"] else ""
            say(f"{start}{target}: {report.summary(row)}{note}".replace(":  (", " ("))
            for caution in cautions.of_row(row):
                say(f"risky: {caution}")
            if page and options.dry_run:
                say(f"report: {page}")
        return
    folder = FolderRun(
        Job(operation, options, source, target),
        rank,
        copy=copy or (),
        correct=correct or (),
        keep=inputs,
        page=page,
        warn=_warn,
    )
    try:
        counts, copies, doubts = _follow(folder, workers or rank.cores(), quiet)
    except KeyboardInterrupt:
        say("Stopped. Run the same command again to finish the rest.", error=True)
        raise typer.Exit(130) from None
    if not quiet:
        share = f"rank {rank.index} of {rank.count}: " if rank.count > 1 else ""
        totals = ", ".join(f"{n:,} {what}" for what, n in counts.items() if n) or "no files"
        if options.dry_run:
            written = f"only {page}" if page and not rank.index else "nothing"
            say(f"{share}dry run, {written} written. There would be {totals}")
        else:
            say(share + totals)
            for group in copies.largest_first():
                more = f" and {group.count - 1:,} more" if group.count > 1 else ""
                say(f"copied: {group.rows[0]['image']}{more}: {group.cause}")
            say(f"manifest: {target / manifest.NAME}" + (f"\nreport: {page}" if page else ""))
    for caution, line in doubts.lines().items():
        if caution != cautions.RISKY_CHANGE:
            _warn(line)
        elif not quiet:
            say(f"risky: {line}")
    if rank.count > 1 and (quiet or not rank.is_from_torchrun):
        _warn(
            f"this is RANK={rank.index} of WORLD_SIZE={rank.count}, and it did only its share of "
            "the files. If no other process does the rest, unset both and run it again"
        )
    rank.wait_for_all()
    if counts[manifest.FAILED]:
        raise typer.Exit(1)


def _run_video(
    operation: Operation,
    source: Path,
    target: Path,
    options: FileOptions,
    page: Path | None,
    quiet: bool,
) -> None:
    if page:
        raise ValueError("--report is for images; leave it out for a video")
    target, done = video_path(source, target, options), 0
    with using_kernels(True), _progress("frames", quiet) as show:
        for done, total in correct_video(operation, source, target, options):
            show(done, total)
    if not quiet:
        say(
            f"would correct: {source} to {target}"
            if options.dry_run
            else f"{target}: {done:,} frames"
        )


@contextlib.contextmanager
def _progress(unit: str, quiet: bool) -> Iterator[Callable[[int, int], None]]:
    """What shows how many are done: a bar in a terminal, and a line now and then in a log."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # No refresh thread: workers are forked, and a fork must not copy a lock that a thread holds.
    hidden = quiet or not console.is_terminal
    with Progress(*columns, console=console, auto_refresh=False, disable=hidden) as progress:
        bar, shown = progress.add_task("Correcting", total=None), time.monotonic()

        def show(done: int, total: int) -> None:
            nonlocal shown
            progress.update(bar, completed=done, total=total)
            if time.monotonic() - shown > (_LOG_EVERY if hidden else _REDRAW):
                shown = time.monotonic()
                progress.refresh()
                if hidden and not quiet:
                    say(f"{done:,} of {total:,} {unit}", error=True)

        yield show


def _warn(text: str) -> None:
    say(f"warning: {text}", error=True)


def _follow(
    folder: FolderRun, workers: int, quiet: bool
) -> tuple[Counter[str], Causes, cautions.Cautions]:
    """Run the folder. Return the counts of outcomes, why images were copied, and what to check."""
    counts, copies, doubts = Counter({manifest.CORRECTED: 0}), Causes(), cautions.Cautions()
    dry_run = folder.job.options.dry_run
    is_listed = dry_run and not quiet
    with _progress("files", quiet or dry_run or folder.rank.index > 0) as show:
        for done, (task, outcome) in enumerate(folder.outcomes(workers), 1):
            counts[_category(outcome)] += not outcome.is_folder
            row = outcome.row
            has_failed = row is not None and row["status"] == manifest.FAILED
            if dry_run and (is_listed or has_failed) and not outcome.is_folder:
                say(_forecast(task, outcome))
            elif row and has_failed:
                say(f"failed: {row['image']}: {row['note']}", error=True)
            elif (
                row
                and row["status"] == manifest.COPIED
                and not (outcome.was_done or cautions.was_held_back(row))
            ):
                copies.add(row)
            for caution in (*outcome.cautions, *(cautions.of_row(row) if row else ())):
                doubts.add(task.name, caution)
            show(done, folder.total)
    return counts, copies, doubts


def _forecast(task: Task, outcome: Outcome) -> str:
    """A file's line in a dry run."""
    row = outcome.row or {"status": manifest.COPIED, "note": ""}
    if outcome.was_done:
        return f"already done: {task.name}"
    renamed = f" to {task.output}" if task.output != task.name and row.get("new_suffix") else ""
    note = f": {row['note']}" if row["note"] else ""
    return f"would {_VERBS[row['status']]}: {task.name}{renamed}{note}"


def _category(outcome: Outcome) -> str:
    if outcome.was_done:
        return "already done"
    if outcome.row is None:
        return "other files copied"
    status = outcome.row["status"]
    return "images copied" if status == manifest.COPIED else status
