"""YOLO11n under real lights, with and without torchcc: ``python -m benchmarks.yolo DATA``.

Each arm trains from scratch on duckietown with Ultralytics' defaults, and resumes if interrupted.
It needs the extra ``frameworks``.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

import torchcc
from benchmarks.lights.tasks import TASKS, photographs
from benchmarks.tables import row, table
from torchcc.io.atomic import write_atomic

SIDE = 320
ARMS = {"defaults": "Its defaults", "torchcc": "With `prepare(yolo)`"}
HOME, *LIGHTS = TASKS["duckietown"].domains


def write_data(data: Path, folder: Path) -> Path:
    """duckietown as YOLO reads it. The file that is returned validates on the ``HOME`` domain."""
    for domain in ("train", HOME, *LIGHTS):
        photos = photographs(data, "duckietown", domain)
        images, labels = (folder / kind / domain for kind in ("images", "labels"))
        for place in (images, labels):
            place.mkdir(parents=True, exist_ok=True)
        for photo in photos.photos:
            source, corners = Path(str(photo.source)), photo.boxes.clamp(0, 1).view(-1, 2, 2)
            boxes = torch.cat([corners.mean(1), corners[:, 1] - corners[:, 0]], 1).tolist()
            numbers = [photos.classes.index(name) for name in photo.names]
            lines = [" ".join(map(str, [n, *box])) for n, box in zip(numbers, boxes, strict=True)]
            (labels / f"{source.stem}.txt").write_text("\n".join(lines))
            shutil.copy(source, images)
        entries = {"train": "images/train", "val": f"images/{domain}", "names": photos.classes}
        (folder / f"{domain}.yaml").write_text(json.dumps({"path": str(folder), **entries}))
    return folder / f"{HOME}.yaml"


def scores(arm: str, home: Path, out: Path, epochs: int, threads: int) -> dict[str, float]:
    """AP50 of the last epoch's weights, so that no domain has a say in choosing them."""
    from ultralytics import YOLO

    def load(path: str | Path) -> Any:
        yolo = YOLO(path)
        for event in ("on_train_epoch_start", "on_val_start"):  # it sets a number of its own
            yolo.add_callback(event, lambda _: torch.set_num_threads(threads))
        # The same arithmetic, which a CPU does a quarter faster in this layout.
        yolo.add_callback("on_train_start", lambda x: x.model.to(memory_format=torch.channels_last))
        return yolo

    name = f"{arm}-{epochs}"
    saved, last = out / name / "scores.json", out / name / "weights" / "last.pt"
    place = {"project": str(out), "exist_ok": True, "plots": False}
    if not last.exists():
        yolo = load("yolo11n.yaml")
        if arm == "torchcc":
            torchcc.integrations.ultralytics.prepare(yolo)
        yolo.train(data=str(home), imgsz=SIDE, epochs=epochs, val=False, name=name, **place)
    elif (yolo := load(last)).ckpt["epoch"] >= 0:
        yolo.train(resume=True)
    if not saved.exists():
        files = {domain: str(home.with_stem(domain)) for domain in (HOME, *LIGHTS)}
        found = {k: 100 * load(last).val(data=v, **place).box.map50 for k, v in files.items()}
        write_atomic(saved, json.dumps({"version": 1, "scores": found}).encode())
    return json.loads(saved.read_bytes())["scores"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/")
    parser.add_argument("--out", type=Path, default=Path("runs/yolo"))
    parser.add_argument("--epochs", type=int, default=100, help="Ultralytics' default")
    parser.add_argument("--arm", choices=ARMS, help="only this one, to run the two side by side")
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["YOLO_OFFLINE"] = "1"  # which is read on import
    out, found = options.out.absolute(), {}
    for arm in [options.arm] if options.arm else ARMS:
        home = write_data(options.data, out / f"data-{arm}")
        found[arm] = scores(arm, home, out, options.epochs, options.threads)
    table("YOLO11n", "Home", *LIGHTS, "Other lights")
    for arm, one in found.items():
        row(ARMS[arm], *(f"{x:.1f}" for x in (*one.values(), fmean(one[x] for x in LIGHTS))))


if __name__ == "__main__":
    main()
