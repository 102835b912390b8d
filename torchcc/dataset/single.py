"""A run over one file."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from torchcc.dataset import manifest, report
from torchcc.dataset.job import THERMAL, Job, bayer_hint, check_free
from torchcc.dataset.options import FileOptions
from torchcc.dataset.rewriting import Rewritten, rewrite
from torchcc.io import formats
from torchcc.io.annotations.content import annotation_kind
from torchcc.io.reading import format_in
from torchcc.io.writing import depths, format_of


def output_path(source: Path, target: Path, options: FileOptions, keep: Sequence[Path]) -> Path:
    """The file to write for ``source``: ``target``, or its own name in the folder ``target``."""
    if target.is_dir() or not target.suffix:
        name = source.with_suffix(f".{options.raw_format}") if formats.is_raw(source) else source
        target = target / name.name
    if options.bits and options.bits not in depths(_format(source, target)):
        raise ValueError(f"{target.suffix} files cannot hold {options.bits} bits; write a TIFF")
    if target.exists() and any(target.samefile(path) for path in (source, *keep)):
        raise ValueError(f"the output {target} is an input, and inputs are never overwritten")
    _format(source, target)
    check_free(target, options.overwrite)
    return target


def correct_file(job: Job, page: Path | None, warn: Callable[[str], None]) -> manifest.Row:
    """Correct the file ``job.source`` into the file ``job.target``, even if it is like a mask."""
    source, target, options = job.source, job.target, job.options
    image, name = options.read(source, quietly=True), _format(source, target)
    if not image.metadata.thermal:
        result = rewrite(source, image, name, job.operation, options)
    elif name == image.metadata.format:
        result = Rewritten(None, {"note": f"it is {THERMAL}"})
    else:
        raise ValueError(f"{source} is {THERMAL}; it has no light to correct")
    if image.metadata.mode == "rgb" and (kind := annotation_kind(image)):
        warn(f"{source} seems to be {kind}; in a folder it would be copied")
    if image.metadata.mode == "gray" and bayer_hint(image):
        warn(f"{source} is gray{bayer_hint(image)}")
    row = manifest.new_row(source.name, result.status, **result.cells)
    for caution in result.cautions:
        warn(f"{source}: {caution}")
    with contextlib.ExitStack() as stack:
        if not options.dry_run:
            target.parent.mkdir(parents=True, exist_ok=True)
            job.store(result.data, source, target)
        elif page and result.data is not None:
            target = Path(stack.enter_context(tempfile.TemporaryDirectory()), target.name)
            target.write_bytes(result.data)
        if page:
            report.write(
                page, [row], lambda _: (source, target if result.data else source), options
            )
    return row


def _format(source: Path, target: Path) -> str:
    """The format that ``target`` is named as or, if it keeps a name that says none, its own."""
    if target.name == source.name and target.suffix.lower() not in formats.SUFFIXES:
        found = format_in(source)
        if found in formats.WRITTEN:
            return found
    return format_of(target)
