"""Running a layer in front of a model without wrapping the model."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from torchcc.core.layer import Layer
from torchcc.core.tensors import is_readable

Model = TypeVar("Model", bound=nn.Module)

_NAME = "torchcc"
# A state dict's key for a layer that the weights cannot do without. A plain model reports it as
# unexpected, so it says the fix.
_NEEDED = "TRAINED_BEHIND_NormalizeLight__attach_it_with_torchcc_attach_before_loading"
_HOOKS = ("pre_hooks", "pre_hooks_with_kwargs", "hooks", "hooks_always_called")
_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)


class Framework:
    """A library that copies and rebuilds its models, and so has a say in their layers."""

    def before_attaching(self, model: nn.Module) -> None:
        """Refuse a model that would never run the layer."""

    def after_detaching(self, model: nn.Module) -> bool:
        """Undo whatever was done for layers, and say whether any were kept outside the model."""
        return False

    def hook(self, model: nn.Module, holder: Holder) -> bool:
        """Make the model run the layer in a way of its own, with a :class:`Hook`, if it has one."""
        return False

    def before_running(self, model: nn.Module, images: Tensor) -> Tensor:
        """What the layer gets, in place of these ordinary images on the CPU."""
        return images

    def on_reading_state(self, holder: Holder) -> None:
        """The model's state dict is being made."""

    def on_copying(self) -> None:
        """A model with a layer is being copied or pickled."""


FRAMEWORKS: list[Framework] = []  # torchcc.integrations adds to it


class Holder(nn.Module):
    """Keeps the layer among the model's submodules, so that it moves, trains and saves with it."""

    _was_emptied = False

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, features: Tensor) -> Tensor:
        return features  # for a model that runs all of its children in turn

    def run(self, images: Any, **options: Any) -> Any:
        """What the model gets in place of its first argument."""
        return _call(self.layer, images, options)

    @property
    def _is_needed(self) -> bool:
        return any(getattr(module, "is_trained_behind", False) for module in self.layer.modules())

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        for framework in FRAMEWORKS:
            framework.on_reading_state(self)
        super()._save_to_state_dict(destination, prefix, *args)
        if self._is_needed:
            destination[prefix + _NEEDED] = torch.ones((), dtype=torch.uint8, device="cpu")

    def __getstate__(self) -> dict[str, Any]:
        for framework in FRAMEWORKS:
            framework.on_copying()
        return super().__getstate__()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Holder:
        if self.layer.state_dict():
            # A change that carries values over carries their gradient too; to_empty does neither.
            with torch.inference_mode(False), torch.enable_grad():
                probe = fn(torch.zeros((), device="cpu", requires_grad=True))
            self._was_emptied = self._was_emptied or probe.is_meta or not probe.requires_grad
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        # A checkpoint from before the layer was attached still loads with strict=True, unless the
        # layer has lost its own values to the meta device or to_empty.
        if self._is_needed:
            state_dict.pop(prefix + _NEEDED, None)
        if any(key.startswith(f"{prefix}layer.") for key in state_dict):
            self._was_emptied = False
        elif not self._was_emptied:
            state_dict.update(self.layer.state_dict(prefix=f"{prefix}layer."))
        super()._load_from_state_dict(state_dict, prefix, *args)


class Hook:
    """A hook anywhere in a model that serves this holder, and goes when it does."""

    def __init__(self, holder: Holder) -> None:
        self.holder = holder


class _Guard(Hook):
    """Stops the model's ``stem``, which reads the images, unless the model itself was called.

    It cannot run the layer there instead, as the model may change its images on the way.
    """

    def __init__(self, holder: Holder, stem: str) -> None:
        super().__init__(holder)
        self.stem = stem
        self.calls: list[None] = []  # of the model, under way. Threads may share a list

    def __call__(self, stem: nn.Module, args: tuple[Any, ...]) -> None:
        # Activation checkpointing runs the stem again in the backward pass.
        if not self.calls and torch._C._current_graph_task_id() < 0:
            raise ValueError(
                "this model was trained behind NormalizeLight, which runs only when the model "
                "itself is called, and not for its forward, its other methods or a part of it. "
                "Call model(images). Or, if the model passes its images on unchanged, first move "
                f"the layer: torchcc.attach(model.get_submodule({self.stem!r}), "
                "torchcc.detach(model))"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "calls": []}


class _Counter(Hook):
    """Tells the guard that a call of the model begins, or that it ``ends``."""

    def __init__(self, guard: _Guard, ends: bool) -> None:
        super().__init__(guard.holder)
        self.guard, self.ends = guard, ends

    def __call__(self, *_: Any) -> None:
        if not self.ends:
            self.guard.calls.append(None)
        elif self.guard.calls:
            self.guard.calls.pop()


def attach(model: Model, layer: nn.Module) -> Model:
    """Make ``layer`` run on the first argument of ``model``, in place, and return the model.

    The model keeps its class, attributes and checkpoint keys; the layer's own state, if it has
    any, is added under ``torchcc.layer``. ``NormalizeLight`` adds a key too, so that the weights do
    not load strictly into a model without it. The layer follows ``.to()``, ``.train()`` and
    ``.eval()``, and its parameters are the model's. Attach before making the optimizer and before
    wrapping in ``DistributedDataParallel``. For several layers, attach an ``nn.Sequential``.

    The layer sees what the caller passes. torchvision detectors normalise inside, after the layer;
    where images come normalised, attach an :class:`Adapter`. It runs when the model is called, and
    not for ``model.forward``, other methods or parts of the model. With ``NormalizeLight`` those
    raise an error; to use them, attach to the module that first reads the images.

    An option of the layer's call that the model does not name, as in ``model(images,
    regions=boxes)``, goes to the layer.

    Example:
        >>> import torch, torchcc
        >>> model = attach(nn.Conv2d(3, 8, 3), torchcc.WhiteBalance("gray-world"))
        >>> model(torch.rand(2, 3, 16, 16)).shape, list(model.state_dict())
        (torch.Size([2, 8, 14, 14]), ['weight', 'bias'])
    """
    for name, module in (("model", model), ("layer", layer)):
        if not isinstance(module, nn.Module):
            raise TypeError(f"{name} must be an nn.Module; got {type(module).__name__}")
    if any(getattr(module, "returns_state", False) for module in layer.modules()):
        raise TypeError(
            "VideoWhiteBalance returns its state beside the frames, so it cannot be attached. Call "
            "it before the model, or attach WhiteBalance().freeze(frames) for a fixed camera"
        )
    if holder_of(model) is not None:
        raise ValueError(
            "this model already has a layer attached; call torchcc.detach(model) first, or "
            "attach one nn.Sequential of all the layers"
        )
    for framework in FRAMEWORKS:
        framework.before_attaching(model)
    return hold(model, Holder(layer))


def hold(model: Model, holder: Holder) -> Model:
    """:func:`attach` with no checks. It replaces any holder that the model has."""
    tensor = next(itertools.chain(model.parameters(), model.buffers()), None)
    if tensor is not None and not tensor.is_meta:  # there the layer would lose its values
        holder.layer.to(tensor.device)
    release(model)
    _host(model).add_module(_NAME, holder.train(model.training))
    if not any(framework.hook(model, holder) for framework in FRAMEWORKS):
        if holder._is_needed:
            _guard(model, holder)
        model.register_forward_pre_hook(_run_layer, with_kwargs=True, prepend=True)
    return model


def _guard(model: nn.Module, holder: Holder) -> None:
    ours = set(holder.modules())
    parts = {name: x for name, x in model.named_modules() if x._parameters and x not in ours}
    stems = [name for name, part in parts.items() if getattr(part, "in_channels", None) == 3]
    if stem := next(iter(stems or parts), ""):  # the model itself has no name
        guard = _Guard(holder, stem)
        parts[stem].register_forward_pre_hook(guard)
        model.register_forward_pre_hook(_Counter(guard, False), prepend=True)
        model.register_forward_hook(_Counter(guard, True), always_call=True)


def holder_of(model: nn.Module) -> Holder | None:
    """What keeps the model's layer, if it has one."""
    return cast("Holder | None", _host(model)._modules.get(_NAME))


def detach(model: nn.Module) -> nn.Module:
    """Undo :func:`attach`, in place, and return the layer.

    Example:
        >>> detach(attach(nn.Conv2d(3, 8, 3), nn.Identity()))
        Identity()
    """
    holder = release(model)
    outside = [framework.after_detaching(model) for framework in FRAMEWORKS]
    if holder is None and not any(outside):
        raise ValueError("this model has no layer attached; pass the one that attach returned")
    return nn.Identity() if holder is None else holder.layer


def release(model: nn.Module) -> Holder | None:
    """Undo :func:`hold`, and return the holder, if the model has one."""
    holder = holder_of(model)
    if holder is None:
        return None
    for part in model.modules():
        for key, hook in [*part._forward_pre_hooks.items(), *part._forward_hooks.items()]:
            runs_it = hook is _run_layer and holder_of(part) is holder
            if runs_it or (isinstance(hook, Hook) and hook.holder is holder):
                for kind in _HOOKS:
                    getattr(part, f"_forward_{kind}").pop(key, None)
    return cast("Holder", _host(model)._modules.pop(_NAME))


def _host(model: nn.Module) -> nn.Module:
    """The model, or its first module that is no container: one more child would shift indices."""
    while isinstance(model, _CONTAINERS):
        first = next(iter(model._modules.values()), None)
        if first is None or isinstance(first, Holder):
            break
        model = first
    return model


def _run_layer(
    model: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    # Looked up on each call, so that copies and replicas of the model use their own layer.
    holder = getattr(_host(model), _NAME)
    name = None if args else next(iter(inspect.signature(model.forward).parameters), None)
    if not args and name not in kwargs:
        raise TypeError("a model with a layer attached needs its images as the first argument")
    images = args[0] if name is None else kwargs[name]
    if isinstance(images, Tensor) and is_readable(images):
        for framework in FRAMEWORKS:
            images = framework.before_running(model, images)
    options = _for_layer(model, holder.layer, kwargs)
    images = holder.run(images, **options)
    kwargs = {key: value for key, value in kwargs.items() if key not in options}
    return ((images, *args[1:]), kwargs) if name is None else (args, {**kwargs, name: images})


def _for_layer(model: nn.Module, layer: nn.Module, options: dict[str, Any]) -> dict[str, Any]:
    """Those that the layer takes and the model does not name."""
    if not (taken := _taken(layer, options)):
        return taken
    named = inspect.signature(model.forward).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in named.values()):
        taken.pop("mask", None)  # many models pass one on without naming it
    return {key: value for key, value in taken.items() if key not in named}


def _taken(layer: nn.Module, options: dict[str, Any]) -> dict[str, Any]:
    if not options:
        return {}
    parts = [type(part).forward for part in layer.modules() if isinstance(part, Layer)]
    names = {name for forward in parts for name in forward.__kwdefaults__ or ()}
    return {key: value for key, value in options.items() if key in names}


def _call(layer: nn.Module, images: Any, options: dict[str, Any]) -> Any:
    if not (options and isinstance(layer, nn.Sequential)):
        return layer(images, **options)
    for part in layer:
        images = _call(part, images, _taken(part, options))
    return images
