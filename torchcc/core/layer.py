"""The base of every layer."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

from torchcc.core.padding import Padding, as_color
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import Values, as_float, is_for_onnx, is_tracing

SCOPE = "torchcc_layer"  # in the names of a traced layer's nodes

# What a class needs when it is loaded from an older release. ``torchcc.released`` fills these.
PICKLE_UPGRADES: dict[type, Callable[[Any], None]] = {}
STATE_UPGRADES: dict[type, Callable[[Any, dict[str, Any], str], None]] = {}

Domains: TypeAlias = "dict[str, tuple[float, float]]"
_INSIDE = 1e-6  # at a bound itself, a clamp passes no gradient


@functools.cache
def _learners() -> weakref.WeakSet[Layer]:
    """The layers that have a parameter. After any optimizer's step, each is put in its domain.

    So a parameter is the option itself, in its own units, and one at a bound can still come back.
    """
    layers: weakref.WeakSet[Layer] = weakref.WeakSet()

    def project(*_: Any) -> None:
        for layer in list(layers):
            for name, (low, high) in layer.domains().items():
                if (value := layer._parameters.get(name)) is not None and value.grad is not None:
                    value.data.clamp_(low + _INSIDE * max(1, low), high * (1 - _INSIDE))

    register_optimizer_step_post_hook(project)
    return layers


def _with_values(init: Callable[..., None]) -> Callable[..., None]:
    """A constructor that works on the CPU in a model that is being built on the meta device.

    Constructors check their options and compute tables, and both need values.
    """

    @functools.wraps(init)
    def construct(*arguments: Any, **options: Any) -> None:
        if is_tracing() or torch.get_default_device().type != "meta":
            return init(*arguments, **options)
        with torch.device("cpu"):
            return init(*arguments, **options)

    return construct


def _is_range(value: object) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and isinstance(value[0], float)


class Layer(nn.Module):
    """A module that knows its colour space and padding, keeps its precision and versions its state.

    A layer passes ``self.padding`` to ``map_images`` and ``measure_images``, which do the rest.
    """

    # The format of the state dict. torch stores it beside the tensors.
    _version = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = _with_values(cls.__init__)  # type: ignore[method-assign]

    def __init__(self, space: Space = "srgb", padding: Padding = None) -> None:
        super().__init__()
        self.space, self.padding = get_space(space), as_color(padding)
        self._constants: tuple[str, ...] = ()

    def domains(self) -> Domains:
        """The least and the greatest value of each option that may be a parameter."""
        return {}

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        _learners().add(self)

    def store(self, name: str, value: Values | None, *, learnable: bool = False) -> None:
        """Keep an option as an attribute that follows ``.to()`` and is in the state dict.

        A ``Parameter`` is kept as it is and trains. So is a tensor that needs a gradient, as a
        buffer, so that the gradient reaches it. Anything else is copied.
        """
        if value is None:  # torch.export miscounts the buffers of a module that has an empty one
            setattr(self, name, None)
        elif isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif isinstance(value, Tensor) and value.requires_grad and not learnable:
            self.register_buffer(name, value)
        elif learnable:
            self.register_parameter(name, nn.Parameter(as_float(value).detach().clone()))
        else:
            self.register_buffer(name, as_float(value).clone())

    def store_number(self, name: str, value: Values) -> None:
        """Like :meth:`store`, but a plain number stays one and adds nothing to the state dict."""
        if isinstance(value, (int, float)):
            setattr(self, name, float(value))
        else:
            self.store(name, value)

    def store_constant(self, name: str, value: Tensor) -> None:
        """Keep a tensor that follows ``.to()``, and that no state dict can restore.

        It is no buffer, because ``to_empty`` and Hugging Face's loading would wipe one. In place of
        the meta device it goes to the CPU.
        """
        setattr(self, name, value)
        self._constants = (*self._constants, name)

    def extra_repr(self) -> str:
        shown: dict[str, Any] = {
            name: value
            for name, value in vars(self).items()
            if not name.startswith("_")
            and name != "training"
            and (isinstance(value, (str, int, float)) or _is_range(value))
        }
        if self.padding is not None:
            shown["padding"] = tuple(round(value, 4) for value in self.padding)
        return ", ".join(f"{k}={v!r}" for k, v in {"space": self.space.name, **shown}.items())

    def _slow_forward(self, *arguments: Any, **options: Any) -> Any:
        """What torch calls while it traces. Its ONNX nodes would not say which class made them."""
        if not is_for_onnx():
            return super()._slow_forward(*arguments, **options)
        state = torch._C._get_tracing_state()
        state.push_scope(f"{type(self).__name__}::{SCOPE}")
        try:
            return super()._slow_forward(*arguments, **options)
        finally:
            state.pop_scope()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for kind, upgrade in PICKLE_UPGRADES.items():
            if isinstance(self, kind):
                upgrade(self)
        if self._parameters:
            _learners().add(self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Layer:
        # model.half() must not round colour constants: they follow its device alone.
        def keep_precision(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            if changed.dtype in (torch.float16, torch.bfloat16) and changed.dtype != tensor.dtype:
                return tensor.to(changed.device)
            return changed

        for name in self._constants:
            value = getattr(self, name)
            place = keep_precision(value)
            setattr(self, name, value.cpu() if place.is_meta else value.to(place))
        return super()._apply(keep_precision, recurse)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, metadata: dict[str, Any], *args: Any
    ) -> None:
        version = metadata.get("version", self._version)
        if version > self._version:
            raise ValueError(
                f"this state of {type(self).__name__} has format version {version}, but this "
                f"torchcc reads up to {self._version}; upgrade torchcc"
            )
        for kind, upgrade in STATE_UPGRADES.items():
            if isinstance(self, kind):
                upgrade(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, metadata, *args)
