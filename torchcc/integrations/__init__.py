"""Layers in other libraries. ``albumentations`` and ``kornia`` are imported only on demand."""

from torchcc.integrations import huggingface, ultralytics

__all__ = ["huggingface", "ultralytics"]
