"""YOLOv5n with its COCO weights, called as torchvision's detectors are.

The body is Ultralytics' own, so it needs that package. The weights' head is the older one, with
three anchors a cell, which Ultralytics no longer has.
"""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, one_hot, pad
from torchvision.ops import batched_nms, box_convert, complete_box_iou_loss

Target = dict[str, Tensor]

HEAD, TAPS, STRIDES, ANCHORS = 24, (17, 20, 23), (8, 16, 32), 3
FILL = 114 / 255

# YOLOv5's published weights of the losses. As it does, the last two are scaled down, here to a
# tenth, for few classes and small pictures.
_BOX, _CLASS, _OBJECT = 0.05, 0.05, (0.4, 0.1, 0.04)
_MOST_STRETCH = 4.0  # of an anchor
_LEAST_SCORE, _CANDIDATES, _OVERLAP, _MOST_FOUND = 0.005, 1000, 0.6, 100


def body_weights(weights: Path) -> dict[str, Tensor]:
    """The tensors that fit Ultralytics' ``yolov5n.yaml``, under its names."""
    stored = safetensors.torch.load_file(weights)
    return {key: value for key, value in stored.items() if not key.startswith(f"model.{HEAD}.")}


class Yolov5(nn.Module):
    """A class that COCO has starts from its weights, and any other from nothing.

    With ``fast`` it is compiled, and trains in bfloat16, which pays on a processor that has that.
    """

    anchors: Tensor

    def __init__(self, weights: Path, classes: Sequence[str], fast: bool = False) -> None:
        from ultralytics.nn.tasks import DetectionModel

        super().__init__()
        self.fast = fast
        whole: Any = DetectionModel("yolov5n.yaml", verbose=False)
        self.model = whole.model[:HEAD]
        self.load_state_dict(body_weights(weights))
        with safetensors.safe_open(weights, "pt") as file:
            known = json.loads(file.metadata()["names"])
            self.register_buffer("anchors", file.get_tensor(f"model.{HEAD}.anchors").float())
            self.heads = nn.ModuleList()
            for level in range(len(TAPS)):
                weight, bias = (
                    file.get_tensor(f"model.{HEAD}.m.{level}.{x}") for x in ("weight", "bias")
                )
                self.heads.append(_head(weight, bias, known, classes))
        self.to(memory_format=torch.channels_last)

    def train(self, mode: bool = True) -> Yolov5:
        """Batch norm keeps COCO's statistics, which those of a few small crops would spoil."""
        super().train(mode)
        self.model.eval()
        return self

    def forward(self, images: Any, targets: Sequence[Target] | None = None) -> Any:
        """The losses if there are targets, and otherwise each image's detections."""
        batch = images if isinstance(images, Tensor) else torch.stack(list(images))
        below, beside = (-side % STRIDES[-1] for side in batch.shape[-2:])
        batch = pad(batch, [0, beside, 0, below], value=FILL)
        batch = batch.contiguous(memory_format=torch.channels_last)
        if targets is None:
            return self._detections(self.maps(batch))
        with torch.autocast(batch.device.type, torch.bfloat16, self.fast):
            maps = _compiled()(self, batch) if self.fast else self.maps(batch)
        return self._losses(maps, targets)

    def maps(self, batch: Tensor) -> list[Tensor]:
        """For each stride, ``(N, H, W, anchors, 5 + classes)``."""
        outputs: list[Tensor] = []
        for layer in self.model:
            batch = layer(batch if layer.f == -1 else [outputs[i] for i in layer.f])
            outputs.append(batch)
        found = [head(outputs[tap]) for head, tap in zip(self.heads, TAPS, strict=True)]
        return [one.float().movedim(1, -1).unflatten(-1, (ANCHORS, -1)) for one in found]

    def _losses(self, maps: list[Tensor], targets: Sequence[Target]) -> dict[str, Tensor]:
        corners, labels = (torch.cat([one[key] for one in targets]) for key in ("boxes", "labels"))
        owners = torch.cat([torch.full_like(x["labels"], i) for i, x in enumerate(targets)])
        losses = dict.fromkeys(("box", "class", "object"), maps[0].new_zeros(()))
        for found, stride, anchors, share in zip(maps, STRIDES, self.anchors, _OBJECT, strict=True):
            boxes = corners / stride
            index, anchor, cell = _assign(boxes, anchors, found.shape[1:3])
            place = owners[index], cell[:, 1], cell[:, 0], anchor
            wanted = torch.zeros_like(found[..., 4])
            if len(index):
                chosen = found[place]
                error = complete_box_iou_loss(_boxes(chosen, cell, anchors[anchor]), boxes[index])
                wanted[place] = (1 - error.detach()).clamp(min=0.0)
                kinds = one_hot(labels[index] - 1, chosen.shape[-1] - 5).float()
                wrong = binary_cross_entropy_with_logits(chosen[:, 5:], kinds)
                losses["box"] = losses["box"] + _BOX * error.mean()
                losses["class"] = losses["class"] + _CLASS * wrong
            missed = binary_cross_entropy_with_logits(found[..., 4], wanted)
            losses["object"] = losses["object"] + share * missed
        return losses

    def _detections(self, maps: list[Tensor]) -> list[Target]:
        boxes, scores = [], []
        for found, stride, anchors in zip(maps, STRIDES, self.anchors, strict=True):
            down, across = (torch.arange(n, device=found.device) for n in found.shape[1:3])
            cells = torch.stack(torch.meshgrid(across, down, indexing="xy"), -1).unsqueeze(-2)
            boxes.append(stride * _boxes(found, cells, anchors).flatten(1, 3))
            scores.append((found[..., 4:5].sigmoid() * found[..., 5:].sigmoid()).flatten(1, 3))
        return [*map(_best, torch.cat(boxes, 1), torch.cat(scores, 1))]


@functools.cache
def _compiled() -> Any:
    return torch.compile(Yolov5.maps, dynamic=False)


def _head(weight: Tensor, bias: Tensor, known: list[str], classes: Sequence[str]) -> nn.Conv2d:
    def rows(stored: Tensor, new: float) -> Tensor:
        shared, own = stored.float().unflatten(0, (ANCHORS, -1)).split([5, len(known)], 1)
        blank = torch.full_like(own[:, 0], new)
        chosen = [own[:, known.index(name)] if name in known else blank for name in classes]
        return torch.cat([shared, torch.stack(chosen, 1)], 1).flatten(0, 1)

    head, even_odds = nn.Conv2d(weight.shape[1], ANCHORS * (5 + len(classes)), 1), 1 / len(classes)
    head.load_state_dict({"weight": rows(weight, 0.0), "bias": rows(bias, math.log(even_odds))})
    return head


def _boxes(found: Tensor, cells: Tensor, anchors: Tensor) -> Tensor:
    """Corners, in cells."""
    shift, stretch = (2 * found[..., :4].sigmoid()).split(2, -1)
    center, half = cells + shift - 0.5, stretch.square() * anchors / 2
    return torch.cat([center - half, center + half], -1)


def _assign(boxes: Tensor, anchors: Tensor, shape: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
    """The box, the anchor and the cell of each match: a box's own cell and its two nearest."""
    centers, sizes = box_convert(boxes, "xyxy", "cxcywh").split(2, -1)
    stretch = sizes[:, None] / anchors
    fits = torch.maximum(stretch, 1 / stretch).amax(-1) < _MOST_STRETCH
    nearer, axes = torch.where(centers % 1 < 0.5, -1, 1), boxes.new_tensor([[0, 0], [1, 0], [0, 1]])
    cells = (centers[:, None] + nearer[:, None] * axes).floor().long()
    inside = ((cells >= 0) & (cells < cells.new_tensor([shape[1], shape[0]]))).all(-1)
    index, anchor, near = (fits[:, :, None] & inside[:, None]).nonzero(as_tuple=True)
    return index, anchor, cells[index, near]


def _best(boxes: Tensor, scores: Tensor) -> Target:
    index, labels = (scores > _LEAST_SCORE).nonzero(as_tuple=True)
    scores, order = scores[index, labels].topk(min(_CANDIDATES, len(index)))
    boxes, labels = boxes[index[order]], labels[order]
    kept = batched_nms(boxes, scores, labels, _OVERLAP)[:_MOST_FOUND]
    return {"boxes": boxes[kept], "scores": scores[kept], "labels": labels[kept] + 1}
