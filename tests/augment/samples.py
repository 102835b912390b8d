"""A data set that spawned workers can import."""

import torch
from torchvision import tv_tensors


class Copies(torch.utils.data.Dataset):
    """Eight copies of one detection sample, under each of several transforms."""

    def __init__(self, *transforms):
        self.transforms = transforms

    def __len__(self):
        return 8

    def __getitem__(self, index):
        return [transform(*sample()) for transform in self.transforms]


def sample():
    image = torch.rand(3, 12, 16, generator=torch.Generator().manual_seed(0))
    return tv_tensors.Image(0.2 + 0.5 * image), {
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 5, 6]], format="XYXY", canvas_size=(12, 16)),
        "masks": tv_tensors.Mask(image > 0.5),
        "labels": torch.tensor([3]),
    }
