"""Running an operation on a file or a folder, and telling the user how it goes."""

from __future__ import annotations

import sys
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from torchcc.dataset import manifest, report
from torchcc.dataset.folder import FolderRun
from torchcc.dataset.job import FileOptions, Job, Outcome
from torchcc.dataset.operation import Operation
from torchcc.dataset.ranks import Rank
from torchcc.dataset.single import correct_file, output_path
from torchcc.io.text import printable

_REDRAW, _LOG_EVERY = 0.1, 30.0  # seconds: in a terminal, and in a log


def run(
    operation: Operation,
    source: Path,
    target: Path,
    options: FileOptions,
    *,
    keep: Sequence[Path | None],
    copy: Sequence[str] | None,
    workers: int | None,
    page: Path | None,
    quiet: bool,
) -> None:
    """Exit with status 1 if any file of a folder failed. ``keep`` lists the other inputs."""
    inputs, rank = [path for path in keep if path], Rank.from_environment()
    check_exists(source)
    if page:
        report.check_path(page, options.overwrite)
    if not source.is_dir():
        if rank.index == 0:
            target = output_path(source, target, options, inputs)
            row = correct_file(Job(operation, options, source, target), page)
            if not quiet:
                say(f"{target}: {report.summary(row)}")
        return
    folder = FolderRun(Job(operation, options, source, target), rank, copy or (), inputs, page)
    try:
        counts = _follow(folder, workers or rank.cores(), quiet)
    except KeyboardInterrupt:
        say("Stopped. Run the same command again to finish the rest.", error=True)
        raise typer.Exit(130) from None
    if not quiet:
        share = f"rank {rank.index} of {rank.count}: " if rank.count > 1 else ""
        say(share + (", ".join(f"{n:,} {what}" for what, n in counts.items() if n) or "no files"))
        say(f"manifest: {target / manifest.NAME}" + (f"\nreport: {page}" if page else ""))
    rank.wait_for_all()
    if counts[manifest.FAILED]:
        raise typer.Exit(1)


def check_exists(path: Path) -> None:
    """Refuse a missing input by name."""
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")


def say(text: str, *, error: bool = False) -> None:
    """Print text that holds file names, which may hold control codes or be in no encoding."""
    stream = sys.stderr if error else sys.stdout
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in printable(text))
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def _follow(folder: FolderRun, workers: int, quiet: bool) -> Counter[str]:
    counts = Counter({manifest.CORRECTED: 0})
    console = Console(stderr=True)
    quiet = quiet or folder.rank.index > 0
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # No refresh thread: workers are forked, and a fork must not copy a lock that a thread holds.
    hidden = quiet or not console.is_terminal
    with Progress(*columns, console=console, auto_refresh=False, disable=hidden) as progress:
        bar, shown = progress.add_task("Correcting", total=None), time.monotonic()
        for done, outcome in enumerate(folder.outcomes(workers), 1):
            counts[_category(outcome)] += not outcome.is_folder
            if outcome.row and outcome.row["status"] == manifest.FAILED:
                say(f"failed: {outcome.row['image']}: {outcome.row['note']}", error=True)
            progress.update(bar, completed=done, total=folder.total)
            if time.monotonic() - shown > (_LOG_EVERY if hidden else _REDRAW):
                shown = time.monotonic()
                progress.refresh()
                if hidden and not quiet:
                    say(f"{done:,} of {folder.total:,} files", error=True)
    return counts


def _category(outcome: Outcome) -> str:
    if outcome.was_done:
        return "already done"
    if outcome.row is None:
        return "other files copied"
    status = outcome.row["status"]
    return "gray or palette images copied" if status == manifest.COPIED else status
