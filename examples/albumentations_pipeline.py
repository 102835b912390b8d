"""A torchcc layer as a step of an albumentations pipeline."""

from typing import Any

import albumentations as A
import numpy as np
import torch
from skimage import data

import torchcc


class Torchcc(A.ImageOnlyTransform):
    """Run a layer on albumentations' arrays, which are height, width, channel."""

    def __init__(self, layer: torch.nn.Module, p: float = 1.0) -> None:
        super().__init__(p=p)
        self.layer = layer

    def apply(self, img: np.ndarray, **params: Any) -> np.ndarray:
        image = torch.from_numpy(np.ascontiguousarray(img)).permute(2, 0, 1)
        return self.layer(image).permute(1, 2, 0).numpy()


pipeline = A.Compose(
    [A.HorizontalFlip(p=1.0), Torchcc(torchcc.RandomIlluminant((2500, 4000)))],
    bbox_params=A.BboxParams("pascal_voc", label_fields=["labels"]),
)

if __name__ == "__main__":
    photograph = data.astronaut()
    result = pipeline(image=photograph, bboxes=[[150, 20, 300, 200]], labels=[1])
    print(
        "mean colour:", photograph.mean((0, 1)).round(), "->", result["image"].mean((0, 1)).round()
    )
    print("boxes:", result["bboxes"])
