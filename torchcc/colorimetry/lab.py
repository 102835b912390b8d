"""CIELAB."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry.chromaticity import to_xyz
from torchcc.core.checks import check_shape
from torchcc.core.encoding import stored_colors, to_linear
from torchcc.core.spaces import D65, Space, get_space
from torchcc.core.tensors import Values, as_float, constant

_KNEE = 6 / 29


def to_lab(colors: Values, *, space: Space = "srgb", white: Values | None = None) -> Tensor:
    """CIELAB ``(..., 3)`` of colours ``(..., 3)``, against the XYZ ``white`` (D65 by default).

    kornia's conversion takes only sRGB images, and only D65.

    Example:
        >>> to_lab([1.0, 0.0, 0.0]).round(decimals=1)
        tensor([53.2000, 80.1000, 67.2000])
    """
    space, stored = get_space(space), stored_colors(colors)
    check_shape("colors", stored, 3)
    xyz = to_xyz(to_linear(stored, space), space, "CIELAB")
    return lab_of_ratios(xyz / (constant(D65, xyz) if white is None else as_float(white, xyz)), -1)


def lab_of_ratios(ratios: Tensor, dim: int) -> Tensor:
    """CIELAB of X, Y and Z over those of white, which lie along ``dim``."""
    root = ratios.clamp(min=_KNEE**3) ** (1 / 3)
    x, y, z = torch.where(ratios > _KNEE**3, root, ratios / (3 * _KNEE**2) + 4 / 29).unbind(dim)
    return torch.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], dim)
