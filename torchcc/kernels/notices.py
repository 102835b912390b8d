"""Our class of warning, and telling the user, once, that something slower stands in."""

from __future__ import annotations

import warnings
from collections.abc import Hashable

warned: set[Hashable] = set()


class TorchccWarning(UserWarning):
    """Any warning of ours. It names the user's line, so only its class says whose it is."""


def warn_once(topic: Hashable, what: str, error: BaseException, outcome: str) -> None:
    if topic not in warned:
        warned.add(topic)
        cause = f"{type(error).__name__}: {str(error).strip()[-300:]}"
        warnings.warn(f"{what} ({cause}). {outcome}", TorchccWarning, stacklevel=2)


def warn_of_fallback(device: Hashable, what: str, error: BaseException) -> None:
    """Say, once for each cause on each device, that torch code runs in place of a kernel."""
    outcome = (
        "torchcc uses torch's own operations in its place, which give the same results more "
        "slowly. TORCHCC_NO_KERNELS=1 skips all kernels"
    )
    warn_once((device, what), f"on {device}, {what}", error, outcome)
