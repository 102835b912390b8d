"""Layers in Hugging Face's vision models, which ``save_pretrained`` saves with them."""

from __future__ import annotations

import contextlib
import json
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import safetensors
import torch
from PIL import Image
from torch import nn

from torchcc.augment.base import RandomLayer
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import FRAMEWORKS, Framework, Holder, hold, holder_of
from torchcc.core.packages import comes_from
from torchcc.integrations import pair, stored
from torchcc.integrations.pair import Choice, Default, check_pair, one_line, with_padding

__all__ = ["attach", "load"]

Model = TypeVar("Model", bound=nn.Module)

VERSION = 2  # of the folder. It adds the config's entries that stop a plain from_pretrained

_KEY = "LAYER_NOT_LOADED__use_torchcc_integrations_huggingface_load"  # among the weights
# A config cannot ask for code that the folder lacks. But no model is built with an implementation
# that transformers does not know, and the error quotes its name. A caller may override the first.
_STOPS = ("attn_implementation", "experts_implementation")
_FIX = "this model needs its layer, so open it with torchcc.integrations.huggingface.load(path)"
_TIMM = "TimmWrapperForImageClassification"  # timm's configs name no class
_WEIGHTS = "model.safetensors"
_PLACE = ("cache_dir", "local_files_only", "revision", "subfolder", "token")


def attach(
    model: Model,
    processor: Any,
    normalize: Choice = Default.NORMALIZE,
    *,
    augment: Choice = Default.AUGMENT,
) -> Model:
    """Make ``model`` train with ``augment``. It returns ``model``.

    A pretrained model stays as it is, and is saved with nothing of torchcc. A model from scratch
    also runs behind ``NormalizeLight()`` ever after: ``save_pretrained`` saves both layers with the
    weights, and :func:`load` brings them back. The layers get RGB in 0..1 with no padding, however
    ``processor`` scales, normalises and pads.

    Args:
        model: A ``PreTrainedModel`` whose first argument is its images. One that has layers, or
            was saved with them, keeps them by default.
        processor: Its image processor.
        normalize: Any layer, of which the model gets a copy, or None.
        augment: Any random layer, or None. It runs only in training mode.
    """
    processor = getattr(processor, "image_processor", processor)
    if not (isinstance(model, nn.Module) and comes_from(model, "transformers.")):
        raise TypeError(f"expected a Hugging Face model; got {type(model).__name__}")
    if not comes_from(processor, "transformers.image_processing"):
        raise TypeError(f"expected the model's image processor; got {type(processor).__name__}")
    if not isinstance(holder_of(model), (_Saved, _Unsaved, type(None))):
        raise ValueError("this model already has a layer; call torchcc.detach(model) first")
    reason, own, usual = _choose(model, not isinstance(normalize, Default))
    reason, normalize = (
        (reason, own) if isinstance(normalize, Default) else (pair.CHOSEN, normalize)
    )
    augment = usual if isinstance(augment, Default) else augment
    check_pair(normalize, augment)
    layers = nn.Sequential(*(layer for layer in (augment, normalize) if layer is not None))
    adapter = _adapted(layers, processor)
    if normalize is not None:
        stored.layer_to_bytes(adapter)  # what could not be saved is refused before training
    _note_in_config(model, None if normalize is None else layers)
    # Its loggers show nothing below a warning by default.
    logging.getLogger("transformers").warning(pair.recipe(reason, normalize, augment))
    return hold(model, _Unsaved(adapter) if normalize is None else _Saved(adapter))


def _note_in_config(model: Any, layers: nn.Module | None) -> None:
    """Say there which layers are saved with the model, if any."""
    entries = vars(model.config)
    for name in ("torchcc", *_STOPS):
        entries.pop(name, None)
    if layers is not None:
        entries |= dict.fromkeys(_STOPS, _FIX)
        entries["torchcc"] = {
            "version": VERSION,
            "layers": one_line(layers),
            "load_with": "torchcc.integrations.huggingface.load",
        }


def _choose(model: Any, is_replaced: bool) -> tuple[str, nn.Module | None, nn.Module | None]:
    """The reason for the default normalization, that layer, and the default augmentation."""
    holder = holder_of(model)
    own: Any = None if holder is None else holder.layer
    if own is None and hasattr(model.config, "torchcc"):
        with contextlib.suppress(OSError, ValueError) if is_replaced else contextlib.nullcontext():
            own = _stored_layer(model.name_or_path, model.config, {})
    if own is not None:
        steps = list(own.layer)
        is_random = steps and any(isinstance(x, RandomLayer) for x in steps[0].modules())
        augment = steps.pop(0) if is_random or len(steps) == 2 else None
        return pair.KEPT, steps[0] if steps else None, augment
    # A model that is built from a downloaded config has a name too, but loading leaves marks.
    was_loaded = any(getattr(x, "_is_hf_initialized", False) for x in model.parameters())
    is_trained = model.name_or_path and (was_loaded or not model.training)
    reason = pair.PRETRAINED if is_trained else pair.FROM_SCRATCH
    return reason, *pair.recommended(reason)


def load(path: str | os.PathLike[str], **options: Any) -> Any:
    """The model that was saved at ``path``, with any layers. No code from there is run.

    Args:
        path: A folder from ``save_pretrained``, or a model's name on the Hub.
        options: For ``from_pretrained``.
    """
    import transformers

    place = {name: options[name] for name in _PLACE if name in options}
    config = transformers.AutoConfig.from_pretrained(path, **place)
    kind = getattr(transformers, (config.architectures or [_TIMM])[0])
    if not hasattr(config, "torchcc"):
        return kind.from_pretrained(path, **options)
    layer = _stored_layer(path, config, place)
    with _expecting_the_layer(kind):
        model = kind.from_pretrained(path, **dict.fromkeys(_STOPS) | options)
    _note_in_config(model, cast(Adapter, layer).layer)
    return hold(model, _Saved(layer))


class _Unsaved(Holder):
    """For an augmentation alone, which leaves no trace in a state dict or outside training."""

    def run(self, images: Any, **options: Any) -> Any:
        return super().run(images, **options) if self.training else images

    def state_dict(self, *args: Any, destination: Any = None, **options: Any) -> Any:
        return {} if destination is None else destination

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.update(self.layer.state_dict(prefix=f"{prefix}layer."))


class _Saved(Holder):
    """Puts the whole layer, with its present values, in the state dict as bytes."""

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        data = bytearray(stored.layer_to_bytes(self.layer))
        destination[prefix + _KEY] = torch.frombuffer(data, dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.pop(prefix + _KEY, None)
        super()._load_from_state_dict(state_dict, prefix, *args)


class _HuggingFace(Framework):
    def after_detaching(self, model: nn.Module) -> bool:
        if comes_from(model, "transformers."):
            _note_in_config(model, None)
        return False


def _adapted(layers: nn.Module, processor: Any) -> Adapter:
    """The layers for what the processor gives. Its fields do not tell, so flat pictures do."""

    def processed(color: tuple[int, int, int], *sizes: tuple[int, int]) -> torch.Tensor:
        pictures = [Image.new("RGB", size, color) for size in sizes]
        values = processor(pictures, return_tensors="pt").get("pixel_values")
        if not isinstance(values, torch.Tensor) or values.ndim < 4 or values.shape[-3] != 3:
            raise TypeError(
                f"{type(processor).__name__} does not give pictures (..., 3, H, W), so no layer "
                "can follow it; run the layer on the images before the processor"
            )
        return values.movedim(-3, -1).reshape(-1, 3).double()

    colors = (0, 0, 0), (255, 255, 255), (255, 0, 0)
    black, white, red = (processed(color, (64, 64)) for color in colors)
    inside = (white - black).abs().sum(1).argmax()  # padding is the same in both
    black, span, red = black[inside], (white - black)[inside], (red - black)[inside]
    padding = None
    with contextlib.suppress(RuntimeError, ValueError):  # two shapes, which it does not pad to one
        shown = processed(colors[1], (96, 48), (48, 96))
        fill = shown[((shown - black) / span - 1).abs().amax(1) > 0.01]
        if len(fill):
            stored_fill = fill.median(0).values
            share = ((stored_fill - black) / span).clamp(0.0, 1.0).tolist()
            padding = share if stored_fill.any() else [0.0, 0.0, 0.0]
    is_bgr = bool((red / span).argmax() == 2)
    padding = padding[::-1] if padding and is_bgr else padding
    adapter = Adapter(with_padding(layers, padding), order="bgr" if is_bgr else "rgb")
    if black.any() or span.std() > 1e-6:
        adapter.mean, adapter.std = (tuple(x.tolist()) for x in (-black / span, 1 / span))
    elif abs(span[0] - 1) > 1e-6:
        adapter.white = float(span[0])
    return adapter


def _stored_layer(path: str | os.PathLike[str], config: Any, place: dict[str, Any]) -> nn.Module:
    from transformers.utils import cached_file

    def find(name: str) -> str | None:
        return cached_file(path, name, _raise_exceptions_for_missing_entries=False, **place)

    stored.check_version(config.torchcc, VERSION)
    key, index = f"torchcc.{_KEY}", find(f"{_WEIGHTS}.index.json")
    shards = json.loads(Path(index).read_bytes())["weight_map"] if index else {}
    if file := find(shards.get(key, _WEIGHTS)):
        with safetensors.safe_open(file, "pt") as weights:
            if key in weights.keys():  # noqa: SIM118 (the file is no mapping)
                return stored.layer_from_bytes(weights.get_tensor(key).numpy().tobytes())
    raise ValueError(
        f"the config of {path} names a layer, but its weights hold none: it was saved again after "
        "a plain from_pretrained. Load it that way, and attach the layer anew, by name: "
        "attach(model, processor, torchcc.NormalizeLight())"
    )


@contextlib.contextmanager
def _expecting_the_layer(kind: Any) -> Iterator[None]:
    """Keep the layer's keys out of the report of unexpected ones."""
    before = kind._keys_to_ignore_on_load_unexpected
    kind._keys_to_ignore_on_load_unexpected = [*(before or ()), r"^torchcc\."]
    try:
        yield
    finally:
        kind._keys_to_ignore_on_load_unexpected = before


FRAMEWORKS.append(_HuggingFace())
