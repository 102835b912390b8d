"""What a layer needs when its pickle or its state dict comes from an older release."""

from __future__ import annotations

from collections import namedtuple
from typing import Any, cast

import torch
from torch import Tensor

from torchcc.augment import random_light
from torchcc.augment.light_draws import SINGLES
from torchcc.augment.random_light import RandomLight
from torchcc.augment.white_balance import RandomWhiteBalance
from torchcc.balance.adaptations import make_adaptation
from torchcc.balance.video import VideoWhiteBalance
from torchcc.balance.white_balance import WhiteBalance
from torchcc.chart.correction import ColorCorrection
from torchcc.core.layer import PICKLE_UPGRADES, STATE_UPGRADES, Layer
from torchcc.estimators.learned.estimator import Learned
from torchcc.estimators.learned.photo import Photo
from torchcc.estimators.method import Method
from torchcc.spectral.reflectance import WienerReflectance
from torchcc.transfer.layer import ColorTransfer

State = dict[str, Any]

# Attributes that a class gained later, with the values that keep an older pickle's results.
LATER_ATTRIBUTES: dict[type, State] = {
    Layer: {"padding": None, "_constants": ()},
    WhiteBalance: {"_adaptation_named": True},
    ColorTransfer: {"variant": "default", "_has_own_angle": False},
    ColorCorrection: {"gamma": None},
    RandomLight: {"site": None},
    VideoWhiteBalance: {"deflicker": False},
}

# The tuples in which the first release's estimators held their options.
GraynessOptions = namedtuple("GraynessOptions", "share window contrast relative brightness")
LineOptions = namedtuple("LineOptions", "difference min_area line_ratio robust planes")
PickOptions = namedtuple(
    "PickOptions", "difference brightness area locus_tolerance spread_tolerance"
)


def install() -> None:
    """Have every layer that is loaded from now on upgraded."""
    PICKLE_UPGRADES.update(
        {Layer: _any_layer, Method: _method, WhiteBalance: _balance, RandomWhiteBalance: _lamps}
    )
    PICKLE_UPGRADES.update({RandomLight: _random_light, ColorTransfer: _transfer})
    STATE_UPGRADES.update(
        {WhiteBalance: _balance_state, Photo: _photo_state, WienerReflectance: _wiener_state}
    )


def _any_layer(layer: Layer) -> None:
    for kind, attributes in LATER_ATTRIBUTES.items():
        if isinstance(layer, kind):
            _fill_in(layer, attributes)
    for name in layer._non_persistent_buffers_set & {"table", "weights"}:  # they were buffers
        layer._non_persistent_buffers_set.remove(name)
        layer.store_constant(name, cast(Tensor, layer._buffers.pop(name)))


def _fill_in(layer: Layer, attributes: State) -> None:
    for name, value in attributes.items():
        if not hasattr(layer, name):
            setattr(layer, name, value)


def _method(method: Method) -> None:
    packed = vars(method).pop("options", None)
    _fill_in(method, method._defaults | ({} if packed is None else packed._asdict()))


def _balance(layer: WhiteBalance) -> None:
    if layer.model is None:  # only the linear model had a module
        layer.model = make_adaptation(layer.adaptation, layer.space)


def _lamps(layer: RandomWhiteBalance) -> None:
    missing = (0.0,) * (9 - len(layer._spans))  # one from before ``lamp`` draws 0 for it
    layer._starts, layer._spans = layer._starts + missing, layer._spans + missing


def _random_light(layer: RandomLight) -> None:
    """One from before ``fit`` keeps its own ranges and shares, and draws 0 for all that is new."""
    singles = vars(layer).pop("_singles", SINGLES)
    if added := (0.0,) * (len(SINGLES) - len(singles)):
        spans = list(layer._spans)
        spans[-len(singles)] *= random_light._COLORED / 0.22
        layer._starts, layer._spans = layer._starts + added, (*spans, *added)


def _transfer(layer: ColorTransfer) -> None:
    """A learnable angle was in degrees."""
    if {"rho", "theta"} <= layer._parameters.keys() and not layer._has_own_angle:
        degrees = cast(Tensor, layer._parameters.pop("theta"))
        layer.radians = torch.nn.Parameter(degrees.detach().deg2rad(), degrees.requires_grad)


def _balance_state(layer: WhiteBalance, state: State, prefix: str) -> None:
    """Weights that were fitted for "learned" go on with the adaptation that they were used with."""
    if not layer._adaptation_named and Learned.fits(state.get(prefix + "estimator.weights")):
        layer.adaptation, layer.model = "diagonal", make_adaptation("diagonal", layer.space)


def _photo_state(module: Any, state: State, prefix: str) -> None:
    """The default estimator was "learned", whose fitted weights must load into a default layer.

    A module cannot replace itself in its parent, so it becomes that estimator in place.
    """
    if Learned.fits(weights := state.get(prefix + "weights")):
        module.__class__, module.prior = Learned, "balanced"
        module.weights = torch.empty_like(cast(Tensor, weights)).to(module.weights)
        module._plan(weights)


def _wiener_state(layer: WienerReflectance, state: State, prefix: str) -> None:
    if layer._is_learned():  # one that was built under no_grad stored its matrix
        state.pop(f"{prefix}assumed", None)
