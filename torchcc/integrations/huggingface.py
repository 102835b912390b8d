"""Layers in Hugging Face's vision models, which ``save_pretrained`` saves with them."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import torch
from torch import nn

from torchcc.augment.light import RandomLight
from torchcc.balance.normalize_light import NormalizeLight
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import FRAMEWORKS, Framework, Holder, hold, holder_of
from torchcc.core.packages import comes_from
from torchcc.integrations import stored
from torchcc.integrations.pair import Choice, Default, check_pair, one_line, with_padding

__all__ = ["attach", "load"]

Model = TypeVar("Model", bound=nn.Module)

# The layer's key among the weights. Plain loading reports it as unexpected, so it says the fix.
_KEY = "LAYER_NOT_LOADED__use_torchcc_integrations_huggingface_load"
_WEIGHTS = "model.safetensors"
_PLACE = ("cache_dir", "local_files_only", "revision", "subfolder", "token")


def attach(
    model: Model,
    processor: Any,
    normalize: Choice = Default.NORMALIZE,
    *,
    augment: Choice = Default.AUGMENT,
) -> Model:
    """Make ``model`` train with ``augment``, and run behind ``normalize`` ever after.

    The layers get RGB in 0..1 with no padding, however ``processor`` scales, normalises and pads.
    ``save_pretrained`` saves them with the weights, and :func:`load` brings both back.

    Args:
        model: A ``PreTrainedModel`` whose first argument is its images. It is returned.
        processor: Its image processor.
        normalize: Any layer, of which the model gets a copy, or None.
        augment: Any random layer, or None. It runs only in training mode.
    """
    processor = getattr(processor, "image_processor", processor)
    if not (isinstance(model, nn.Module) and comes_from(model, "transformers.")):
        raise TypeError(f"expected a Hugging Face model; got {type(model).__name__}")
    if not hasattr(processor, "do_normalize") and not hasattr(processor, "do_rescale"):
        raise TypeError(f"expected the model's image processor; got {type(processor).__name__}")
    if holder_of(model) is not None:
        raise ValueError("this model already has a layer; call torchcc.detach(model) first")
    normalize = NormalizeLight() if isinstance(normalize, Default) else normalize
    augment = RandomLight() if isinstance(augment, Default) else augment
    check_pair(normalize, augment)
    layers = nn.Sequential(*(layer for layer in (augment, normalize) if layer is not None))
    padded = with_padding(layers, 0 if getattr(processor, "do_pad", False) else None)
    holder = _Saved(Adapter(padded, **_convention(processor)))
    stored.layer_to_bytes(holder.layer)  # what could not be saved is refused before training
    config: Any = model.config
    config.torchcc = {
        "version": stored.VERSION,
        "layers": one_line(layers),
        "load_with": "torchcc.integrations.huggingface.load",
    }
    return hold(model, holder)


def load(path: str | os.PathLike[str], **options: Any) -> Any:
    """The model that was saved at ``path``, with its layers. No code from there is run.

    Args:
        path: A folder from ``save_pretrained``, or a model's name on the Hub.
        options: For ``from_pretrained``.
    """
    import transformers

    place = {name: options[name] for name in _PLACE if name in options}
    config = transformers.AutoConfig.from_pretrained(path, **place)
    if not hasattr(config, "torchcc"):
        raise ValueError(f"{path} was saved with no layer; use from_pretrained, and then attach")
    stored.check_version(config.torchcc)
    layer = stored.layer_from_bytes(_stored_layer(path, place))
    kind = getattr(transformers, config.architectures[0])
    with _expecting_the_layer(kind):
        return hold(kind.from_pretrained(path, **options), _Saved(layer))


class _Saved(Holder):
    """Puts the whole layer, with its present values, in the state dict as bytes."""

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        data = bytearray(stored.layer_to_bytes(self.layer))
        destination[prefix + _KEY] = torch.frombuffer(data, dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.pop(prefix + _KEY, None)
        super()._load_from_state_dict(state_dict, prefix, *args)


class _HuggingFace(Framework):
    def after_detaching(self, model: nn.Module) -> None:
        if comes_from(model, "transformers."):
            vars(model.config).pop("torchcc", None)


def _convention(processor: Any) -> dict[str, Any]:
    """The options of an ``Adapter`` for what the processor gives."""
    white = 255 * (processor.rescale_factor if getattr(processor, "do_rescale", False) else 1)
    found: dict[str, Any] = {}
    if getattr(processor, "do_normalize", False):
        mean, std = (torch.tensor(x).double() for x in (processor.image_mean, processor.image_std))
        found = {"mean": mean / white, "std": std / white}
    elif abs(white - 1) > 1e-6:
        found = {"white": white}
    return found | {"order": "bgr" if getattr(processor, "do_flip_channel_order", False) else "rgb"}


def _stored_layer(path: str | os.PathLike[str], place: dict[str, Any]) -> bytes:
    from transformers.utils import cached_file

    def find(name: str) -> str | None:
        return cached_file(path, name, _raise_exceptions_for_missing_entries=False, **place)

    key, index = f"torchcc.{_KEY}", find(f"{_WEIGHTS}.index.json")
    shards = json.loads(Path(index).read_bytes())["weight_map"] if index else {}
    if file := find(shards.get(key, _WEIGHTS)):
        with safetensors.safe_open(file, "pt") as weights:
            if key in weights.keys():  # noqa: SIM118 (the file is no mapping)
                return weights.get_tensor(key).numpy().tobytes()
    raise ValueError(
        f"the config of {path} names a layer, but its weights hold none: it was saved again after "
        "a plain from_pretrained. Load it that way, and attach the layer anew"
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
