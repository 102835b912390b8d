"""Colour constancy for PyTorch: remove a change of light, or imitate one."""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"


def _is_the_command() -> bool:
    """Whether this process is ``torchcc`` or ``python -m torchcc``, whose help needs no torch."""
    program = sys.orig_argv[-len(sys.argv) :][:1]
    return any(os.path.basename(name) in ("torchcc", "torchcc.exe") for name in program)


if TYPE_CHECKING or not _is_the_command():
    from torchcc.public import *  # noqa: F403
    from torchcc.public import __all__ as __all__
else:

    def __getattr__(name: str) -> Any:
        if name in ("functional", "integrations", "io", "metrics"):
            return importlib.import_module(f"torchcc.{name}")
        return getattr(importlib.import_module("torchcc.public"), name)
