"""What a layer adds to a deployed detector: ``python -m benchmarks.exported``.

Each graph runs in onnxruntime on one thread. It needs the extras ``onnx`` and ``frameworks``.
"""

from __future__ import annotations

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import onnx
import onnxruntime
import torch
from torch import Tensor, nn

import torchcc
from benchmarks import processor
from benchmarks.rivals import photograph
from benchmarks.tables import row, table
from benchmarks.timing import race

SIDE = 640
LAYERS: dict[str, Callable[[], nn.Module]] = {
    "`NormalizeLight()`": torchcc.NormalizeLight,
    "`NormalizeLight(padding=114)`": functools.partial(torchcc.NormalizeLight, padding=114),
}


def session(model: nn.Module, image: Tensor, path: Path) -> Callable[[], object]:
    """A call of the exported model on this image."""
    torch.onnx.export(model.eval(), (image,), path, input_names=["image"], verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    loaded = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
    return functools.partial(loaded.run, None, {"image": image.numpy()})


def main() -> None:
    os.environ["YOLO_OFFLINE"] = "1"  # which is read on import
    from ultralytics import YOLO

    image = torch.from_numpy(photograph(SIDE)).movedim(-1, 0)[None].contiguous() / 255
    network = YOLO("yolo11n.yaml").model.eval().fuse(verbose=False)  # type: ignore[union-attr]
    network.model[-1].export = True  # as its exporter does: the boxes alone come out
    with tempfile.TemporaryDirectory() as folder:
        detector = session(network, image, Path(folder, "detector.onnx"))
        print(processor.name())
        table("Layer", "Nodes", "ms", "YOLO11n, ms", "Ratio")
        for index, (name, make) in enumerate(LAYERS.items()):
            path = Path(folder, f"{index}.onnx")
            ours, theirs = race(session(make(), image, path), detector, seconds=5)
            row(name, len(onnx.load(path).graph.node), ours, theirs, ours / theirs)


if __name__ == "__main__":
    main()
