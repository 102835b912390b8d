"""Making Ultralytics' trainer run the layers.

It builds a new network for each training, in each process, and copies weights into it. So the
layers travel in the trainer's callbacks, which reach every process, and are put in place when
training starts.
"""

from __future__ import annotations

import copy
import json
import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from torchcc.augment.random_light import RandomLight
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import holder_of
from torchcc.core.packages import comes_from
from torchcc.integrations import pair, stored
from torchcc.integrations.pair import Choice, Default, with_padding
from torchcc.integrations.ultralytics.network import NETWORK, Prepared, hold_pair
from torchcc.io.atomic import write_atomic
from torchcc.io.sources import Source

_HSV = {"hsv_h": "hgain", "hsv_s": "sgain", "hsv_v": "vgain"}  # its options, and its step's names
_LAYERS, _DONE = "_torchcc_layers", "_torchcc_is_set_up"  # on a trainer, and on its loader
_KEPT = "augmentation.json"
_TO_RESUME = (
    "torchcc: the checkpoints hold nothing of torchcc, so they cannot augment by themselves. To "
    "resume, write torchcc.integrations.ultralytics.prepare(YOLO(last)).train(resume=True); "
    "without prepare, the run goes on with Ultralytics' HSV gains"
)


@dataclass(eq=False)
class SetUp:
    """The trainer's callback. It runs in each epoch, as a lack of memory makes a new loader."""

    normalize: Choice = Default.NORMALIZE
    augment: Choice = Default.AUGMENT
    site: Source | None = None

    def choose(self, network: nn.Module) -> tuple[str, nn.Module | None, nn.Module | None]:
        """The reason for the normalization, that layer, and the augmentation."""
        own = holder_of(network)
        reason = pair.PRETRAINED if _is_trained(network) else pair.FROM_SCRATCH
        layer, augment = pair.recommended(reason)
        if own is not None and not getattr(own, "is_provisional", False):
            reason, layer = pair.KEPT, None if isinstance(own.layer, nn.Identity) else own.layer
            augment = own.augment if isinstance(own, Prepared) else augment
        if not isinstance(self.normalize, Default):
            reason, layer = pair.CHOSEN, self.normalize
        return reason, layer, augment if isinstance(self.augment, Default) else self.augment

    def __call__(self, trainer: Any) -> None:
        loader = trainer.train_loader
        if vars(loader).get(_DONE):
            return
        if _LAYERS not in vars(trainer):
            setattr(trainer, _LAYERS, self._put_in_place(trainer))
        holder, augment = getattr(trainer, _LAYERS)
        steps = [] if augment is None else [copy.deepcopy(augment).train()]
        if hasattr(loader.dataset, "get_image_and_label"):
            # A teacher must get the pictures as they are, or would run a layer of its own twice.
            if holder is not None and not pair.learns(holder) and not trainer.args.distill_model:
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
        if layer is not None and pair.learns(layer):
            holder = holder_of(network)  # whose parameters the optimizer has
            if not isinstance(holder, Prepared):
                raise ValueError(
                    "a layer that learns cannot be trained with pretrained=; leave that out"
                )
            for one in (network, average):
                vars(holder_of(one))["_augment"] = (copy.deepcopy(augment),)
        else:
            holder, _ = (hold_pair(one, layer, augment) for one in (network, average))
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


def _network(model: nn.Module) -> nn.Module:
    """The network inside whatever distributes or compiles it."""
    model = getattr(model, "module", model)
    model = getattr(model, "student_model", model)
    return next(module for module in model.modules() if comes_from(module, NETWORK))
