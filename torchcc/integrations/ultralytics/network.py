"""The layers in an Ultralytics network, and so in its checkpoint, which is the pickled network."""

from __future__ import annotations

import copy
import pydoc
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcc.core.attachment import Holder, Hook, hold, release
from torchcc.core.tensors import is_readable
from torchcc.integrations import stored
from torchcc.integrations.pair import with_padding

FILL = 114  # of its letterboxes and mosaics
NETWORK = "ultralytics.nn.tasks"

# Checkpoints hold these two texts, so they never change.
_OPENER = "torchcc.integrations.ultralytics.Prepared"
_MISSING = "This model runs behind a layer of torchcc. Install torchcc, and open it again"


class Prepared(Holder):
    """Keeps the augmentation too. In training it leaves out what the loader has done."""

    _version = 2  # which runs the layer in the first block
    is_in_loader = False
    is_provisional = False  # it is for an untrained network, which may yet be given weights

    def __init__(self, layer: nn.Module, augment: nn.Module | None) -> None:
        super().__init__(with_padding(layer, FILL))
        self._augment = (copy.deepcopy(augment),)  # no submodule: it stays on the CPU, and training

    @property
    def augment(self) -> nn.Module | None:
        return self._augment[0]

    def run(self, images: Any, **options: Any) -> Any:
        return images if self.training and self.is_in_loader else super().run(images, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "is_in_loader": False}  # a copy has no loader


def hold_pair(
    network: nn.Module, layer: nn.Module | None, augment: nn.Module | None
) -> Prepared | None:
    """Give the network these layers. With no normalization it is left with nothing of ours."""
    if layer is None:
        release(network)
        return None
    hold(network, holder := Prepared(layer, augment))
    return holder


def within_range(images: Tensor) -> Tensor:
    """Its pictures are in 0..1, but it warms up on uninitialised memory, which would be refused."""
    return images.clamp(0.0, 1.0) if is_readable(images) else images


class FirstBlock(Hook):
    """Runs the layer before the network's first block, which none of its methods can bypass."""

    def __call__(self, block: nn.Module, args: tuple[Any, ...]) -> Any:
        return self.holder.run(within_range(args[0]))

    def __reduce__(self) -> tuple[Any, ...]:
        """This is the first thing of ours in a checkpoint, and names our package only as a text.

        Were an import to fail, Ultralytics would install whatever public package has that name.
        Here ``locate`` gives None instead, and the attribute that None lacks says what to do.
        """
        return _Call(getattr, _Call(pydoc.locate, _OPENER), _MISSING), (self.holder,)


class _Call:
    """Stands for :class:`FirstBlock`, and in a pickle for the result of a call."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def __call__(self, holder: Holder) -> FirstBlock:
        return FirstBlock(holder)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def allow_safe_loading(former_names: Callable[[type], list[str]]) -> None:
    """Let ``weights_only`` open our layers, as Ultralytics' ``safe_only`` needs."""

    def locate(name: str) -> type | None:  # the real one could reach any function
        return Prepared if name == _OPENER else None

    allowed: list[Any] = [(locate, "pydoc.locate"), FirstBlock, *stored.layer_classes()]
    allowed += [(kind, name) for kind in allowed[2:] for name in former_names(kind)]
    torch.serialization.add_safe_globals(allowed)


setattr(Prepared, _MISSING, FirstBlock)
