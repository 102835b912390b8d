"""Running the command line in this process, and making small data sets for it."""

import contextlib
import csv
import io
import sys
from typing import NamedTuple
from unittest import mock

import numpy as np
from PIL import Image

from torchcc.cli.app import main


class Result(NamedTuple):
    status: int
    out: str
    err: str


def torchcc(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["torchcc", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            main()
        except SystemExit as stop:
            return Result(stop.code or 0, out.getvalue(), err.getvalue())
    raise AssertionError("the command did not exit")


def photo(path, seed=0, cast=(1.0, 0.85, 0.6), **options):
    """Save random colours under a cast."""
    path.parent.mkdir(parents=True, exist_ok=True)
    colors = np.random.default_rng(seed).uniform(30, 220, (24, 32, 3)) * cast
    Image.fromarray(colors.astype(np.uint8)).save(path, **options)
    return path


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image)


def contents(folder):
    """Every file's bytes, hidden ones too; None for a folder."""
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def manifest(folder):
    with (folder / "torchcc-manifest.csv").open(encoding="utf-8", newline="") as file:
        return {row["image"]: row for row in csv.DictReader(file)}
