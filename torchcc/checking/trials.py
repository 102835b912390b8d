"""The changes of light that a model is scored under, and the corrections that are tried."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcc.augment.camera_pass import CAMERA, relight
from torchcc.augment.white_balance import RandomWhiteBalance
from torchcc.balance.restore_light import RestoreLight
from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.choices import Method
from torchcc.transfer.layer import ColorTransfer
from torchcc.transfer.statistics import ColorStatistics

NOTHING = "nothing"

_METHODS: tuple[Method, ...] = ("monge-kantorovich", "pca")
_STRENGTHS = (0.4, 0.7, 1.0)
_SHOULDER = 0.5
_KNOWN = "torchcc.ColorStatistics().update(training_images)"


class Correction(NamedTuple):
    """``make`` takes the layer's further options. ``arguments`` are the others, as code."""

    make: Callable[..., nn.Module]
    layer: str
    arguments: tuple[str, ...] = ()

    def code(self) -> str:
        return f"torchcc.{self.layer}({', '.join(self.arguments)})"


def corrections(known: ColorStatistics | None) -> dict[str, Correction]:
    """By name. Colour transfer needs the statistics of the training images."""
    found = {"WhiteBalance()": Correction(WhiteBalance, "WhiteBalance")}
    found["RestoreLight()"] = Correction(RestoreLight, "RestoreLight")
    for method in () if known is None else _METHODS:
        for rho in _STRENGTHS:
            make = functools.partial(ColorTransfer, known, method=method, rho=rho)
            arguments = _KNOWN, f'method="{method}"', f"rho={rho}"
            found[f"ColorTransfer, {method}, rho {rho}"] = Correction(
                make, "ColorTransfer", arguments
            )
    return found


def changes() -> dict[str, Callable[[Tensor], Tensor]]:
    """By name. They draw nothing, so results are the same in every run and can be compared."""
    across = torch.linspace(0, 1, 8).expand(8, 8)
    lamp, shade = _gains(1.5, 1.1, 0.7).log(), _gains(0.07, 0.1, 0.16).log()
    return {
        "warm": _lamp(2850),
        "cool": _lamp(15000),
        "colored": _light(_gains(0.8, 0.1, 0.06)),
        "dim": _light(_gains(1 / 16, 1 / 16, 1 / 16), noise=1.5 / 255),
        "uneven": _light(lamp.lerp(shade, across).exp()),
    }


def _lamp(kelvin: float) -> Callable[[Tensor], Tensor]:
    fixed: dict[str, Any] = {"tint": 0, "exposure": 0, "sensor": 1, "lamp": 0}
    return RandomWhiteBalance(kelvin, shoulder=_SHOULDER, generator=torch.Generator(), **fixed)


def _gains(*linear: float) -> Tensor:
    return torch.tensor(linear).view(3, 1, 1).repeat(1, 8, 8)


def _light(gains: Tensor, noise: float = 0.0) -> Callable[[Tensor], Tensor]:
    given = {"shoulder": _SHOULDER, "saturation": 1.0, "noise": noise}
    camera = torch.tensor([given.get(name, 0.0) for name in CAMERA])
    return lambda image: relight(image, torch.eye(3), gains, camera, True, True)
