"""Train a detector with torchcc: ``python -m training.detector --help``, or under ``torchrun``."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Annotated

import torch
import torch.distributed as dist
import typer
from typer import Option

from torchcc.core.checks import check_choice
from torchcc.io.atomic import write_atomic
from torchcc.io.objects import read_annotations
from training.detector import checkpoint, objects
from training.detector.colors import AUGMENTATIONS, NORMALIZATIONS
from training.detector.photos import Photos
from training.detector.scoring import evaluate
from training.detector.train import CROP, PLACES, Settings
from training.detector.train import train as run_training

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)

# An augmentation and a normalization. Each of the others has been a release's default.
RECIPES = {
    "default": ("light-strong", "light"),
    "light": ("light", "light"),
    "white-balance": ("white-balance", "auto"),
    "lamps": ("illuminant-wide", "edge-bradford"),
}

SPLIT = "A COCO JSON file or its folder, or a YOLO split. Rendered objects if left out."
IMAGES = "The folder of a COCO file's images, if it is in no usual place."
RECIPE = f"One of {', '.join(RECIPES)}: --augment and --normalize, where those are not given."
PLACE = (
    "batch (on the device), loader, or photo (both layers in the loader, before the crop). "
    "By default photo for --normalize light, and otherwise batch."
)
AUGMENT = f"One of {', '.join(AUGMENTATIONS)}, or several joined by +."
NORMALIZE = f"One of {', '.join(NORMALIZATIONS)}, or an estimator for plain WhiteBalance."


@app.command()
def main(
    train: Annotated[Path | None, Option(help=SPLIT)] = None,
    valid: Annotated[Path | None, Option(help="The split to score, in either format.")] = None,
    train_images: Annotated[Path | None, Option(help=IMAGES)] = None,
    valid_images: Annotated[Path | None, Option(help=IMAGES)] = None,
    ignore: Annotated[list[str] | None, Option(help="A class to leave out. Repeatable.")] = None,
    out: Annotated[Path, Option(help="Run again with this folder to resume.")] = Path(
        "runs/detector"
    ),
    augment: Annotated[str | None, Option(help=AUGMENT)] = None,
    augment_in: Annotated[str | None, Option(help=PLACE)] = None,
    normalize: Annotated[str | None, Option(help=NORMALIZE)] = None,
    model: Annotated[
        str, Option(help="small, small-resnet18, or a torchvision detector.")
    ] = Settings.model,
    pretrained: Annotated[bool, Option(help="Download the backbone's weights.")] = False,
    size: Annotated[int, Option(min=16, help="The longer side of each image.")] = 160,
    crop: Annotated[int, Option(min=16, help="The side of a training crop.")] = CROP,
    steps: Annotated[int, Option(min=1)] = Settings.steps,
    batch: Annotated[int, Option(min=1, help="Images for each process.")] = Settings.batch,
    rate: Annotated[float, Option(min=0, help="AdamW's peak learning rate.")] = Settings.rate,
    seed: Annotated[int, Option(min=0)] = 0,
    device: Annotated[str, Option(help="cpu or cuda; each process takes its own GPU.")] = "cpu",
    workers: Annotated[int, Option(min=0, help="Loader processes.")] = 0,
    save_every: Annotated[int, Option(min=1, help="Steps between checkpoints.")] = 200,
    recipe: Annotated[str | None, Option(help=RECIPE)] = None,
) -> None:
    """Train a detector with colour augmentation and normalization, and report COCO AP."""
    path = out / "checkpoint.safetensors"
    try:
        usual = _recipe(recipe, path)
        colors = augment or usual[0], normalize or usual[1]
        augment_in = augment_in or ("photo" if colors[1] == "light" else "batch")
        check_choice("--augment-in", augment_in, PLACES)
        settings = Settings(*colors, augment_in, model, pretrained, steps, batch, crop, rate, seed)
        place = _join_processes(device)
        if train is None and valid is None:
            photos, scored = _rendered(size)
        else:
            photos, scored = _read((train, train_images), (valid, valid_images), ignore or [], size)
        detector = run_training(
            photos, settings, path, device=place, workers=workers, save_every=save_every
        )
        if not dist.is_initialized() or dist.get_rank() == 0:
            scores = {name: evaluate(detector, part)._asdict() for name, part in scored.items()}
            write_atomic(out / "scores.json", json.dumps({"version": 1, "scores": scores}).encode())
            for name, score in scores.items():
                print(f"{name}: AP50 {score['ap50']:.1f}, AP {score['ap']:.1f}")
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
    finally:
        if dist.is_initialized():
            dist.destroy_process_group()


def _recipe(name: str | None, path: Path) -> tuple[str, ...]:
    """The one named, or else the default. What began with an earlier default goes on with it."""
    if name is not None:
        check_choice("--recipe", name, RECIPES)
    # The option is as old as the second default, so its "default" never meant the first.
    earlier = {None: ("white-balance", "lamps"), "default": ("white-balance",)}.get(name, ())
    saved, parts = checkpoint.settings_of(path), []
    for index, part in enumerate(("augment", "normalize")):
        is_earlier = saved.get(part) in [RECIPES[recipe][index] for recipe in earlier]
        parts.append(saved[part] if is_earlier else RECIPES[name or "default"][index])
    return tuple(parts)


def _join_processes(name: str) -> torch.device:
    """This process's device, after joining the others if ``torchrun`` started it."""
    check_choice("--device", name, ("cpu", "cuda"))
    device = torch.device("cpu")
    if name == "cuda":
        if not torch.cuda.is_available():
            raise ValueError(
                "--device cuda needs a GPU and a CUDA build of torch; use --device cpu"
            )
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    if dist.is_torchelastic_launched():
        dist.init_process_group("nccl" if name == "cuda" else "gloo")
    return device


def _rendered(size: int) -> tuple[Photos, dict[str, Photos]]:
    scored = {light: objects.render(32, size, 1, light) for light in ("D65", "FL11", "LED-B1")}
    return objects.render(128, size, 0), scored


def _read(
    train: tuple[Path | None, Path | None],
    valid: tuple[Path | None, Path | None],
    ignore: list[str],
    size: int,
) -> tuple[Photos, dict[str, Photos]]:
    if train[0] is None or valid[0] is None:
        raise ValueError("give both --train and --valid, or neither for rendered objects")
    learned, scored = read_annotations(train[0], train[1]), read_annotations(valid[0], valid[1])
    names = sorted({name for photo in learned for name in photo.names})
    for name in ignore:
        check_choice("--ignore", name, names)
    classes = [name for name in names if name not in ignore]
    if not any(name in classes for photo in scored for name in photo.names):
        raise ValueError(f"expected objects of the classes {classes} in {valid[0]}; found none")
    return Photos(learned, classes, size), {"valid": Photos(scored, classes, size)}


if __name__ == "__main__":
    app()
