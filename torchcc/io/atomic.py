"""Writing a file so that it is either whole or absent, and replaces none unasked."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PARTIAL_SUFFIX = ".torchcc-partial"


def partial_stem(path: Path) -> str:
    """How the name of an unfinished ``path`` begins: a digest, as the name may be at its limit."""
    return "." + hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


@contextlib.contextmanager
def open_atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once the block has ended without error."""
    path = Path(path)
    partial = path.with_name(f"{partial_stem(path)}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomic(path: str | os.PathLike[str], data: bytes) -> None:
    """Write ``data`` to ``path`` whole, or leave ``path`` as it was."""
    with open_atomic(path) as file:
        file.write(data)


def check_free(target: Path, overwrite: bool) -> None:
    """Refuse to replace a file unasked."""
    if os.path.lexists(target) and not overwrite:
        raise ValueError(f"the output {target.name} exists already; pass --overwrite to replace it")
