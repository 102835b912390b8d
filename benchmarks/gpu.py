"""The device tests, and then the times on a GPU: ``python -m benchmarks.gpu``.

It needs torch, Triton, torchvision, pytest and hypothesis, and no data or network. kornia's rows
need kornia. The tables also go to a file. Kernels that eight minutes leave no time for say so.
"""

from __future__ import annotations

import argparse
import contextlib
import functools
import importlib.util
import io
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad
from torchvision.models import resnet50

import torchcc
import torchcc.functional as F
from benchmarks.tables import row, table
from benchmarks.timing import race
from torchcc.kernels.gpu.checking import Checked

Call = Callable[[], object]

TESTS = ("tests/kernels/test_results.py", "tests/contract/test_devices.py")
_TESTS_END, _LAST_COMPILE = 200, 400  # seconds from the start
_MATRIX = ((0.86, -0.04, 0.02), (0.01, 1.02, -0.03), (0.03, 0.06, 1.35))


def run_tests() -> str:
    """pytest's last line."""
    command = [sys.executable, "-m", "pytest", "-q", *TESTS, "-k", "triton or test_cuda"]
    command += ["-n", "8", "--dist", "worksteal"] if importlib.util.find_spec("xdist") else []
    variables = os.environ | {"OMP_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            command, env=variables, stdout=subprocess.PIPE, text=True, timeout=_TESTS_END
        )
    except subprocess.TimeoutExpired:
        return f"failed to end in {_TESTS_END} s"
    print(done.stdout[-6000:], file=sys.stderr)
    return f"{'passed' if done.returncode == 0 else 'failed'}: {done.stdout.splitlines()[-1]}"


def pictures(count: int, size: int, dtype: torch.dtype, device: str) -> Tensor:
    """Smooth scenes under a warm cast, in a letterbox."""
    bar = size // 8
    scenes = interpolate(torch.rand(count, 3, 12, 16), (size - 2 * bar, size), mode="bilinear")
    scenes = (scenes + 0.1 * torch.rand_like(scenes)) * torch.tensor([230, 190, 130]).view(3, 1, 1)
    codes = pad(scenes.byte(), (0, 0, bar, bar), value=114).to(device)
    return codes if dtype == torch.uint8 else (codes / 255).to(dtype)


def matches(images: Tensor) -> list[tuple[str, Call, str, Call | None]]:
    """Rivals that take no uint8 get floats, whose conversion is not timed."""
    floats = images / 255 if images.dtype == torch.uint8 else images
    jiggle = clahe = None
    if importlib.util.find_spec("kornia"):
        import kornia

        jiggle = functools.partial(kornia.augmentation.ColorJiggle(0.4, 0.4, 0.4, 0.1), floats)
        clahe = functools.partial(kornia.enhance.equalize_clahe, floats.float())
    half = torch.float16 if images.is_cuda else torch.float32
    network = functools.partial(resnet50().eval().to(images.device, half), floats.to(half))
    matrix = torch.tensor(_MATRIX, device=images.device)

    def on(layer: nn.Module) -> Call:
        return functools.partial(layer.to(images.device), images)

    transfer = torchcc.ColorTransfer(torch.rand(3, 32, 32))
    return [
        ("`RandomLight()`", on(torchcc.RandomLight()), "kornia `ColorJiggle`", jiggle),
        ("`NormalizeLight()`", on(torchcc.NormalizeLight()), "kornia CLAHE", clahe),
        ("With `padding=114`", on(torchcc.NormalizeLight(padding=114)), "kornia CLAHE", clahe),
        ("`RestoreLight()`", on(torchcc.RestoreLight()), "kornia CLAHE", clahe),
        ("`WhiteBalance()`", on(torchcc.WhiteBalance()), "ResNet-50", network),
        ("`ColorTransfer`", on(transfer), "A copy", images.clone),
        ("`apply_matrix`", lambda: F.apply_matrix(images, matrix), "A copy", images.clone),
    ]


def as_graph(call: Call) -> Call:
    """The replay of a CUDA graph of a call that has run before."""
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        call()
    return graph.replay


def layers(options: argparse.Namespace) -> None:
    table("Ours", "Images", "dtype", "ms", "In a CUDA graph, ms", "Against", "Ratio")
    for count, dtype in itertools.product((options.batch, 1), (torch.uint8, torch.float16)):
        images = pictures(count, options.size, dtype, options.device)
        for name, ours, rival_name, rival in matches(images):
            mine, *theirs = race(ours, *filter(None, [rival]), seconds=0.2)
            replayed = race(as_graph(ours), seconds=0.1)[0] if images.is_cuda else ""
            ratio = mine / theirs[0] if theirs else "it is not installed"
            row(name, count, str(dtype).removeprefix("torch."), mine, replayed, rival_name, ratio)


def kernels(options: argparse.Namespace, deadline: float) -> None:
    """Each kernel on the arguments that the layers give it. Those with the most to do are first."""
    calls: dict[str, tuple[Checked, tuple[Any, ...]]] = {}
    run = Checked.__call__

    def note(kernel: Checked, *arguments: Any) -> Any:
        calls.setdefault(kernel.name, (kernel, arguments))
        return run(kernel, *arguments)

    images = pictures(options.batch, options.size, torch.uint8, options.device)
    with mock.patch.object(Checked, "__call__", note):
        for _, ours, _, _ in matches(images):
            ours()
    table("Kernel", "ms", "Its definition in `torch.compile`, ms", "Ratio")
    for name, (kernel, arguments) in sorted(calls.items(), key=lambda x: -x[1][1][0].numel()):
        if time.perf_counter() > deadline:
            row(name, "", "no time was left", "")
            continue
        both = kernel.kernel, torch.compile(kernel.definition, dynamic=False)
        mine, theirs = race(*(functools.partial(x, *arguments) for x in both), seconds=0.2)
        row(name, mine, theirs, mine / theirs)


class _AlsoTo(io.StringIO):
    """Standard output that is kept in a file as it goes, so that a fault loses nothing."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def write(self, text: str) -> int:
        print(text, end="", file=sys.stderr)
        count = super().write(text)
        self.path.write_text(self.getvalue(), encoding="utf-8")
        return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/gpu.md"))
    parser.add_argument("--device", default="cuda", help="cpu tries the script, without the tests")
    parser.add_argument("--batch", type=int, default=32)
    parser.add_argument("--size", type=int, default=640)
    options, start = parser.parse_args(), time.perf_counter()
    if (is_real := options.device != "cpu") and not torch.cuda.is_available():
        parser.error("there is no CUDA device")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.redirect_stdout(_AlsoTo(options.out)), torch.no_grad():
        tests = run_tests() if is_real else "not run"
        device = torch.cuda.get_device_name() if is_real else "No GPU"
        print(f"{device}, torch {torch.__version__}, {options.size} px. Tests: {tests}")
        layers(options)
        kernels(options, start + _LAST_COMPILE)
    sys.exit(tests.startswith("failed"))


if __name__ == "__main__":
    main()
