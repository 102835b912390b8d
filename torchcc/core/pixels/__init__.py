"""Passes over whole images."""

from torchcc.core.pixels.affine import PixelMap, apply_matrix, apply_pixel_map, convert
from torchcc.core.pixels.passes import (
    bands,
    broadcast_image,
    clip_to_range,
    in_bands,
    map_linear,
    mix,
)

__all__ = [
    "PixelMap",
    "apply_matrix",
    "apply_pixel_map",
    "bands",
    "broadcast_image",
    "clip_to_range",
    "convert",
    "in_bands",
    "map_linear",
    "mix",
]
