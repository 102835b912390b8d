"""Whether a job is large enough to wait for kernels to be compiled.

Its input alone decides, and never what is cached or already done. Kernels round differently, so a
resumed run must choose as the first one did.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from pathlib import Path

from torchcc.kernels.dispatch import using_kernels

# Without kernels, a job of either size loses about five seconds on one core.
LEAST_FILES, LEAST_BYTES = 400, 64 << 20


def kernels_for(images: Iterable[Path]) -> contextlib.AbstractContextManager[None]:
    """A context in which kernels run only if these files are worth compiling them."""
    size = 0
    for count, path in enumerate(images, 1):
        with contextlib.suppress(OSError):
            size += path.stat().st_size
        if count >= LEAST_FILES or size >= LEAST_BYTES:
            return using_kernels(True)
    return using_kernels(False)
