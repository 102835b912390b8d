"""A run over one video: each operation as a change of its frames that is steady in time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchcc.balance.restore_light import RestoreLight
from torchcc.balance.video import VideoWhiteBalance, frames_in_shot
from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.pixels import apply_matrix
from torchcc.dataset.operations.balancing import Balance
from torchcc.dataset.operations.base import Operation
from torchcc.dataset.operations.correcting import CorrectByChart
from torchcc.dataset.operations.relighting import Restore
from torchcc.dataset.operations.transferring import Transfer, measure_in
from torchcc.dataset.options import FileOptions
from torchcc.io.atomic import check_free
from torchcc.io.image import SRGB, ImageFile
from torchcc.io.video import CONTAINERS, Change, is_video, transcode
from torchcc.transfer.statistics import Measures, join


def video_path(source: Path, target: Path, options: FileOptions) -> Path:
    """The file to write for ``source``: ``target``, or its own name in the folder ``target``."""
    target = target / source.name if target.is_dir() or not target.suffix else target
    if not is_video(target):
        raise ValueError(
            f"a video's output must end in one of {', '.join(CONTAINERS)}; got {target}"
        )
    if target.exists() and target.samefile(source):
        raise ValueError(f"the output {target} is an input, and inputs are never overwritten")
    check_free(target, options.overwrite)
    return target


def correct_video(
    operation: Operation, source: Path, target: Path, options: FileOptions
) -> Iterator[tuple[int, int]]:
    """Write it, yielding how many frames are done, and of how many. A dry run only checks."""
    for name in ("space", "bits", "quality", "bayer", "pooling", "white", "frame_size"):
        if getattr(options, name) is not None:
            flag = f"{options.pooling}-light" if name == "pooling" else name.replace("_", "-")
            raise ValueError(f"--{flag} is for images; leave it out for a video")
    change = _change(operation)
    if not options.dry_run:
        target.parent.mkdir(parents=True, exist_ok=True)
        with torch.no_grad():
            yield from transcode(source, target, change, options.max_pixels, options.force)


def _change(operation: Operation) -> Change:
    if isinstance(operation, Restore):
        return _Steady(VideoWhiteBalance(RestoreLight(operation.strength)))
    if isinstance(operation, Transfer):
        return _SteadyTransfer(operation)
    if isinstance(operation, CorrectByChart):
        raise ValueError(
            "--chart is for images. Fit one frame's chart, and give it as --correction"
        )
    if not isinstance(operation, Balance):  # it is fixed, or removes the flicker by itself
        return lambda frames: torch.stack([operation(ImageFile(x, SRGB)).pixels for x in frames])
    if operation.as_shot or operation.output_space:
        raise ValueError("--as-shot and --output-space are for images; leave them out for a video")
    steady = _Steady(VideoWhiteBalance(operation.layer_for(SRGB), deflicker=True))
    gain = 2 ** (operation.exposure or 0.0) * torch.eye(3)
    return (lambda frames: apply_matrix(steady(frames), gain)) if operation.exposure else steady


@dataclass
class _Steady:
    layer: VideoWhiteBalance
    state: Any = None

    def __call__(self, frames: Tensor) -> Tensor:
        result, self.state = self.layer(frames, self.state)
        return result


class _SteadyTransfer:
    """The transfer from a running mean of the frames' colours, once their flicker is gone."""

    def __init__(self, operation: Transfer) -> None:
        unchanged = WhiteBalance(illuminant=(1.0, 1.0, 1.0))
        self.operation, self.steady = (
            operation,
            _Steady(VideoWhiteBalance(unchanged, deflicker=True)),
        )
        self.seen: Measures | None = None

    def __call__(self, frames: Tensor) -> Tensor:
        return torch.stack([self._transfer(ImageFile(self.steady(x), SRGB)) for x in frames])

    def _transfer(self, frame: ImageFile) -> Tensor:
        own = measure_in(frame, self.operation.reference.space, self.operation.method)
        if self.seen is not None and (earlier := frames_in_shot(self.steady.state) - 1) > 0:
            past = self.seen._replace(weight=earlier * own.weight)
            own = join([past.flatten(), own.flatten()]).pooled()
        self.seen = own
        return replace(self.operation, source=own)(frame).pixels
