"""Dark pictures and flickering video: ``python -m benchmarks.dark DATA NIGHT``.

It needs the extras ``examples``, ``video``, ``train`` and ``frameworks``, and takes ten minutes.
"""

from __future__ import annotations

import argparse
import itertools
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median
from typing import Any

import av
import numpy as np
import torch
from skimage.metrics import structural_similarity
from torch import Tensor, nn
from torchvision.transforms.v2.functional import resize
from torchvision.utils import save_image

import torchcc
from benchmarks.lights.runs import use_one_thread
from benchmarks.tables import row, table
from torchcc.dataset.operations.balancing import Balance
from torchcc.dataset.operations.relighting import Restore
from torchcc.dataset.options import FileOptions
from torchcc.dataset.video import correct_video
from torchcc.io import read_rgb
from torchcc.io.objects import read_annotations
from training.detector.photos import Photos
from training.detector.rivals import Clahe
from training.detector.scoring import evaluate
from training.detector.sites import WEIGHTS
from training.detector.yolov5 import Yolov5
from training.restore import pairs, psnr

LAYERS: dict[str, Callable[[], nn.Module]] = {
    "Nothing": nn.Identity,
    "CLAHE": Clahe,
    "**`RestoreLight()`**": torchcc.RestoreLight,
}
# Each set's folder, and the longer side at which the detector gets it.
SETS = {
    "ExDark": ("dark/test", 416),
    "COCO": ("everyday/test", 416),
    "Night streets": ("streets/night-test", 640),
    "Day streets": ("streets/day-test", 640),
}
FLICKER = 0.25  # the most that a frame's codes are off, as a share


def photos(night: Path, name: str) -> Photos:
    found = read_annotations(night / SETS[name][0])
    classes = {x for photo in found for x in photo.names}
    return Photos(found, ["car", "person"] if "streets" in name else sorted(classes), SETS[name][1])


def pictures(options: argparse.Namespace) -> None:
    table("In front", "LOL: PSNR", "SSIM", "ExDark: mean code", "COCO: codes moved")
    dark, ordinary = (photos(options.night, name) for name in ("ExDark", "COCO"))
    for name, make in LAYERS.items():
        layer, scores = make(), []
        for low, high in pairs(options.night, tuning=False):
            found, good = layer(read_rgb(low)[None])[0], read_rgb(high)
            alike = structural_similarity(found.numpy(), good.numpy(), channel_axis=0)
            scores.append((float(psnr(found / 255, good / 255)), alike))
        level = median(float(layer(dark.image(i)[None]).float().mean()) for i in range(len(dark)))
        images = (ordinary.image(i)[None] for i in range(len(ordinary)))
        moved = median(float((layer(x).float() - x).abs().mean()) for x in images)
        decibels, similarity = map(fmean, zip(*scores, strict=True))
        row(name, f"{decibels:.1f}", f"{similarity:.2f}", f"{level:.0f}", f"{moved:.1f}")


def detection(options: argparse.Namespace) -> None:
    table("AP50 behind", *SETS)
    sets = [photos(options.night, name) for name in SETS]
    for name, make in LAYERS.items():
        models = (Yolov5(options.night / WEIGHTS, one.classes).eval() for one in sets)
        scores = (evaluate(torchcc.attach(x, make()), y) for x, y in zip(models, sets, strict=True))
        row(name, *(f"{score.ap50:.1f}" for score in scores))


def write_video(path: Path, frames: Any) -> None:
    """As ``torchcc balance`` would."""
    with av.open(str(path), "w") as file:
        stream: Any = file.add_stream("libx264", 25, {"crf": "18"})
        stream.width, stream.height, stream.thread_type = 640, 480, "AUTO"
        for frame in frames:
            frame.pict_type = 0
            file.mux(stream.encode(frame))
        file.mux(stream.encode())


def read_video(path: Path) -> Any:
    with av.open(str(path)) as file:
        file.streams.video[0].thread_type = "AUTO"
        yield from file.decode(video=0)


def video(options: argparse.Namespace) -> None:
    """Each light's frames in order, which are up to some seconds apart, with flicker added."""
    table("Video", "Operation", "Jumps that remain", "Time over decoding and encoding")
    operations: dict[str, Any] = {"`balance`": Balance(), "`--restore-light`": Restore()}
    lights = ("bright", "medium", "dark")
    for light, (name, operation) in itertools.product(lights, operations.items()):
        files = sorted((options.data / "detection/duckietown" / light).glob("*.jpg"))[:150]
        gains = np.random.default_rng(0).uniform(1 - FLICKER, 1 + FLICKER, len(files))
        arrays = (resize(read_rgb(file), [480, 640]).movedim(0, -1).numpy() for file in files)
        lit = ((x * g).clip(0, 255).astype(np.uint8) for x, g in zip(arrays, gains, strict=True))
        with tempfile.TemporaryDirectory() as folder:
            source, plain, ours = (Path(folder, f"{x}.mp4") for x in range(3))
            write_video(source, map(av.VideoFrame.from_ndarray, lit))
            next(correct_video(operation, source, ours, FileOptions()))  # which loads the kernels
            start = time.process_time()
            write_video(plain, read_video(source))
            middle = time.process_time()
            list(correct_video(operation, source, ours, FileOptions()))
            ratio = (time.process_time() - middle) / (middle - start)
            row(light, name, f"{jumps(ours) / jumps(source):.2f}", f"{ratio:.2f}")


def jumps(path: Path) -> float:
    """The mean change of a frame's level from the one before, as a share of the level."""
    levels = np.array([frame.to_ndarray(format="rgb24").mean() for frame in read_video(path)])
    return float(np.abs(np.diff(levels)).mean() / levels.mean())


def sheets(options: argparse.Namespace) -> None:
    """Each set's pictures above their results."""
    files = {name: sorted((options.night / x).glob("*.jpg")) for name, (x, _) in SETS.items()}
    for name, paths in (files | {"LOL": [x for x, _ in pairs(options.night, False)]}).items():
        images = [read_rgb(path) for path in paths[:: len(paths) // 24][:24]]
        rows = [images[start : start + 6] for start in range(0, 24, 6)]
        tiles: list[Tensor] = [x for one in rows for x in (*one, *torchcc.RestoreLight()(one))]
        options.out.mkdir(parents=True, exist_ok=True)
        save_image(
            [resize(x, [200, 300]) / 255 for x in tiles], options.out / f"{name}.png", nrow=6
        )


def main() -> None:
    parts = {part.__name__: part for part in (pictures, detection, video, sheets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/")
    parser.add_argument("night", type=Path, help="the folder that holds pairs/ and dark/")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--out", type=Path, default=Path("runs/dark"), help="gets the sheets")
    options = parser.parse_args()
    os.environ["YOLO_OFFLINE"] = "1"
    use_one_thread()
    with torch.no_grad():
        for name in options.parts:
            parts[name](options)


if __name__ == "__main__":
    main()
