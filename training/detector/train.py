"""The training loop, on one process or under ``torchrun``."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torchcc
from training.detector import checkpoint
from training.detector.batches import Batches, Crop, step_seed
from training.detector.colors import make_augmentation, make_normalization
from training.detector.model import make_detector
from training.detector.photos import Photos

WARM_UP = 0.05
WEIGHT_DECAY = 0.05
MAX_GRADIENT = 5.0
CROP = 112
PLACES = ("batch", "loader", "photo")


@dataclass(frozen=True)
class Settings:
    """What decides the result of a run, apart from the data. ``batch`` is for each process.

    ``augment_in`` is one of ``PLACES``. With ``"photo"``, both colour layers see each whole
    photograph, as they will in use, and crops are then taken around its objects.
    """

    augment: str = "none"
    normalize: str = "none"
    augment_in: str = "batch"
    model: str = "small"
    pretrained: bool = False
    steps: int = 1000
    batch: int = 8
    crop: Crop = CROP
    rate: float = 0.01
    seed: int = 0


def train(
    photos: Photos,
    settings: Settings,
    path: Path,
    *,
    device: str | torch.device = "cpu",
    workers: int = 0,
    save_every: int = 200,
    model: nn.Module | None = None,
    augment: nn.Module | None = None,
) -> nn.Module:
    """Train a detector, continuing from the checkpoint at ``path`` if there is one.

    A given ``model`` or ``augment`` takes the place of the one that the settings name.
    """
    rank, world = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    torch.manual_seed(settings.seed)
    if model is None:
        model = make_detector(settings.model, len(photos.classes), settings.pretrained)
    layer, whole = make_normalization(settings.normalize), settings.augment_in == "photo"
    if layer is not None and not whole:
        torchcc.attach(model, layer)
    elif layer is not None and list(layer.parameters()):
        raise ValueError(f"{settings.normalize} learns, so it must run in the batch or the loader")
    optimizer = _optimizer(model.to(device), settings.rate)
    if augment is None:
        augment = make_augmentation(settings.augment, photos)

    run = {**asdict(settings), "classes": photos.classes, "size": photos.size}
    run |= {"photographs": len(photos), "processes": world}
    done = checkpoint.load(path, model, optimizer, run) if path.exists() else 0
    if world > 1 and _differs_among_ranks(done, device):
        raise ValueError(f"the processes found different checkpoints at {path}; share that folder")
    parallel = DistributedDataParallel(model) if world > 1 else model
    parallel.train()

    batches = Batches(
        photos, settings.batch, settings.crop, settings.seed, rank, world, whole=whole
    )
    if settings.augment_in != "batch":
        batches.colors = nn.Sequential(augment, layer) if whole and layer is not None else augment
        augment = nn.Identity()
    augment.to(device)
    steps = range(done, settings.steps)
    loader = DataLoader(batches, batch_size=None, sampler=steps, num_workers=workers)

    with _progress(shown=rank == 0 and len(steps) > 0) as progress:
        bar = progress.add_task(path.stem, total=settings.steps, completed=done, loss=math.nan)
        for step, (images, targets) in zip(steps, loader, strict=True):
            torch.manual_seed(step_seed(settings.seed, step, rank))
            images = augment(images.to(device)) / 255
            targets = [{key: value.to(device) for key, value in one.items()} for one in targets]
            loss = torch.stack(list(parallel(images, targets).values())).sum()
            if not math.isfinite(value := loss.item()):
                raise ValueError(f"the loss is {value} at step {step}; lower the learning rate")

            optimizer.zero_grad()
            loss.backward()
            nn.utils.clip_grad_norm_(model.parameters(), MAX_GRADIENT, foreach=True)
            for group in optimizer.param_groups:
                group["lr"] = settings.rate * _schedule((step + 0.5) / settings.steps)
            optimizer.step()

            progress.update(bar, advance=1, loss=value)
            if rank == 0 and ((step + 1) % save_every == 0 or step + 1 == settings.steps):
                checkpoint.save(path, model, optimizer, step + 1, run)
    return torchcc.attach(model, layer) if whole and layer is not None else model


def _optimizer(model: nn.Module, rate: float) -> torch.optim.Optimizer:
    """AdamW with no decay of biases, norms or the colour layer."""
    decayed: list[nn.Parameter] = []
    free: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        (decayed if parameter.ndim > 1 and "torchcc" not in name else free).append(parameter)
    groups: list[dict[str, Any]] = [
        {"params": decayed, "weight_decay": WEIGHT_DECAY},
        {"params": free},
    ]
    return torch.optim.AdamW(groups, rate, weight_decay=0.0, fused=True)


def _schedule(elapsed: float) -> float:
    """A straight rise, then half a cosine."""
    return min(elapsed / WARM_UP, 0.5 + 0.5 * math.cos(math.pi * elapsed))


def _differs_among_ranks(number: int, device: str | torch.device) -> bool:
    extremes = torch.tensor([number, -number], device=device)
    dist.all_reduce(extremes, dist.ReduceOp.MAX)
    return bool(extremes.sum())


def _progress(shown: bool) -> Progress:
    columns: tuple[Any, ...] = (
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        "loss {task.fields[loss]:.3f}",
    )
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=2, disable=not shown)
