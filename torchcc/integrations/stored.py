"""A whole layer as bytes or plain values, for the files in which other libraries keep their own.

The layer is pickled by ``torch.save``. Such files are passed around as settings, so it is read with
``weights_only``, which builds only tensors, plain values and the classes allowed here.
"""

from __future__ import annotations

import base64
import importlib
import io
import pickle
import sys
import zlib
from typing import Any, cast

import torch
from torch import nn

from torchcc.colorimetry.spectra import Spectra
from torchcc.core.spaces import ColorSpace

VERSION = 1

_DAMAGED = "expected a stored torchcc layer, but it is damaged"


def layer_to_dict(layer: nn.Module) -> dict[str, Any]:
    """The ``version`` of this format, the layer's ``name`` for people to read, and its ``data``."""
    data = base64.b64encode(layer_to_bytes(layer)).decode("ascii")
    return {"version": VERSION, "name": type(layer).__name__, "data": data}


def layer_from_dict(stored: dict[str, Any]) -> nn.Module:
    """The layer, on the CPU, from the result of :func:`layer_to_dict`."""
    check_version(stored)
    try:
        data = base64.b64decode(stored["data"])
    except (KeyError, ValueError) as error:
        raise ValueError(f"{_DAMAGED}: {error}") from error
    return layer_from_bytes(data)


def layer_to_bytes(layer: nn.Module) -> bytes:
    file = io.BytesIO()
    torch.save(layer, file)
    _allowed_classes(file)  # what could not be read back is refused now
    return zlib.compress(file.getvalue(), 1)


def layer_from_bytes(data: bytes) -> nn.Module:
    try:
        file = io.BytesIO(zlib.decompress(data))
        with torch.serialization.safe_globals(_allowed_classes(file)):
            return torch.load(file, map_location="cpu", weights_only=True)
    except (KeyError, ValueError, zlib.error, pickle.UnpicklingError) as error:
        raise ValueError(f"{_DAMAGED}: {error}") from error


def check_version(stored: dict[str, Any], newest: int = VERSION) -> None:
    if stored.get("version", newest) > newest:
        raise ValueError(
            f"this stored layer has format version {stored['version']}, but this torchcc reads up "
            f"to {newest}; upgrade torchcc"
        )


def layer_classes() -> list[type]:
    """Those of ours, among the imported ones, that a stored layer may hold."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("torchcc.")]
    found = {x for module in modules for x in vars(module).values() if _is_part_of_a_layer(x)}
    return [x for x in found if x.__module__.startswith("torchcc.")]


def _is_part_of_a_layer(found: Any) -> bool:
    kinds = nn.Module, tuple, ColorSpace, Spectra
    return issubclass(type(found), type) and issubclass(found, kinds)


def _allowed_classes(file: io.BytesIO) -> list[Any]:
    """Each class that the pickle names and torch does not yet allow, with that name."""
    file.seek(0)
    names = torch.serialization.get_unsafe_globals_in_checkpoint(file)
    file.seek(0)
    return [(_find_class(name), name) for name in names]


def _find_class(name: str) -> type:
    module, _, attribute = name.rpartition(".")
    if module.startswith(("torchcc.", "torch.nn.modules.")):
        found = getattr(importlib.import_module(module), attribute, None)
        if _is_part_of_a_layer(found):
            return cast(type, found)
    raise TypeError(
        f"a stored layer may hold only the modules of torchcc and torch.nn; got {name}. If you "
        f"trust it, call torch.serialization.add_safe_globals([{attribute}]) first"
    )
