"""Layers in other libraries. ``albumentations`` and ``kornia`` are imported only on demand."""

from torchcc.integrations import huggingface, onnx, ultralytics

__all__ = ["huggingface", "onnx", "ultralytics"]
