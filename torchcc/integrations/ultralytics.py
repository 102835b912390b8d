"""Layers in Ultralytics' models. That package, which is under the AGPL, is never imported here.

Ultralytics builds a new network for each training, in each process, and copies weights into it. So
the layers travel in the network's checkpoint and in the trainer's callbacks, which both reach every
process, and are put in place when training starts.
"""

from __future__ import annotations

import copy
import gc
import inspect
import logging
import sys
from collections.abc import Iterator
from typing import Any, TypeVar

from torch import Tensor, nn

from torchcc.augment.light import RandomLight
from torchcc.balance.normalize_light import NormalizeLight
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import FRAMEWORKS, Framework, Holder, hold, holder_of
from torchcc.core.packages import comes_from
from torchcc.integrations.pair import Choice, Default, check_pair, one_line, with_padding

__all__ = ["prepare"]

Wrapper = TypeVar("Wrapper")

FILL = 114  # of its letterboxes and mosaics

_WRAPPER, _NETWORK = "ultralytics.engine.model", "ultralytics.nn.tasks"
_TRAINER = "ultralytics.engine.trainer"
_BEFORE_TRAINING, _BEFORE_EPOCH = "on_pretrain_routine_end", "on_train_epoch_start"
_HSV = {"hsv_h": "hgain", "hsv_s": "sgain", "hsv_v": "vgain"}  # its options, and its step's names
_FIX = (
    "To train, use torchcc.integrations.ultralytics.prepare(yolo, layer), or a trainer whose "
    "get_model attaches it"
)


def prepare(
    yolo: Wrapper, normalize: Choice = Default.NORMALIZE, *, augment: Choice = Default.AUGMENT
) -> Wrapper:
    """Make a ``YOLO`` train with ``augment``, and run behind ``normalize`` ever after.

    Both see each training picture before the mosaic. They are saved in the checkpoint, so
    validation, prediction, export, resuming and further training need no second call. The
    augmentation takes the place of the default HSV gains. It returns ``yolo``.

    Args:
        yolo: A model from a ``.pt`` or ``.yaml`` file. One that has layers keeps them by default.
        normalize: Any layer, of which the model gets a copy, or None.
        augment: Any random layer, or None.
    """
    model: Any = yolo
    if not (comes_from(model, _WRAPPER) and isinstance(model.model, nn.Module)):
        raise TypeError(f"expected a YOLO from a .pt or .yaml file; got {type(yolo).__name__}")
    own = holder_of(model.model)
    if isinstance(normalize, Default):
        normalize = NormalizeLight() if own is None else own.layer
    if isinstance(augment, Default):
        augment = own.augment if isinstance(own, Prepared) else RandomLight()
    check_pair(normalize, augment)
    holder = Prepared(nn.Identity() if normalize is None else normalize, augment)
    hold(model.model, holder)
    model.predictor = None
    _remove_callbacks(model)
    _add_callbacks(model, holder)
    if augment is not None:
        model.overrides.update(dict.fromkeys(_HSV, 0.0))
    if holder.learns and not model.ckpt:
        # The trainer's network then takes the layer with the weights, before there is an optimizer.
        model.ckpt = {"model": model.model}
    return yolo


class Prepared(Holder):
    """Keeps the augmentation too. In training it leaves out what the loader has done."""

    _version = 1

    def __init__(self, layer: nn.Module, augment: nn.Module | None) -> None:
        super().__init__(with_padding(layer, FILL))
        self._augment = (copy.deepcopy(augment),)  # no submodule: it stays on the CPU, and training
        self.in_training: tuple[nn.Module, ...] | None = None

    @property
    def augment(self) -> nn.Module | None:
        return self._augment[0]

    @property
    def learns(self) -> bool:
        return any(True for _ in self.layer.parameters())

    def run(self, images: Any) -> Any:
        if not self.training or self.in_training is None:
            return self.layer(images)
        for layer in self.in_training:
            images = layer(images)
        return images

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "in_training": None}  # a copy has no loader


class _SetUp:
    """The trainer's callback. It runs in each epoch, as a lack of memory makes a new loader."""

    def __init__(self, holder: Prepared) -> None:
        self.holder = holder

    def __call__(self, trainer: Any) -> None:
        network, loader = _network(trainer.model), trainer.train_loader
        if isinstance(vars(loader.dataset).get("get_image_and_label"), _Pictures):
            return
        if self.holder.learns and not isinstance(holder_of(network), Prepared):
            raise ValueError(
                "a layer that learns cannot be trained with pretrained=; leave that out"
            )
        for one in () if self.holder.learns else (network, _network(trainer.ema.ema)):
            hold(one, copy.deepcopy(self.holder))
        holder, augment = holder_of(network), copy.deepcopy(self.holder.augment)
        assert isinstance(holder, Prepared)
        steps = [] if augment is None else [augment.train()]
        if not hasattr(loader.dataset, "get_image_and_label"):  # a classifier's, with no mosaic
            holder.in_training = *(step.to(trainer.device) for step in steps), holder.layer
            return
        holder.in_training = (holder.layer,) if holder.learns else ()
        steps += [] if holder.learns else [with_padding(holder.layer, None).cpu()]
        for option in () if augment is None else _HSV:
            if (
                getattr(trainer.args, option)
                == sys.modules["ultralytics.utils"].DEFAULT_CFG_DICT[option]
            ):
                setattr(trainer.args, option, 0.0)
        gains = {name: getattr(trainer.args, option) for option, name in _HSV.items()}
        loader.dataset.get_image_and_label = _Pictures(loader.dataset, steps, gains)
        loader.reset()
        logging.getLogger("ultralytics").info(
            "torchcc: each picture gets %s, then %s", one_line(augment), one_line(holder.layer)
        )


class _Pictures:
    """A data set's way to load one picture, followed by any HSV gains and then the layers."""

    def __init__(self, dataset: Any, layers: list[nn.Module], gains: dict[str, float]) -> None:
        self.dataset, self.gains = dataset, gains
        self.layers = Adapter(nn.Sequential(*layers), order="bgr")

    def __call__(self, index: int) -> dict[str, Any]:
        label = type(self.dataset).get_image_and_label(self.dataset, index)
        # Its own step would come after the normalization. It is made anew when the mosaic closes.
        for step in self.dataset.transforms.transforms:
            if hasattr(step, "hgain"):
                if any(self.gains.values()):
                    label = type(step)(**self.gains)({**label, "img": label["img"].copy()})
                vars(step).update(dict.fromkeys(self.gains, 0.0))
        return {**label, "img": self.layers(label["img"])}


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

    def after_detaching(self, model: nn.Module) -> None:
        for wrapper in _wrappers(model):
            _remove_callbacks(wrapper)
            for option in _HSV:
                wrapper.overrides.pop(option, None)

    def before_running(self, model: nn.Module, images: Tensor) -> Tensor:
        """Its pictures are in 0..1, but it warms up on uninitialised memory, which would warn."""
        return images.clamp(0.0, 1.0) if comes_from(model, _NETWORK) else images

    def on_reading_state(self, holder: Holder) -> None:
        """Give the layer to a network that is taking these weights, and to its trainer.

        That is how Ultralytics resumes and fine-tunes, and it offers a checkpoint no other hook.
        """
        if _NETWORK not in sys.modules:
            return
        callers = list(_callers())
        takers = [x for name, x in callers if name == "load" and comes_from(x, _NETWORK)]
        if not takers or holder_of(takers[0]) is not None:
            return
        hold(takers[0], copy.deepcopy(holder).requires_grad_())
        trainer = next((x for _, x in callers if comes_from(x, _TRAINER)), None)
        if trainer is None or not isinstance(holder, Prepared):
            return
        if not any(isinstance(x, _SetUp) for x in trainer.callbacks[_BEFORE_TRAINING]):
            _add_callbacks(trainer, holder)


def _callers() -> Iterator[tuple[str, Any]]:
    """The name and the object of each of Ultralytics' methods that is running, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("ultralytics."):
            yield frame.f_code.co_name, frame.f_locals.get("self")
        frame = frame.f_back


def _add_callbacks(owner: Any, holder: Prepared) -> None:
    set_up = _SetUp(copy.deepcopy(holder))
    for event in (_BEFORE_TRAINING, _BEFORE_EPOCH):
        owner.callbacks[event].insert(0, set_up)


def _remove_callbacks(wrapper: Any) -> None:
    for event in (_BEFORE_TRAINING, _BEFORE_EPOCH):
        calls = wrapper.callbacks[event]
        calls[:] = [x for x in calls if x is not _check_trainer and not isinstance(x, _SetUp)]


def _check_trainer(trainer: Any) -> None:
    if not any(isinstance(module, Holder) for module in trainer.model.modules()):
        raise ValueError(f"train() has built a new model, without the layer. {_FIX}")


def _network(model: nn.Module) -> nn.Module:
    """The network inside whatever distributes or compiles it."""
    model = getattr(model, "module", model)
    model = getattr(model, "student_model", model)
    return next(module for module in model.modules() if comes_from(module, _NETWORK))


def _wrappers(model: nn.Module) -> list[Any]:
    """Each ``YOLO`` whose ``.model`` this is. It does not point back, so memory is searched."""
    if not comes_from(model, _NETWORK):
        return []
    modules = [x for x in gc.get_objects() if issubclass(type(x), nn.Module)]
    holders = [x for x in modules if vars(x).get("_modules", {}).get("model") is model]
    return [x for x in holders if comes_from(x, _WRAPPER)]


FRAMEWORKS.append(_Ultralytics())
