"""What ``torchcc.check`` adds to a model's own time: ``python -m benchmarks.checking DATA``.

The model is a YOLO that ``benchmarks.yolo`` trained, at 640 px on one thread. It needs the extra
``frameworks``.
"""

from __future__ import annotations

import argparse
import os
import time
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torchcc
from benchmarks import processor
from torchcc.checking.models import as_model

WEIGHTS = "runs/yolo/duckietown-defaults-0/train/weights/last.pt"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--weights", type=Path, default=WEIGHTS)
    parser.add_argument("--limit", type=int, default=30)
    options = parser.parse_args()
    os.environ["YOLO_OFFLINE"] = "1"  # which is read on import
    from ultralytics import YOLO

    folder = options.data / "detection/duckietown"
    yolo: Any = YOLO(options.weights)
    yolo.overrides["imgsz"] = 640
    model, own = as_model(yolo), [0.0]
    call = model.call

    def timed(images: list[torch.Tensor]) -> Any:
        torch.set_num_threads(1)  # it sets a number of its own
        start, found = time.perf_counter(), call(images)
        own[0] += time.perf_counter() - start
        return found

    model.call, labels = timed, folder / "green/annotations.json"
    with mock.patch("torchcc.checking.run.as_model", return_value=model):
        for limit in (2, options.limit):  # the first loads the kernels
            own[0], start = 0.0, time.perf_counter()
            torchcc.check(yolo, folder / "green", labels, reference=folder / "train", limit=limit)
    total = time.perf_counter() - start
    print(
        f"{processor.name()}: the model takes {own[0]:.1f} s; check adds {total / own[0] - 1:.0%}"
    )


if __name__ == "__main__":
    main()
