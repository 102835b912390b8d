"""Time and peak memory on large images, each case in a new process (Linux)."""

from __future__ import annotations

import ctypes
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import torch

import torchcc
from benchmarks.rivals import photograph
from benchmarks.timing import race

LAYERS = ("NormalizeLight", "RandomLight", "WhiteBalance", "RandomIlluminant", "ColorTransfer")


def in_new_process(*arguments: str) -> Any:
    command = [sys.executable, "-m", "benchmarks.footprint", *arguments]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def resident_bytes(field: str) -> int:
    """``VmRSS`` now, or ``VmHWM``, its peak."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def scaling(name: str, dtype: str) -> list[tuple[float, float]]:
    """Milliseconds, and peak memory above the input as a multiple of it, at 2.4 and 24 MP."""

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
    print(json.dumps(scaling(*sys.argv[1:])))
