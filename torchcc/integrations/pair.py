"""The two layers that a framework's one line takes."""

from __future__ import annotations

import copy
import enum
from typing import TypeAlias

from torch import nn

from torchcc.augment.base import RandomLayer
from torchcc.augment.random_light import RandomLight
from torchcc.balance.normalize_light import NormalizeLight
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import attach
from torchcc.core.layer import Layer
from torchcc.core.padding import Padding, as_color


class Default(enum.Enum):
    """Stands for the recommended layer, where None means no layer."""

    NORMALIZE = "NormalizeLight() unless pretrained"
    AUGMENT = "RandomLight()"

    def __repr__(self) -> str:
        return self.value


Choice: TypeAlias = "nn.Module | Default | None"

# Why a model gets a normalization or none. It would take pictures away from what weights know.
PRETRAINED, FROM_SCRATCH = "being pretrained", "being trained from scratch"
KEPT, CHOSEN = "as in its checkpoint", "as you chose"


def recommended(reason: str) -> tuple[nn.Module | None, nn.Module | None]:
    """The normalization and the augmentation. New weights must learn stronger casts from us."""
    if reason == FROM_SCRATCH:
        return NormalizeLight(), RandomLight(color=1.5)
    return None, RandomLight()


def learns(layer: nn.Module) -> bool:
    return any(True for _ in layer.parameters())


def check_pair(normalize: nn.Module | None, augment: nn.Module | None) -> None:
    """Refuse what could not be attached, and layers in each other's place."""
    for layer in (normalize, augment):
        if layer is not None:
            attach(nn.Identity(), copy.deepcopy(layer))
    if isinstance(normalize, RandomLayer):
        raise TypeError(f"{type(normalize).__name__} is an augmentation; pass it as augment=")


def recipe(reason: str, normalize: nn.Module | None, augment: nn.Module | None) -> str:
    """For the log: what a model gets, and the ``reason`` for its normalization or lack of one."""
    layer = "stays as it is" if normalize is None else f"runs behind {one_line(normalize)}"
    return f"torchcc: {reason}, the model {layer}. It trains with {one_line(augment)}"


def with_padding(layer: nn.Module, padding: Padding) -> nn.Module:
    """A copy of a layer, or of a sequence of them, that leaves fill of this colour alone."""
    layer = copy.deepcopy(layer)
    parts = [layer]
    for part in parts:
        if isinstance(part, (nn.Sequential, Adapter)):
            parts += part.children()
        elif isinstance(part, Layer):
            part.padding = as_color(padding)
    return layer


def one_line(layer: nn.Module | None) -> str:
    """A layer's class and its own options, for a log or a config."""
    if isinstance(layer, nn.Sequential):
        return " then ".join(map(one_line, layer))
    return "nothing" if layer is None else f"{type(layer).__name__}({layer.extra_repr()})"
