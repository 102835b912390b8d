"""An ONNX session as a model. Its file gives its input's layout, but not how that is scaled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchcc.augment.compression import LUMA
from torchcc.core.encoding import from_float

_DTYPES = {"uint8": torch.uint8, "float16": torch.float16, "float": torch.float32}


class Scaling(NamedTuple):
    """What is subtracted from values in 0..1, and what they are then divided by."""

    mean: tuple[float, ...] = (0.0,)
    std: tuple[float, ...] = (1.0,)


SCALINGS = {
    "in 0..1": Scaling(),
    "normalised as for ImageNet": Scaling((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    "in -1..1": Scaling((0.5,), (0.5,)),
    "in 0..255": Scaling(std=(1 / 255,)),
}


@dataclass
class OnnxModel:
    """It takes one image, RGB or gray, which is resized where the input's size is fixed."""

    session: Any
    scaling: str = next(iter(SCALINGS))

    def __post_init__(self) -> None:
        inputs = self.session.get_inputs()
        self.shape = [x if isinstance(x, int) and x > 0 else None for x in inputs[0].shape]
        self.dtype: Any = _DTYPES.get(inputs[0].type.removeprefix("tensor(").removesuffix(")"))
        ends = self.shape[-3::2] if len(self.shape) in (3, 4) else []
        if len(inputs) != 1 or self.dtype is None or not ({1, 3, None} & set(ends)):
            raise TypeError(
                "an ONNX model must have one input, an image of one or three channels; got "
                f"{[x.shape for x in inputs]}. For another, write a function that feeds it"
            )
        self.is_last = ends[1] in (1, 3) and ends[0] != 3
        self.channels = ends[self.is_last] or 3

    @property
    def scalings(self) -> list[str]:
        """Those that it may need. ImageNet's is for colour."""
        possible = [name for name, one in SCALINGS.items() if len(one.mean) <= self.channels]
        return [] if self.dtype == torch.uint8 else possible

    def __call__(self, images: list[Tensor]) -> list[Any]:
        return [self._run(image) for image in images]

    def _run(self, image: Tensor) -> Any:
        own, fixed = image.shape[-2:], self.shape[-3:-1] if self.is_last else self.shape[-2:]
        size = [x or y for x, y in zip(fixed, own, strict=True)]
        if self.channels == 1:
            image = (image * torch.tensor(LUMA).view(3, 1, 1)).sum(0, keepdim=True)
        mean, std = (torch.tensor(x).view(-1, 1, 1) for x in SCALINGS[self.scaling])
        batch = (interpolate(image[None], size, mode="bilinear", antialias=True) - mean) / std
        batch = from_float(batch.movedim(1, -1) if self.is_last else batch, self.dtype)
        copies = self.shape[0] or 1 if len(self.shape) == 4 else 1
        batch = batch.expand(copies, -1, -1, -1) if len(self.shape) == 4 else batch[0]
        feed = {self.session.get_inputs()[0].name: batch.contiguous().numpy()}
        outputs = self.session.run(None, feed)
        if len(outputs) == 1 and np.squeeze(outputs[0]).ndim == 1 + (copies > 1):
            return outputs[0].reshape(copies, -1)[0]
        if any(x.ndim == 3 for x in outputs):  # with a dimension for the batch
            outputs = [x[0] for x in outputs]
        kinds = {(x.ndim, x.dtype.kind): x for x in outputs}
        if len(outputs) != 3 or kinds.keys() != {(2, "f"), (1, "f"), (1, "i")}:
            raise ValueError(
                "an ONNX model must give class scores, or torchvision's boxes, labels and scores; "
                f"got {[x.shape for x in outputs]}. For a YOLO, give the file's path"
            )
        boxes = kinds[2, "f"] * np.tile(np.divide(own, size)[::-1], 2)
        return {"boxes": boxes, "labels": kinds[1, "i"], "scores": kinds[1, "f"]}
