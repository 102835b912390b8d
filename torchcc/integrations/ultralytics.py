"""Layers in Ultralytics' models. That package, which is under the AGPL, is never imported here.

Ultralytics builds a new network for each training, in each process, and copies weights into it. So
the layers travel in the trainer's callbacks, which reach every process, and are put in place when
training starts. A normalization must outlive the training, and travels in the checkpoint too.
"""

from __future__ import annotations

import copy
import gc
import inspect
import json
import logging
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor, nn

from torchcc.augment.light import RandomLight
from torchcc.augment.site import SAMPLE
from torchcc.balance.normalize_light import NormalizeLight
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import FRAMEWORKS, Framework, Holder, hold, holder_of, release
from torchcc.core.packages import comes_from
from torchcc.integrations import pair, stored
from torchcc.integrations.pair import Choice, Default, check_pair, with_padding
from torchcc.io.atomic import write_atomic
from torchcc.io.sources import Source, open_sample

__all__ = ["prepare"]

Wrapper = TypeVar("Wrapper")

FILL = 114  # of its letterboxes and mosaics

_OLDEST = (8, 4, 140)  # the first to pass callbacks on to each GPU's process
_WRAPPER, _NETWORK = "ultralytics.engine.model", "ultralytics.nn.tasks"
_TRAINER = "ultralytics.engine.trainer"
_BEFORE_TRAINING, _BEFORE_EPOCH = "on_pretrain_routine_end", "on_train_epoch_start"
_HSV = {"hsv_h": "hgain", "hsv_s": "sgain", "hsv_v": "vgain"}  # its options, and its step's names
_LAYERS, _DONE = "_torchcc_layers", "_torchcc_is_set_up"  # on a trainer, and on its loader
_KEPT = "augmentation.json"
_TO_RESUME = (
    "torchcc: the checkpoints hold nothing of torchcc, so they cannot augment by themselves. To "
    "resume, write torchcc.integrations.ultralytics.prepare(YOLO(last)).train(resume=True); "
    "without prepare, the run goes on with Ultralytics' HSV gains"
)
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
    set_up = _SetUp(copy.deepcopy(normalize), copy.deepcopy(augment), site)
    reason, layer, augment = set_up.choose(model.model)
    holder = _hold(model.model, layer, augment)
    if holder is not None:
        holder.is_provisional = reason == pair.FROM_SCRATCH
        if holder.learns and not model.ckpt:
            # The trainer's network then takes the layer with the weights, before any optimizer.
            model.ckpt = {"model": model.model}
    model.predictor = None
    _remove_callbacks(model)
    _add_callbacks(model, set_up)
    return yolo


class Prepared(Holder):
    """Keeps the augmentation too. In training it leaves out what the loader has done."""

    _version = 1
    is_in_loader = False
    is_provisional = False  # it is for an untrained network, which may yet be given weights

    def __init__(self, layer: nn.Module, augment: nn.Module | None) -> None:
        super().__init__(with_padding(layer, FILL))
        self._augment = (copy.deepcopy(augment),)  # no submodule: it stays on the CPU, and training

    @property
    def augment(self) -> nn.Module | None:
        return self._augment[0]

    @property
    def learns(self) -> bool:
        return any(True for _ in self.layer.parameters())

    def run(self, images: Any) -> Any:
        return images if self.training and self.is_in_loader else self.layer(images)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "is_in_loader": False}  # a copy has no loader


def _hold(
    network: nn.Module, layer: nn.Module | None, augment: nn.Module | None
) -> Prepared | None:
    """Give the network these layers. With no normalization it is left with nothing of ours."""
    if layer is None:
        release(network)
        return None
    hold(network, holder := Prepared(layer, augment))
    return holder


@dataclass(eq=False)
class _SetUp:
    """The trainer's callback. It runs in each epoch, as a lack of memory makes a new loader."""

    normalize: Choice = Default.NORMALIZE
    augment: Choice = Default.AUGMENT
    site: Source | None = None

    def choose(self, network: nn.Module) -> tuple[str, nn.Module | None, nn.Module | None]:
        """The reason for the normalization, that layer, and the augmentation."""
        own, augment = holder_of(network), self.augment
        if isinstance(augment, Default):
            augment = own.augment if isinstance(own, Prepared) else RandomLight()
        if not isinstance(self.normalize, Default):
            return pair.CHOSEN, self.normalize, augment
        if own is not None and not getattr(own, "is_provisional", False):
            return pair.KEPT, None if isinstance(own.layer, nn.Identity) else own.layer, augment
        if _is_trained(network):
            return pair.PRETRAINED, None, augment
        return pair.FROM_SCRATCH, NormalizeLight(), augment

    def __call__(self, trainer: Any) -> None:
        loader = trainer.train_loader
        if vars(loader).get(_DONE):
            return
        if _LAYERS not in vars(trainer):
            setattr(trainer, _LAYERS, self._put_in_place(trainer))
        holder, augment = getattr(trainer, _LAYERS)
        steps = [] if augment is None else [copy.deepcopy(augment).train()]
        if hasattr(loader.dataset, "get_image_and_label"):
            if holder is not None and not holder.learns:
                holder.is_in_loader = True
                steps.append(with_padding(holder.layer, None).cpu())
            gains = _hsv_gains(trainer.args, augment is not None)
            loader.dataset.get_image_and_label = _Pictures(loader.dataset, steps, gains)
            loader.reset()
        elif steps and "preprocess_batch" not in vars(trainer):  # a classifier's, with no mosaic
            trainer.preprocess_batch = _Batches(
                trainer.preprocess_batch, steps[0].to(trainer.device)
            )
        setattr(loader, _DONE, True)

    def _put_in_place(self, trainer: Any) -> tuple[Prepared | None, nn.Module | None]:
        network, average = _network(trainer.model), _network(trainer.ema.ema)
        reason, layer, augment = self.choose(network)
        augment = self._for_this_run(trainer, augment)
        if layer is not None and any(True for _ in layer.parameters()):
            holder = holder_of(network)  # whose parameters the optimizer has
            if not isinstance(holder, Prepared):
                raise ValueError(
                    "a layer that learns cannot be trained with pretrained=; leave that out"
                )
            for one in (network, average):
                vars(holder_of(one))["_augment"] = (copy.deepcopy(augment),)
        else:
            holder, _ = (_hold(one, layer, augment) for one in (network, average))
        log = logging.getLogger("ultralytics")
        log.info(pair.recipe(reason, layer, augment))
        if isinstance(augment, RandomLight) and augment.site is not None:
            log.info("torchcc: %s", augment.describe())
        if holder is None and augment is not None:
            log.info(_TO_RESUME)
        return holder, augment

    def _for_this_run(self, trainer: Any, augment: nn.Module | None) -> nn.Module | None:
        """The augmentation, which is kept beside the run's weights so that it can resume."""
        kept = Path(trainer.save_dir) / _KEPT
        began = Path(str(trainer.args.model)).parent.parent / _KEPT if trainer.resume else None
        if self.site is not None:
            data = trainer.train_loader.dataset
            files = data.im_files if hasattr(data, "im_files") else [x[0] for x in data.samples]
            augment = RandomLight.fit(self.site, reference=files, size=trainer.args.imgsz)
        elif isinstance(self.augment, Default) and began is not None and began.exists():
            augment = stored.layer_from_dict(json.loads(began.read_bytes()))
        if sys.modules["ultralytics.utils"].RANK <= 0:
            if augment is not None and type(augment) is RandomLight:
                write_atomic(kept, json.dumps(stored.layer_to_dict(augment)).encode())
            else:
                kept.unlink(missing_ok=True)
        return augment


def _is_trained(network: nn.Module) -> bool:
    """Whether it has seen pictures, by whichever of the many ways its weights came."""
    first = next((x for x in network.modules() if isinstance(x, nn.BatchNorm2d)), None)
    return first is None or first.running_mean is None or bool(first.running_mean.any())


def _hsv_gains(options: Any, are_replaced: bool) -> dict[str, float]:
    """Those that stay. The options are left alone, for a run that resumes without us."""
    defaults = sys.modules["ultralytics.utils"].DEFAULT_CFG_DICT
    gains = {option: getattr(options, option) for option in _HSV}
    return {_HSV[k]: 0.0 if are_replaced and v == defaults[k] else v for k, v in gains.items()}


@dataclass
class _Batches:
    """A trainer's way to make a batch ready, followed by the augmentation."""

    preprocess: Callable[[dict[str, Any]], dict[str, Any]]
    augment: nn.Module

    def __call__(self, batch: dict[str, Any]) -> dict[str, Any]:
        batch = self.preprocess(batch)
        return {**batch, "img": self.augment(batch["img"])}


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

    def after_detaching(self, model: nn.Module) -> bool:
        removed = [_remove_callbacks(wrapper) for wrapper in _wrappers(model)]
        return any(removed)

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
            _add_callbacks(trainer, _SetUp())


def _callers() -> Iterator[tuple[str, Any]]:
    """The name and the object of each of Ultralytics' methods that is running, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("ultralytics."):
            yield frame.f_code.co_name, frame.f_locals.get("self")
        frame = frame.f_back


def _add_callbacks(owner: Any, set_up: _SetUp) -> None:
    for event in (_BEFORE_TRAINING, _BEFORE_EPOCH):
        owner.callbacks[event].insert(0, set_up)


def _remove_callbacks(wrapper: Any) -> bool:
    """Whether it was prepared."""
    was_prepared = any(isinstance(x, _SetUp) for x in wrapper.callbacks[_BEFORE_TRAINING])
    for event in (_BEFORE_TRAINING, _BEFORE_EPOCH):
        calls = wrapper.callbacks[event]
        calls[:] = [x for x in calls if x is not _check_trainer and not isinstance(x, _SetUp)]
    return was_prepared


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
