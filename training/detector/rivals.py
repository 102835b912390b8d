"""Other libraries' ways to handle colour, as layers on a batch."""

from __future__ import annotations

import kornia.augmentation as K
import numpy as np
import torch
from torch import Tensor, nn

from torchcc.core.encoding import from_float, to_float

HSV_GAINS = (0.015, 0.7, 0.4)  # Ultralytics' hsv_h, hsv_s and hsv_v


class ForEach(nn.Module):
    """Draws for each image, as it would in a data set; on a batch torchvision draws once."""

    def __init__(self, transform: nn.Module) -> None:
        super().__init__()
        self.transform = transform

    def forward(self, images: Tensor) -> Tensor:
        return torch.stack([self.transform(image) for image in images])


class Planckian(K.RandomPlanckianJitter):
    """kornia's layer, for uint8."""

    def forward(self, images: Tensor) -> Tensor:  # type: ignore[override]
        return from_float(super().forward(to_float(images)), images.dtype)


class _OnArrays(nn.Module):
    """Runs ``change`` on each image as OpenCV takes it: uint8, channels last, on the CPU."""

    def change(self, rgb: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def forward(self, images: Tensor) -> Tensor:
        codes = from_float(images, torch.uint8) if images.is_floating_point() else images
        arrays = codes.movedim(1, -1).contiguous().numpy(force=True)
        result = torch.from_numpy(np.stack([self.change(one) for one in arrays])).movedim(-1, 1)
        return (to_float(result) if images.is_floating_point() else result).to(images.device)


class HsvGains(_OnArrays):
    """A shift of hue, and gains on saturation and value, by table, with Ultralytics' ranges."""

    def change(self, rgb: np.ndarray) -> np.ndarray:
        import cv2

        turn, saturation, value = (2 * torch.rand(3).numpy() - 1) * HSV_GAINS
        codes = np.arange(256)
        columns = (codes + 180 * turn) % 180, codes * (1 + saturation), codes * (1 + value)
        table = np.stack(columns, -1).clip(0, 255).astype(np.uint8)[None]
        return cv2.cvtColor(cv2.LUT(cv2.cvtColor(rgb, cv2.COLOR_RGB2HSV), table), cv2.COLOR_HSV2RGB)


class Stock(_OnArrays):
    """A usual albumentations recipe for poor light."""

    def __init__(self) -> None:
        import albumentations as A

        super().__init__()
        light = A.RandomBrightnessContrast(), A.RandomGamma(), A.PlanckianJitter()
        camera = A.MotionBlur(p=0.2), A.ISONoise(p=0.2), A.ImageCompression(quality_range=(30, 90))
        self.steps = A.Compose([*light, *camera, A.ToGray(p=0.05)])

    def change(self, rgb: np.ndarray) -> np.ndarray:
        self.steps.set_random_seed(int(torch.randint(2**31, ())))
        return self.steps(image=rgb)["image"]


class Clahe(_OnArrays):
    """OpenCV's CLAHE on Lab lightness, with 8 by 8 tiles and a clip limit of 2."""

    def change(self, rgb: np.ndarray) -> np.ndarray:
        import cv2

        lab = cv2.cvtColor(rgb, cv2.COLOR_RGB2Lab)
        lightness = cv2.createCLAHE(2.0, (8, 8)).apply(cv2.extractChannel(lab, 0))
        return cv2.cvtColor(cv2.insertChannel(lightness, lab, 0), cv2.COLOR_Lab2RGB)
