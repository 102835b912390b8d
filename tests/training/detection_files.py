"""Small data sets on disk, with known boxes."""

import json

import torch
from PIL import Image

COLORS = {"red": (200, 30, 30), "blue": (30, 30, 200)}


def scenes(count):
    """Pictures of 64 by 48, each with one square: its name and its box in pixels."""
    random = torch.Generator().manual_seed(0)
    for index in range(count):
        name = list(COLORS)[index % 2]
        left, top = torch.randint(2, 28, (2,), generator=random).tolist()
        box = (left, top, left + 18, top + 18)
        picture = Image.new("RGB", (64, 48), (120, 120, 120))
        picture.paste(COLORS[name], box)
        yield picture, name, box


def write_yolo(root, count=4, images="train/images", labels="train/labels"):
    for folder in (images, labels):
        (root / folder).mkdir(parents=True)
    (root / "data.yaml").write_text(f"names: {list(COLORS)}")
    for index, (picture, name, (left, top, _, _)) in enumerate(scenes(count)):
        picture.save(root / images / f"{index}.png")
        line = f"{list(COLORS).index(name)} {(left + 9) / 64} {(top + 9) / 48} {18 / 64} {18 / 48}"
        (root / labels / f"{index}.txt").write_text(line)
    return root / "train"


def write_coco(root, count=4, images="train", annotations="train/_annotations.coco.json"):
    path = root / annotations
    for folder in (root / images, path.parent):
        folder.mkdir(parents=True, exist_ok=True)
    ids = {"red": 7, "blue": 0}
    content = {"categories": [{"id": i, "name": name} for name, i in ids.items()]}
    content |= {"images": [], "annotations": []}
    for index, (picture, name, box) in enumerate(scenes(count)):
        picture.save(root / images / f"{index}.png")
        entry = {"id": 10 - index, "file_name": f"{index}.png", "width": 64, "height": 48}
        content["images"].append(entry)
        annotation = {"image_id": 10 - index, "category_id": ids[name], "bbox": [*box[:2], 18, 18]}
        content["annotations"].append(annotation)
    path.write_text(json.dumps(content))
    return path
