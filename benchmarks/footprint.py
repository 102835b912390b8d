"""Measurements that need a new process: start-up time and peak memory (Linux).

Nothing heavy is imported at the top, since the imports are what is measured.
"""

from __future__ import annotations

import ctypes
import json
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

LAYERS = ("WhiteBalance", "RandomIlluminant", "ColorTransfer")


def in_new_process(*arguments: str) -> Any:
    command = [sys.executable, "-m", "benchmarks.footprint", *arguments]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def resident_bytes(field: str) -> int:
    """``VmRSS`` now, or ``VmHWM``, its peak."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def startup() -> list[float]:
    import torch
    import torchvision  # noqa: F401

    image, start = torch.randint(256, (3, 640, 640), dtype=torch.uint8), time.perf_counter()
    import torchcc

    imported = time.perf_counter()
    torchcc.WhiteBalance()(image)
    return [imported - start, time.perf_counter() - imported]


def scaling(name: str, dtype: str) -> list[tuple[float, float]]:
    """Milliseconds, and peak memory above the input as a multiple of it, at 2.4 and 24 MP."""
    import torch

    import torchcc
    from benchmarks.rivals import photograph
    from benchmarks.timing import race

    def picture(width: int, height: int) -> torch.Tensor:
        codes = torch.from_numpy(photograph(width, height)).movedim(-1, 0).contiguous()
        return codes if dtype == "uint8" else codes / 255

    def measure(image: torch.Tensor) -> tuple[float, float]:
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be reused unseen
        Path("/proc/self/clear_refs").write_text("5")  # forget this process's peak so far
        before = resident_bytes("VmRSS")
        layer(image)
        peak = resident_bytes("VmHWM") - before
        return race(lambda: layer(image))[0], peak / image.nbytes

    torch.set_num_threads(1)
    layer = getattr(torchcc, name)(*([picture(64, 64)] if name == "ColorTransfer" else []))
    layer(picture(256, 256))
    return [measure(picture(*size)) for size in ((1897, 1265), (6000, 4000))]


if __name__ == "__main__":
    print(json.dumps(startup() if sys.argv[1] == "startup" else scaling(*sys.argv[2:])))
