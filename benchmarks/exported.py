"""What a layer adds to a deployed detector: ``python -m benchmarks.exported``.

Each runtime has one thread, and times the layer and YOLO11n in turn. It needs the extras ``onnx``
and ``frameworks``. ``--compile`` also needs a C++ compiler, and takes minutes more.
"""

from __future__ import annotations

import argparse
import functools
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import onnx
import onnxruntime
import torch
from torch import Tensor, nn

import torchcc
import torchcc.functional as F
from benchmarks import processor
from benchmarks.rivals import photograph
from benchmarks.tables import row, table
from benchmarks.timing import race

SIDE = 640

Call = Callable[[], object]


def layers(image: Tensor) -> dict[str, nn.Module]:
    boxes = [[40 + 90 * i, 60 * i, 100 + 90 * i, 60 + 60 * i] for i in range(6)]
    return {
        "`NormalizeLight()`": torchcc.NormalizeLight(),
        "`NormalizeLight(padding=114)`": torchcc.NormalizeLight(padding=114),
        "`RestoreLight()`": torchcc.RestoreLight(),
        "`WhiteBalance()`": torchcc.WhiteBalance(),
        "`WhiteBalance(padding=114)`": torchcc.WhiteBalance(padding=114),
        '`WhiteBalance("gray-world")`': torchcc.WhiteBalance("gray-world"),
        "`WhiteBalance().freeze(frame)`": torchcc.WhiteBalance().freeze(image),
        "`MultiColorBalance`, six boxes": torchcc.MultiColorBalance(
            F.chart_colors()[:6], regions=boxes
        ),
        "`ColorTransfer`": torchcc.ColorTransfer(image[0].flip(0)),
    }


def in_runtimes(model: nn.Module, image: Tensor, path: Path) -> tuple[Call, Call]:
    """A call of the exported model on this image, in onnxruntime and in OpenVINO."""
    import openvino

    torch.onnx.export(model.eval(), (image,), path, input_names=["image"], verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": 1}
    compiled, feed = openvino.compile_model(path, "CPU", settings), {"image": image.numpy()}
    return functools.partial(session.run, None, feed), functools.partial(compiled, feed)


def ratio(ours: Call, theirs: Call) -> str:
    times = race(ours, theirs, seconds=10)
    return f"{times[0] / times[1]:.3f}"


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="time torch.compile too")
    compiles = parser.parse_args().compile
    os.environ |= {"YOLO_OFFLINE": "1", "OPENVINO_TELEMETRY_OPTOUT": "1"}  # read on import
    from ultralytics import YOLO

    torch.set_num_threads(1)
    image = torch.from_numpy(photograph(SIDE)).movedim(-1, 0)[None].contiguous() / 255
    network = YOLO("yolo11n.yaml").model.eval().fuse(verbose=False)  # type: ignore[union-attr]
    network.model[-1].export = True  # as its exporter does: the boxes alone come out
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = folder  # so that building starts from nothing
        detectors = (
            *in_runtimes(network, image, Path(folder, "yolo.onnx")),
            lambda: network(image),
        )
        times = ", ".join(f"{ms:.0f}" for ms in race(*detectors, seconds=2))
        print(f"{processor.name()}\nYOLO11n in onnxruntime, OpenVINO and eager mode, ms: {times}")
        table(
            "Layer",
            "Nodes",
            "onnxruntime",
            "OpenVINO",
            "Eager",
            *compiles * ("Compiled", "Building, s"),
        )
        for index, (name, layer) in enumerate(layers(image).items()):
            path = Path(folder, f"{index}.onnx")
            calls: list[Call] = [*in_runtimes(layer, image, path), functools.partial(layer, image)]
            cells = [len(onnx.load(path).graph.node), *map(ratio, calls, detectors)]
            if compiles:
                torch.compiler.reset()
                compiled, start = torch.compile(layer, fullgraph=True), time.perf_counter()
                compiled(image)
                seconds = f"{time.perf_counter() - start:.0f}"
                cells += [ratio(functools.partial(compiled, image), detectors[-1]), seconds]
            row(name, *cells)


if __name__ == "__main__":
    main()
