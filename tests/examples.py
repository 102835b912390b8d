"""Running a script of examples/ in this process."""

import contextlib
import io
import runpy
import sys
from pathlib import Path
from unittest import mock


def run_example(name, *arguments):
    """What the script prints."""
    path, out = Path(__file__).parents[1] / "examples" / f"{name}.py", io.StringIO()
    with (
        mock.patch.object(sys, "argv", [str(path), *map(str, arguments)]),
        contextlib.redirect_stdout(out),
    ):
        runpy.run_path(str(path), run_name="__main__")
    return out.getvalue()
