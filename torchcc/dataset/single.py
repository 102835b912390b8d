"""A run over one file."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from torchcc.dataset import manifest, report
from torchcc.dataset.job import FileOptions, Job, check_free
from torchcc.io import formats
from torchcc.io.atomic import write_atomic
from torchcc.io.writing import depths, format_of


def output_path(source: Path, target: Path, options: FileOptions, keep: Sequence[Path]) -> Path:
    """The file to write for ``source``: ``target``, or its own name in the folder ``target``."""
    if target.is_dir() or not target.suffix:
        name = source.with_suffix(f".{options.raw_format}") if formats.is_raw(source) else source
        target = target / name.name
    if options.bits and options.bits not in depths(format_of(target)):
        raise ValueError(f"{target.suffix} files cannot hold {options.bits} bits; write a TIFF")
    if target.exists() and any(target.samefile(path) for path in (source, *keep)):
        raise ValueError(f"the output {target} is an input, and inputs are never overwritten")
    format_of(target)
    check_free(target, options.overwrite)
    return target


def correct_file(job: Job, page: Path | None = None) -> manifest.Row:
    """Correct the file ``job.source`` into the file ``job.target``."""
    data, cells = job.correct(job.options.read(job.source), format_of(job.target))
    job.target.parent.mkdir(parents=True, exist_ok=True)
    write_atomic(job.target, data)
    row = manifest.new_row(job.source.name, manifest.CORRECTED, **cells)
    if page:
        report.write(page, [row], lambda _: (job.source, job.target), job.options)
    return row
