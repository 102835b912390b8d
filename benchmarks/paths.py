"""Every layer through every interface, and the paths beside the usual one, on one thread."""

from __future__ import annotations

import argparse
import functools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn.functional import pad

import torchcc
import torchcc.functional as F
from benchmarks import rivals
from benchmarks.tables import row, table
from benchmarks.timing import race

Call = Callable[[], object]

MEAN, STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
SIX = [12, 13, 14, 15, 18, 21]
_SEEN = F.chart_colors()[SIX] * torch.tensor([0.9, 0.8, 0.6])


def image(width: int, height: int | None = None) -> Tensor:
    return torch.from_numpy(rivals.photograph(width, height)).movedim(-1, 0).contiguous()


def balance(**options: Any) -> nn.Module:
    return torchcc.MultiColorBalance(F.chart_colors()[SIX], source=_SEEN, **options)


LAYERS: dict[str, Callable[..., nn.Module]] = {
    "RandomLight": torchcc.RandomLight,
    "NormalizeLight": torchcc.NormalizeLight,
    "RestoreLight": torchcc.RestoreLight,
    "WhiteBalance": torchcc.WhiteBalance,
    "Gray world": functools.partial(torchcc.WhiteBalance, "gray-world"),
    "LearnableWhiteBalance": torchcc.LearnableWhiteBalance,
    "MultiColorBalance": balance,
    "ColorCorrection": functools.partial(torchcc.ColorCorrection, rivals.MATRIX),
    "ColorTransfer": lambda **x: torchcc.ColorTransfer(image(64).flip(0), **x),
    "RandomColorTransfer": lambda **x: torchcc.RandomColorTransfer([image(64).flip(0)], **x),
    "RandomIlluminant": torchcc.RandomIlluminant,
    "RandomWhiteBalance": torchcc.RandomWhiteBalance,
    "RandomMixedLight": torchcc.RandomMixedLight,
    "RandomSpectralLight": torchcc.RandomSpectralLight,
    "RandomColorBalance": torchcc.RandomColorBalance,
}


def with_backward(layer: nn.Module, values: Tensor) -> Call:
    leaf, upstream = values.detach().requires_grad_(), torch.rand_like(values)
    return lambda: torch.autograd.grad(layer(leaf), leaf, upstream)


def interfaces(options: argparse.Namespace) -> None:
    """A letterboxed photograph. Each column is over the one that it stands in for."""
    over_codes, over_floats = ("`padding=114`", "BGR array", "PIL"), ("float16", "bfloat16")
    for size in options.sizes:
        print(f"\n{size} px")
        table(
            "Layer", "uint8, ms", *over_codes, "float32, ms", *over_floats, "Mean, std", "Backward"
        )
        codes = pad(image(size, size - 2 * (size // 8)), (0, 0, size // 8, size // 8), value=114)
        floats, array = codes / 255, codes.movedim(0, -1).contiguous().numpy()
        normal = (floats - torch.tensor(MEAN).view(3, 1, 1)) / torch.tensor(STD).view(3, 1, 1)
        for name, make in LAYERS.items():
            layer = make().requires_grad_(False)
            cases: list[tuple[nn.Module, Any]] = [
                *((layer, codes), (make(padding=114).requires_grad_(False), codes)),
                *((torchcc.Adapter(layer), array), (torchcc.Adapter(layer, order="bgr"), array)),
                *((layer, Image.fromarray(array)), (layer, floats)),
                *((layer, floats.half()), (layer, floats.bfloat16())),
                (torchcc.Adapter(layer, mean=MEAN, std=STD), normal),
            ]
            calls = [functools.partial(x, y) for x, y in cases]
            plain, padded, rgb, bgr, pil, single, *others = race(
                *calls, with_backward(layer, floats)
            )
            ratios = padded / plain, bgr / rgb, pil / plain
            cells = plain, *ratios, single, *(x / single for x in others)
            row(name, *(f"{x:.2f}" if i in (0, 4) else f"{x:.1f}" for i, x in enumerate(cells)))


def _pairs() -> Iterator[tuple[str, str, Call, Call]]:
    import albumentations
    import cv2

    from torchcc.integrations.albumentations import Transform

    def on(layer: Any, values: Any) -> Call:
        return lambda: layer(values)

    def reinhard() -> object:
        lab = cv2.cvtColor(array, cv2.COLOR_RGB2LAB)
        mean, deviation = (x.ravel() for x in cv2.meanStdDev(lab))
        gains = 20 / deviation
        moved = cv2.transform(lab, np.c_[np.diag(gains), 128 - gains * mean])
        return cv2.cvtColor(moved, cv2.COLOR_LAB2RGB)

    codes, array, small = image(640), rivals.photograph(640), rivals.photograph(224)
    floats, jitter, mosaic = codes / 255, albumentations.PlanckianJitter(p=1), codes[:1].clone()
    normalize, matrix = torchcc.NormalizeLight, balance().fit().matrix  # type: ignore[operator]
    learned, batch = vars(cv2)["xphoto"].createLearningBasedWB(), image(224).repeat(16, 1, 1, 1)
    boxes = [[100 * i, 50, 100 * i + 40, 90] for i in range(6)]
    by_boxes = torchcc.MultiColorBalance(F.region_colors(codes, boxes), regions=boxes)
    bgr, rgb = (Transform(torchcc.RandomLight(), order=x) for x in ("bgr", "rgb"))  # type: ignore[arg-type]
    linear, plain = on(normalize(space="linear"), floats), on(normalize(), floats)
    yield "`NormalizeLight`, linear float32", "The same, encoded", linear, plain
    yield (
        "`RandomLight` in albumentations, BGR",
        "RGB",
        lambda: bgr(image=array),
        lambda: rgb(image=array),
    )
    by_matrix = functools.partial(F.apply_matrix, codes, matrix)
    yield "`MultiColorBalance`, constant source", "Its matrix", on(balance(), codes), by_matrix
    yield "The same, from six boxes", "Its matrix", on(by_boxes, codes), by_matrix
    yield "The same, n-color", "A matrix", on(balance(method="n-color"), codes), by_matrix
    mixed = on(torchcc.RandomMixedLight(), codes)
    yield (
        "`RandomMixedLight`",
        "albumentations `PlanckianJitter`",
        mixed,
        lambda: jitter(image=array),
    )
    transfer = torchcc.ColorTransfer(codes.flip(0), method="reinhard")
    yield "Reinhard's transfer", "The same in OpenCV's Lab", on(transfer, codes), reinhard
    edge_aware = functools.partial(cv2.demosaicing, mosaic[0].numpy(), cv2.COLOR_BayerBG2RGB_EA)
    yield "`Demosaic`", "OpenCV, edge-aware", on(torchcc.Demosaic("RGGB"), mosaic), edge_aware
    yield (
        '`WhiteBalance("combined")`, 16 of 224 px',
        "OpenCV `LearningBasedWB`",
        on(torchcc.WhiteBalance("combined"), batch),
        lambda: [learned.balanceWhite(small) for _ in batch],
    )


def others(_: argparse.Namespace) -> None:
    """uint8 at 640 px, unless the row says otherwise."""
    table("Ours", "Against", "ms", "Ratio")
    for name, rival, *calls in _pairs():
        ours, theirs = race(*calls, seconds=1.0)
        row(name, rival, f"{ours:.2f}", f"{ours / theirs:.2g}")
    row("`torchcc balance`, a JPEG of 224 px", "Pillow's decode and encode", *_command())
    row("A loader's worker starting", "", f"{1e3 * _in_a_new_process('worker'):.0f}", "")
    for name in ("WhiteBalance", "RandomLight", "RandomWhiteBalance", "NormalizeLight"):
        peak = _in_a_new_process("peak", name)
        row(f"Memory of `{name}` with backward", "Its input", "", f"{peak:.1f}")


def _command() -> tuple[str, str]:
    """The time of further files, so that start-up does not count."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (400, 1200):
            (source := Path(folder, str(count))).mkdir()
            for index in range(count):
                Image.fromarray(np.roll(_small(), index, 1)).save(
                    source / f"{index}.jpg", quality=90
                )
            command = [sys.executable, "-m", "torchcc", "balance", source, f"{source}-out"]
            start = time.perf_counter()
            subprocess.run([*map(str, command), "--workers", "1"], check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
        for path in source.iterdir():
            with Image.open(path) as picture:
                picture.save(Path(f"{source}-out", path.stem + "-plain.jpg"), quality=90)
    ours, theirs = (seconds[1] - seconds[0]) / 800, (time.perf_counter() - start) / 1200
    return f"{1e3 * ours:.2f}", f"{ours / theirs:.2g}"


_small = functools.cache(lambda: rivals.photograph(224))


def _in_a_new_process(function: str, *arguments: str) -> float:
    code = f"from benchmarks.paths import {function}; print({function}(*{arguments}))"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def worker() -> float:
    """The seconds of CPU that a worker takes until it has given its first image."""
    layer, picture = torchcc.RandomLight(), image(64)

    def first(_: Any) -> float:
        layer(picture)
        return time.process_time()

    return next(iter(torch.utils.data.DataLoader([0], num_workers=1, collate_fn=first)))  # type: ignore[arg-type]


def peak(name: str) -> float:
    """What a forward and a backward pass of eight images add to the peak, over their size."""
    torch.set_num_threads(1)
    layer, values = LAYERS[name](), image(640).expand(8, -1, -1, -1) / 255
    for _ in range(12):
        with_backward(layer, values[0])()
    call = with_backward(layer, values.contiguous())
    Path("/proc/self/clear_refs").write_text("5")  # which resets the peak
    before = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    call()
    after = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return (after - before) / values.nbytes
