"""A run over one file."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath

from torchcc.dataset import manifest, report
from torchcc.dataset.cautions import NOT_MADE
from torchcc.dataset.inputs import THERMAL
from torchcc.dataset.job import Job
from torchcc.dataset.operations.relighting import Normalize, Relight, refuse_normalized
from torchcc.dataset.options import FileOptions
from torchcc.dataset.rewriting import Rewritten, rewrite
from torchcc.io import formats
from torchcc.io.annotations.content import annotation_kind
from torchcc.io.annotations.layout import Evidence, evidence
from torchcc.io.atomic import check_free
from torchcc.io.image import ImageFile, bayer_hint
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


def correct_file(
    job: Job, page: Path | None, is_photograph: bool, warn: Callable[[str], None]
) -> manifest.Row:
    """Correct the file ``job.source`` into the file ``job.target``. A mask is only copied."""
    source, target, options = job.source, job.target, job.options
    if isinstance(job.operation, Normalize):
        refuse_normalized([source])
    image, name = options.read(source, quietly=True), _format(source, target)
    kind = None if is_photograph or image.metadata.mosaic else annotation_kind(image)
    if kind and not (isinstance(job.operation, Relight) or _has_labels(image, source)):
        warn(f"{source} seems to be {kind}; in a folder it would be copied")
        kind = None
    kind = THERMAL if image.metadata.thermal else kind and f"{kind} (if not, pass --correct '*')"
    if kind is None:
        result = rewrite(source, image, name, job.operation, options)
    elif name == image.metadata.format:
        result = Rewritten(None, {"note": f"it is {kind}"})
    else:
        raise ValueError(f"{source} is {kind}; it has no light to correct")
    if result.cells.get("note", "").startswith(NOT_MADE):
        raise ValueError(result.cells["note"])
    if bayer_hint(image):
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


def _has_labels(image: ImageFile, path: Path) -> bool:
    """Whether a flat picture is more than a test card: by its mode, its place or a black ground."""
    is_placed = evidence(PurePosixPath(path.as_posix()), ()) > Evidence.NONE
    return image.metadata.mode != "rgb" or is_placed or not image.pixels.numpy().any(0).all()


def _format(source: Path, target: Path) -> str:
    """The format that ``target`` is named as or, if it keeps a name that says none, its own."""
    if target.name == source.name and target.suffix.lower() not in formats.SUFFIXES:
        found = format_in(source)
        if found in formats.WRITTEN:
            return found
    return format_of(target)
