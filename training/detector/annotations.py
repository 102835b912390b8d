"""Where released programs import the readers from."""

from torchcc.io.objects import read_annotations, read_coco, read_yolo

__all__ = ["read_annotations", "read_coco", "read_yolo"]
