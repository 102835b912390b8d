"""Decoding of the text files that people save: tables and JSON."""

import os
import re
from pathlib import Path

import charset_normalizer

MAX_TEXT_BYTES = 64 * 2**20

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: str | os.PathLike[str], limit: int | None = None) -> str:
    """Decode a file of at most ``limit`` bytes, in any Unicode form or a Western code page."""
    limit = limit or MAX_TEXT_BYTES
    with Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = b"" if size > limit else file.read(size or limit + 1)  # a pipe has no size
    if max(size, len(data)) > limit:
        raise ValueError(
            f"{path}: the file is over the limit of {limit // 2**20} MiB; split it, or check that "
            "it is the right file"
        )
    if data.startswith(_SPREADSHEETS):
        raise ValueError(f"{path}: expected text, got a spreadsheet or archive; save it as CSV")
    text = charset_normalizer.from_bytes(data, threshold=1.0, cp_isolation=_ENCODINGS).best()
    if text is None:
        raise ValueError(
            f"{path}: expected text, got a binary file or a damaged one; export it as text from "
            "the program that saved it"
        )
    return str(text)


def split_lines(text: str) -> list[str]:
    """The lines as an editor numbers them; ``str.splitlines`` also breaks at control codes."""
    return re.split(r"\r\n|\r|\n", text)


def printable(text: str) -> str:
    """Text that any stream can encode: bytes that were not UTF-8 become ``\\xe9`` and the like."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
