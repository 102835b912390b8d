"""What every command says. Like the commands' own modules, this does not import torch."""

from __future__ import annotations

import contextlib
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path


def check_exists(path: Path) -> None:
    """Refuse a missing input by name."""
    if not path.exists():
        raise ValueError(f"{path}: no such file or folder")


def check_file(path: Path, advice: str = "Name one of its files") -> None:
    """Refuse a folder where one photograph is expected."""
    check_exists(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but this command takes one photograph. {advice}")


def say(text: str, *, error: bool = False) -> None:
    """Print text that holds file names, which may hold control codes or be in no encoding."""
    from torchcc.io.text import printable

    stream = sys.stderr if error else sys.stdout
    text = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in printable(text))
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


@contextlib.contextmanager
def showing_notices(quiet: bool = False) -> Iterator[None]:
    """Print what the library logs, such as that it is compiling, and its warnings as lines."""
    from torchcc.io.image import FileWarning

    logger = logging.getLogger("torchcc")
    handler, level = logging.StreamHandler(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.ERROR if quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FileWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", error=True)
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
