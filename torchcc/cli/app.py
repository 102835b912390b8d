"""The ``torchcc`` command."""

from __future__ import annotations

import sys

import typer

from torchcc.cli.balance import balance
from torchcc.cli.chart import chart
from torchcc.cli.estimate import estimate
from torchcc.cli.evaluate import evaluate
from torchcc.cli.fit import fit
from torchcc.cli.reflectance import reflectance
from torchcc.cli.running import say
from torchcc.cli.transfer import transfer

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
app.command("balance")(balance)
app.command("chart")(chart)
app.command("estimate")(estimate)
app.command("evaluate")(evaluate)
app.command("fit")(fit)
app.command("reflectance")(reflectance)
app.command("transfer")(transfer)


@app.callback()
def _torchcc() -> None:
    """Remove the colour of the light from images, or give them another's colours."""


def main() -> None:
    """Run a command. A user's error is one message and exit status 2, with no traceback."""
    try:
        app(prog_name="torchcc")
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        say(f"error: {str(error) or type(error).__name__}", error=True)
        sys.exit(2)
