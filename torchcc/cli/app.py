"""The ``torchcc`` command. Each subcommand imports torch only when it runs, so help is quick."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from torchcc.cli.balance import balance
from torchcc.cli.chart import chart
from torchcc.cli.check import check
from torchcc.cli.console import say, showing_notices
from torchcc.cli.estimate import estimate
from torchcc.cli.evaluate import evaluate
from torchcc.cli.fit import fit
from torchcc.cli.reflectance import reflectance
from torchcc.cli.transfer import transfer
from torchcc.cli.warm_up import warm_up


def _as_small_job(command: Callable[..., None]) -> Callable[..., None]:
    """The command with no kernels to wait for, until it finds that it has many images."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        from torchcc.kernels.dispatch import using_kernels

        with showing_notices(options.get("quiet", False)), using_kernels(False):
            command(**options)

    return run


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _command in (check, balance, chart, estimate, evaluate, fit, reflectance, transfer, warm_up):
    app.command(_command.__name__.replace("_", "-"))(_as_small_job(_command))


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(f"torchcc {sys.modules['torchcc'].__version__}")
        raise typer.Exit


@app.callback()
def _torchcc(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Remove the colour of the light from images, or give them another's colours."""


def main() -> None:
    """Run a command. A user's error is one message and exit status 2, with no traceback."""
    try:
        app(prog_name="torchcc")
    except Exception as error:
        from torchcc.core.checks import is_out_of_memory

        if is_out_of_memory(error):
            cause = "there is not enough memory for this input; make it smaller, or split it"
        elif isinstance(error, OSError) and error.strerror and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        elif isinstance(error, (ValueError, TypeError, OSError, ImportError)):
            cause = str(error) or type(error).__name__
        else:
            raise
        say(f"error: {cause}", error=True)
        sys.exit(2)
