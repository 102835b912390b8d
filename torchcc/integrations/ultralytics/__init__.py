"""Layers in Ultralytics' models. That package, which is under the AGPL, is never imported here."""

from __future__ import annotations

import copy
import inspect
import re
import sys
import weakref
from collections.abc import Iterator
from typing import Any, TypeVar

from torch import Tensor, nn

from torchcc.augment.site import SAMPLE
from torchcc.core.attachment import FRAMEWORKS, Framework, Holder, hold, holder_of
from torchcc.core.packages import comes_from
from torchcc.integrations import pair
from torchcc.integrations.pair import Choice, Default, check_pair
from torchcc.integrations.ultralytics.network import (
    NETWORK,
    FirstBlock,
    Prepared,
    hold_pair,
    within_range,
)
from torchcc.integrations.ultralytics.training import SetUp
from torchcc.io.sources import open_sample

__all__ = ["prepare"]

Wrapper = TypeVar("Wrapper")

_OLDEST = (8, 4, 140)  # the first to pass callbacks on to each GPU's process
_WRAPPER, _TRAINER, _EXPORTER = (
    f"ultralytics.engine.{x}" for x in ("model", "trainer", "exporter")
)
_BEFORE_TRAINING, _BEFORE_EPOCH = "on_pretrain_routine_end", "on_train_epoch_start"
_PREPARED: weakref.WeakSet[nn.Module] = weakref.WeakSet()
_FIX = (
    "To train, use torchcc.integrations.ultralytics.prepare(yolo, layer), or a trainer whose "
    "get_model attaches it"
)


def prepare(
    yolo: Wrapper,
    normalize: Choice = Default.NORMALIZE,
    *,
    augment: Choice = Default.AUGMENT,
    site: Any = None,
) -> Wrapper:
    """Make a ``YOLO`` train with ``augment``, in place of its HSV gains. It returns ``yolo``.

    A pretrained model stays as it is, and its checkpoints hold nothing of torchcc; to resume one,
    call this again. A model from scratch also runs behind ``NormalizeLight()`` ever after, and its
    checkpoints bring both layers back. Layers see each training picture before the mosaic.

    Args:
        yolo: A model from a ``.pt`` or ``.yaml`` file. One that has layers keeps them by default.
        normalize: Any layer, of which the model gets a copy, or None.
        augment: Any random layer, or None.
        site: Unlabelled pictures from where the model will run. The augmentation is then
            :meth:`RandomLight.fit` of those and the training pictures.
    """
    model: Any = yolo
    if not (comes_from(model, _WRAPPER) and isinstance(model.model, nn.Module)):
        raise TypeError(f"expected a YOLO from a .pt or .yaml file; got {type(yolo).__name__}")
    version = sys.modules["ultralytics"].__version__
    if tuple(map(int, re.findall(r"\d+", version)[:3])) < _OLDEST:
        raise ValueError(
            f"Ultralytics {version} would lose the layers on several GPUs; install "
            f"{'.'.join(map(str, _OLDEST))} or newer"
        )
    if site is not None and not isinstance(augment, Default):
        raise ValueError("site= chooses the augmentation; give either that or augment=")
    check_pair(*(None if isinstance(x, Default) else x for x in (normalize, augment)))
    site = None if site is None else open_sample("pictures of the site", site, SAMPLE)
    set_up = SetUp(copy.deepcopy(normalize), copy.deepcopy(augment), site)
    reason, layer, augment = set_up.choose(model.model)
    holder = hold_pair(model.model, layer, augment)
    if holder is not None:
        holder.is_provisional = reason == pair.FROM_SCRATCH
        if pair.learns(holder) and not model.ckpt:
            # The trainer's network then takes the layer with the weights, before any optimizer.
            model.ckpt = {"model": model.model}
    model.predictor = None
    _remove_callbacks(model)
    _add_callbacks(model, set_up)
    _PREPARED.add(model)
    return yolo


class _Ultralytics(Framework):
    def before_attaching(self, model: nn.Module) -> None:
        if comes_from(model, _WRAPPER):
            raise TypeError(
                f"{type(model).__name__} only wraps a network, and would never run the layer. To "
                f"predict, validate or export, attach to its .model. {_FIX}"
            )
        wrappers = _wrappers(model)
        if any(wrapper.predictor is not None for wrapper in wrappers):
            raise ValueError(
                "this model has predicted already, and its predictor keeps a copy that would never "
                "run the layer; set yolo.predictor = None first"
            )
        for wrapper in wrappers:
            wrapper.add_callback(_BEFORE_TRAINING, _check_trainer)

    def after_detaching(self, model: nn.Module) -> bool:
        removed = [_remove_callbacks(wrapper) for wrapper in _wrappers(model)]
        return any(removed)

    def hook(self, model: nn.Module, holder: Holder) -> bool:
        if is_ours := comes_from(model, NETWORK):
            model.get_submodule("model.0").register_forward_pre_hook(FirstBlock(holder))
        return is_ours

    def before_running(self, model: nn.Module, images: Tensor) -> Tensor:
        """A checkpoint of version 1 runs its layer before the whole network."""
        return within_range(images) if comes_from(model, NETWORK) else images

    def on_copying(self) -> None:
        """Refuse an export that would spoil the layer. Each one begins with a copy."""
        for options in (x.args for _, x in _callers() if comes_from(x, _EXPORTER)):
            if options.format == "ncnn":
                raise ValueError(
                    "NCNN lacks operations that this model's torchcc layer needs, and could not "
                    "load the result. Export to ONNX or OpenVINO"
                )
            if options.quantize in (8, "w8a16"):
                raise ValueError(
                    "this export would quantize the model's torchcc layer too, which spoils its "
                    'pictures. Export with format="onnx" alone, then give onnxruntime\'s '
                    "quantize_static nodes_to_exclude=torchcc.integrations.onnx.layer_nodes(file)"
                )

    def on_reading_state(self, holder: Holder) -> None:
        """Give the layer to a network that is taking these weights, and to its trainer.

        That is how Ultralytics resumes and fine-tunes, and it offers a checkpoint no other hook.
        """
        if NETWORK not in sys.modules:
            return
        callers = list(_callers())
        takers = [x for name, x in callers if name == "load" and comes_from(x, NETWORK)]
        if not takers or holder_of(takers[0]) is not None:
            return
        hold(takers[0], copy.deepcopy(holder).requires_grad_())
        trainer = next((x for _, x in callers if comes_from(x, _TRAINER)), None)
        if trainer is None or not isinstance(holder, Prepared):
            return
        if not any(isinstance(x, SetUp) for x in trainer.callbacks[_BEFORE_TRAINING]):
            _add_callbacks(trainer, SetUp())


def _callers() -> Iterator[tuple[str, Any]]:
    """The name and the object of each of Ultralytics' methods that is running, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("ultralytics."):
            yield frame.f_code.co_name, frame.f_locals.get("self")
        frame = frame.f_back


def _add_callbacks(owner: Any, set_up: SetUp) -> None:
    for event in (_BEFORE_TRAINING, _BEFORE_EPOCH):
        owner.callbacks[event].insert(0, set_up)


def _remove_callbacks(wrapper: Any) -> bool:
    """Whether it was prepared."""
    was_prepared = any(isinstance(x, SetUp) for x in wrapper.callbacks[_BEFORE_TRAINING])
    for event in (_BEFORE_TRAINING, _BEFORE_EPOCH):
        calls = wrapper.callbacks[event]
        calls[:] = [x for x in calls if x is not _check_trainer and not isinstance(x, SetUp)]
    return was_prepared


def _check_trainer(trainer: Any) -> None:
    if not any(isinstance(module, Holder) for module in trainer.model.modules()):
        raise ValueError(f"train() has built a new model, without the layer. {_FIX}")


def _wrappers(model: nn.Module) -> list[Any]:
    """Each ``YOLO`` whose ``.model`` this is, among those that we prepared or the caller names.

    A network does not point back to its wrapper.
    """
    if not comes_from(model, NETWORK):
        return []
    frame: Any = inspect.currentframe()
    while frame.f_globals.get("__name__", "").startswith("torchcc."):
        frame = frame.f_back
    own = getattr(frame.f_locals.get("self"), "__dict__", {})
    named = [*_PREPARED, *frame.f_locals.values(), *frame.f_globals.values(), *own.values()]
    return list({x for x in named if comes_from(x, _WRAPPER) and x.model is model})


FRAMEWORKS.append(_Ultralytics())
