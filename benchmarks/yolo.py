"""Fine-tuning with Ultralytics' own trainer: ``python -m benchmarks.yolo DATA NIGHT``.

Each arm starts from YOLOv5n's COCO body, and resumes if interrupted. It needs the extra
``frameworks``.
"""

from __future__ import annotations

import argparse
import itertools
import json
import os
import shutil
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from benchmarks.tables import row, spread, table
from torchcc.integrations.ultralytics import prepare
from torchcc.io.atomic import write_atomic
from training.detector.sites import WEIGHTS, Folders, Site, site
from training.detector.yolov5 import body_weights

ARMS = {
    "defaults": "Its defaults",
    "prepared": "`prepare(yolo)`",
    "fitted": "`prepare(yolo, site=...)`",
}
# The mosaic closes for the last tenth, as by default. A step for each batch suits so few epochs.
TASKS = {
    "duckietown": {"imgsz": 320, "epochs": 20, "close_mosaic": 2, "nbs": 16},
    "streets": {"imgsz": 416, "epochs": 10, "close_mosaic": 1, "nbs": 16},
}


def write_data(task: Site, folder: Path) -> None:
    """The task as YOLO reads it, with a YAML file for each domain, and the site's own pictures."""
    for domain, photos in {"train": task.train, **task.scored}.items():
        images, labels = (folder / kind / domain for kind in ("images", "labels"))
        for place in (images, labels):
            place.mkdir(parents=True, exist_ok=True)
        for photo in photos.photos:
            source, corners = Path(str(photo.source)), photo.boxes.clamp(0, 1).view(-1, 2, 2)
            boxes = torch.cat([corners.mean(1), corners[:, 1] - corners[:, 0]], 1).tolist()
            lines = [
                " ".join(map(str, [photos.classes.index(name), *box]))
                for name, box in zip(photo.names, boxes, strict=True)
                if name in photos.classes
            ]
            (labels / f"{source.stem}.txt").write_text("\n".join(lines))
            shutil.copyfile(source, images / source.name)
        entries = {"train": "images/train", "val": f"images/{domain}", "names": photos.classes}
        (folder / f"{domain}.yaml").write_text(json.dumps({"path": str(folder), **entries}))
    (folder / "site").mkdir(exist_ok=True)
    for source in (Path(str(photo.source)) for own in task.own for photo in own.photos):
        shutil.copyfile(source, folder / "site" / source.name)


def write_pretrained(weights: Path, path: Path) -> None:
    """A checkpoint with the COCO body. Its head is new, since the weights' own is an older kind."""
    from ultralytics.nn.tasks import DetectionModel

    model = DetectionModel("yolov5n.yaml", verbose=False)
    model.load_state_dict(model.state_dict() | body_weights(weights))
    torch.save({"model": model, "train_args": {"task": "detect"}}, path)


def scores(task: str, arm: str, seed: int, options: argparse.Namespace) -> dict[str, float]:
    """AP50 of the last epoch's weights, so that no domain has a say in choosing them."""
    from ultralytics import YOLO

    def load(path: Path) -> Any:
        yolo = YOLO(path)
        for event in ("on_train_epoch_start", "on_val_start"):  # it sets a number of its own
            yolo.add_callback(event, lambda _: torch.set_num_threads(options.threads))
        # The same arithmetic, which a CPU does a quarter faster in this layout.
        yolo.add_callback("on_train_start", lambda x: x.model.to(memory_format=torch.channels_last))
        return yolo

    def prepared(yolo: Any) -> Any:
        own = data / "site" if arm == "fitted" else None
        return yolo if arm == "defaults" else prepare(yolo, site=own)

    run = options.out.absolute() / f"{task}-{arm}-{seed}"
    saved, last, data = run / "scores.json", run / "train" / "weights" / "last.pt", run / "data"
    place = {"project": str(run), "exist_ok": True, "plots": False}
    if saved.exists():
        return json.loads(saved.read_bytes())["scores"]
    sets = site(Folders(options.data, options.night), task, "test")
    files = {domain: str(data / f"{domain}.yaml") for domain in sets.scored}
    if not last.exists():
        write_data(sets, data)
        torch.manual_seed(seed)
        write_pretrained(options.night / WEIGHTS, run / "pretrained.pt")
        yolo = prepared(load(run / "pretrained.pt"))

        yolo.train(data=next(iter(files.values())), val=False, seed=seed, **TASKS[task], **place)
    elif (yolo := load(last)).ckpt["epoch"] >= 0:
        prepared(yolo).train(resume=True)
    found = {k: 100 * load(last).val(data=v, **place).box.map50 for k, v in files.items()}
    write_atomic(saved, json.dumps({"version": 1, "scores": found}).encode())
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds detection/")
    parser.add_argument("night", type=Path, help=f"the folder that holds streets/ and {WEIGHTS}")
    parser.add_argument("--out", type=Path, default=Path("runs/yolo"))
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[*TASKS])
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=[*ARMS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    options = parser.parse_args()
    os.environ["YOLO_OFFLINE"] = "1"  # which is read on import
    found = {
        (task, arm): [scores(task, arm, seed, options) for seed in options.seeds]
        for task, arm in itertools.product(options.tasks, options.arms)
    }
    for task in options.tasks:
        _, *others = domains = list(found[task, options.arms[0]][0])
        columns = {name: [name] for name in domains} | ({"Others": others} if others[1:] else {})
        table(task, *columns)
        for arm in options.arms:
            means = [
                [fmean(run[x] for x in names) for run in found[task, arm]]
                for names in columns.values()
            ]
            row(ARMS[arm], *map(spread, means))


if __name__ == "__main__":
    main()
