"""Speed and memory against other libraries, as ratios in one run: ``python -m benchmarks.speed``.

It prints Markdown tables. Run it on an idle machine.
"""

from __future__ import annotations

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

import torchcc.functional as F
from benchmarks import footprint, paths, processor, rivals
from benchmarks.tables import row, table
from benchmarks.timing import race

PARTS = ("targets", "interfaces", "others", "sizes", "scaling", "startup")
MOST_RIVAL_PIXELS = 2048 * 2048 * 4  # of a batch; kornia's backward holds a dozen copies of it


WORKERS = """import torch
each = lambda _: torchcc.WhiteBalance()(image).shape
list(torch.utils.data.DataLoader(range(8), num_workers=8, collate_fn=each))"""


def use_threads(count: int) -> None:
    import cv2

    torch.set_num_threads(count)
    cv2.setNumThreads(count)


def targets(options: argparse.Namespace) -> None:
    """One image and one thread, with AVX2 alone and then with all that the processor has."""
    print(f"\n{processor.name()}")
    for variables in filter(None, [processor.held_to_avx2()]):
        print("\nHeld to AVX2:", flush=True)
        command = [sys.executable, "-m", "benchmarks.speed", "--parts", "ratios"]
        subprocess.run(
            [*command, "--device", options.device], env=os.environ | variables, check=True
        )
        print("\nWith AVX-512:")
    ratios(options)
    ours, theirs = (saved_megabytes(apply) for apply in (F.apply_matrix, rivals.kornia_matrix))
    print(f"\nSaved for backward: {ours:.1f} MB against {theirs:.1f}.")


def ratios(options: argparse.Namespace) -> None:
    use_threads(1)
    columns = [f"{size} px, {what}" for size in (640, 224) for what in ("ms", "ratio")]
    table("Ours", "Against", *columns)
    layouts = itertools.product((640, 224), (False, True))
    for large, large_last, small, small_last in zip(
        *(rivals.matches(size, 1, options.device, last) for size, last in layouts), strict=True
    ):
        cells = []
        for planar, last in ((large, large_last), (small, small_last)):
            calls = planar.ours, planar.rival, last.ours, last.rival
            ours, theirs, ours_last, theirs_last = race(*calls, seconds=3)
            cells += [f"{ours:.2f}", f"{ours / theirs:#.2g} / {ours_last / theirs_last:#.2g}"]
        row(large.name, large.rival_name, *cells)


def saved_megabytes(apply: Callable[[Tensor, Tensor], Tensor]) -> float:
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    image = torch.rand(1, 3, 640, 640, requires_grad=True)
    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        apply(image, torch.tensor(rivals.MATRIX, requires_grad=True))
    return sum(storages.values()) / 1e6


def sizes(options: argparse.Namespace) -> None:
    """Milliseconds for each image, with the ratio to the rival in brackets."""
    names = [match.name for match in rivals.matches(8, 1, "cpu")]
    table("Pixels", "Batch", "Threads", "Copy uint8 / float32", *names)
    for size, batch in itertools.product(options.sizes, options.batches):
        ours = rivals.matches(size, batch, options.device)
        part = max(1, min(batch, MOST_RIVAL_PIXELS // size**2))
        theirs = ours if part == batch else rivals.matches(size, part, options.device)
        for threads in options.threads:
            use_threads(threads)
            copies = race(ours[0].copy, ours[1].copy, seconds=0.2)
            cells = [" / ".join(f"{ms / batch:.2g}" for ms in copies)]
            for mine, other in zip(ours, theirs, strict=True):
                our_ms, their_ms = race(mine.ours, other.rival)
                cells.append(f"{our_ms / batch:.3g} ({our_ms / batch / (their_ms / part):.2g})")
            row(size, batch, threads, *cells)


def scaling(_: argparse.Namespace) -> None:
    """Time and peak memory, each case in a process of its own."""
    table(
        "Layer", "dtype", "2.4 MP, ms", "24 MP, ms", "2.4 MP, peak / image", "24 MP, peak / image"
    )
    for layer, dtype in itertools.product(footprint.LAYERS, ("uint8", "float32")):
        small, large = footprint.in_new_process(layer, dtype)
        row(f"`{layer}`", dtype, small[0], large[0], small[1], large[1])


def startup(_: argparse.Namespace) -> None:
    """Whole processes, with no kernel cached. They take turns, and each has its best of three."""
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(rivals.photograph(2000, 1500)).save(Path(folder, "photo.jpg"))
        balance = ["-m", "torchcc", "balance", "photo.jpg", "out.jpg", "--overwrite"]
        start = "import torchcc; image = torchcc.io.read_rgb('photo.jpg'); "
        pair = "torchcc.NormalizeLight()(torchcc.RandomLight()(image))"
        commands = {
            "`import torch`": ["-c", "import torch"],
            "`torchcc --help`": ["-m", "torchcc", "--help"],
            "`torchcc balance` on one 3 MP JPEG": balance,
            "`import torchcc`": ["-c", "import torchcc"],
            "A first `RandomLight()` and `NormalizeLight()`": ["-c", start + pair],
            "A first `WhiteBalance()`": ["-c", start + "torchcc.WhiteBalance()(image)"],
        }

        def seconds(arguments: list[str], cache: str) -> float:
            variables, start = os.environ | {"NUMBA_CACHE_DIR": cache}, time.perf_counter()
            command = [sys.executable, *arguments]
            subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
            return time.perf_counter() - start

        rounds = [
            [seconds(x, f"{i}-{j}") for j, x in enumerate(commands.values())] for i in range(3)
        ]
        times = dict(zip(commands, np.min(rounds, 0), strict=True))
        last, warm = [*commands.values()][-1], f"0-{len(commands) - 1}"
        times["The same, with the kernels cached"] = min(seconds(last, warm) for _run in range(3))
        times["The same, in each of eight forked workers"] = seconds(["-c", start + WORKERS], warm)
    table("Process", "Seconds", "Over `import torch`")
    for name, one in times.items():
        row(name, f"{one:.1f}", f"{one / times['`import torch`']:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=(*PARTS, "ratios"), default=PARTS)
    parser.add_argument("--device", default="cpu", help="of the tensors in targets and sizes")
    parser.add_argument("--sizes", nargs="+", type=int, default=[224, 640, 1777])
    parser.add_argument("--batches", nargs="+", type=int, default=[1, 32])
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    options = parser.parse_args()
    for part in (targets, ratios, paths.interfaces, paths.others, sizes, scaling, startup):
        if part.__name__ in options.parts:
            use_threads(1)
            part(options)


if __name__ == "__main__":
    main()
