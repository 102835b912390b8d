"""Scenes of coloured squares, and a detector for them whose failures are known in advance."""

import json

import numpy as np
import torch
from PIL import Image
from torchvision.ops import masks_to_boxes

import torchcc.functional as F

NAMES = ["red", "green", "blue"]
COLORS = torch.tensor([[200, 60, 60], [60, 190, 60], [60, 60, 200]])
GREEN_DUSK = (0.05, 0.2, 0.04)


def scenes(count, light=(1.0, 1.0, 1.0), seed=0):
    """uint8 images with a square of each colour on a noisy gray, and their targets."""
    random, images, targets = torch.Generator().manual_seed(seed), [], []
    for _ in range(count):
        image, boxes = 110 + 40 * torch.rand(3, 40, 60, generator=random), []
        for place, color in enumerate(COLORS):
            left, top = 20 * place + 3, int(torch.randint(2, 26, (), generator=random))
            image[:, top : top + 12, left : left + 12] = color.view(3, 1, 1)
            boxes.append([left, top, left + 12, top + 12])
        lit = F.apply_matrix(image.round().byte(), torch.tensor(light).diag())
        images.append(lit)
        targets.append({"boxes": torch.tensor(boxes).float(), "labels": torch.arange(3)})
    return images, targets


def detector(images):
    """It finds a square only where the colour is within 25 codes of the one that it knows."""
    found = []
    for image in images:
        masks = (255 * image - COLORS[..., None, None]).abs().amax(1) < 25
        labels = masks.flatten(1).any(1).nonzero()[:, 0]
        scores = torch.full((len(labels),), 0.9)
        found.append({"boxes": masks_to_boxes(masks[labels]), "labels": labels, "scores": scores})
    return found


def write_images(folder, images):
    folder.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images):
        Image.fromarray(image.movedim(0, -1).numpy()).save(folder / f"{index}.png")
    return folder


def write_coco(path, targets, names=NAMES, first=0):
    content = {"categories": [{"id": first + i, "name": name} for i, name in enumerate(names)]}
    size = {"width": 60, "height": 40}
    content["images"] = [{"id": i, "file_name": f"{i}.png", **size} for i in range(len(targets))]
    content["annotations"] = [
        {"image_id": index, "category_id": first + label, "bbox": [*box[:2], 12, 12]}
        for index, target in enumerate(targets)
        for label, box in enumerate(target["boxes"].tolist())
    ]
    path.write_text(json.dumps(content))
    return path


def write_yolo(folder, targets):
    folder.mkdir(parents=True)
    for index, target in enumerate(targets):
        corners = target["boxes"].view(-1, 2, 2).numpy() / (60, 40)
        rows = np.c_[target["labels"], corners.mean(1), corners[:, 1] - corners[:, 0]]
        np.savetxt(folder / f"{index}.txt", rows, "%g")
    return folder
