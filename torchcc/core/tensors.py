"""Making small tensors beside an image, and knowing when its values may be read."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcc.kernels.modes import is_eager as is_eager
from torchcc.kernels.modes import is_plain, may_share
from torchcc.kernels.modes import is_readable as is_readable
from torchcc.kernels.modes import is_tracing as is_tracing
from torchcc.kernels.modes import needs_grad as needs_grad

Values: TypeAlias = "Tensor | np.ndarray | float | Sequence[Any]"
Function = TypeVar("Function", bound=Callable[..., Any])

_CONSTANTS: dict[tuple[Any, ...], Tensor] = {}
_MAX_CONSTANTS = 1024


def is_for_onnx() -> bool:
    """Whether the graph that is being recorded becomes ONNX, where autocast has no say."""
    return is_tracing() and torch.onnx.is_in_onnx_export()


def never_halved(values: Tensor) -> Tensor:
    """In ONNX as float64, which a conversion of the graph to half precision leaves alone."""
    return values.double() if is_for_onnx() else values


def work_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype of arithmetic on ``tensor``: float64 for float64, otherwise float32."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def constant(values: tuple[Any, ...] | float, like: Tensor) -> Tensor:
    """Nested tuples as a tensor on the device of ``like``, in its working dtype.

    Functions have no buffers, so the tensor is copied to each device once and shared from then
    on: never change it, and never hand it to a caller. ``.half()`` on a model cannot round it.
    """
    return shared(_as_tensor, like, values, work_dtype(like))


def _as_tensor(values: tuple[Any, ...] | float, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def shared(make: Callable[..., Tensor], like: Tensor, *arguments: Hashable) -> Tensor:
    """``make(*arguments, like.device)``, which is made once and then shared as a constant is."""
    if not may_share(like):
        return make(*arguments, like.device)
    key = (make, arguments, like.device)
    found = _CONSTANTS.get(key)
    if found is None:
        if len(_CONSTANTS) >= _MAX_CONSTANTS:
            _CONSTANTS.clear()
        with torch.inference_mode(False):
            found = make(*arguments, like.device)
        if is_plain(found):  # a dispatch mode may have made it fake
            _CONSTANTS[key] = found
    return found


def beside(table: Tensor, like: Tensor) -> Tensor:
    """:func:`as_float` for a table that hardly ever changes, and so goes to each device once."""
    is_there = table.device == like.device or not may_share(like)
    if is_there or table.is_inference() or table.requires_grad:
        return as_float(table, like)
    return shared(_moved, like, _Same(table), table._version, work_dtype(like))


class _Same:
    """A tensor as a key. It is kept alive, so that no other can take its address."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    def __hash__(self) -> int:
        return id(self.tensor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.tensor is self.tensor


def mark(values: Any) -> Any:
    """Something that is equal only while a small tensor stays the same; None if that is unknown."""
    if not isinstance(values, Tensor) or not is_eager(values) or needs_grad(values):
        return None
    if values.is_cpu:
        return values.dtype, values.tolist()
    return None if values.is_inference() else (_Same(values), values._version)


def _moved(table: _Same, _: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return table.tensor.to(device, dtype)


def constant_result(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without its import of the whole compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def as_float(values: Values, like: Tensor | None = None) -> Tensor:
    """Numbers as a float32 or float64 tensor; beside ``like`` in device and dtype, if given."""
    if isinstance(values, Tensor):
        if like is None:
            return values.to(work_dtype(values))
        dtype, device = work_dtype(like), like.device
        # A graph must record the conversion, for the sake of other inputs.
        suits = values.dtype is dtype and values.device == device and not is_tracing()
        return values if suits else values.to(device, dtype)
    if isinstance(values, np.ndarray):
        array = values.astype(np.result_type(values, np.float32), order="C")
        return as_float(torch.from_numpy(array), like)
    if isinstance(values, (list, tuple)) and values and not isinstance(values[0], (int, float)):
        return torch.stack([as_float(value, like) for value in values])
    if like is None:
        return torch.tensor(values, dtype=torch.float32)
    # Neither copies from the host in a warm call, which would wait for a GPU.
    if isinstance(values, (int, float)):
        return torch.full((), values, dtype=work_dtype(like), device=like.device)
    if like.is_cpu or not isinstance(values, (list, tuple)):
        return torch.tensor(values, dtype=work_dtype(like), device=like.device)
    return constant(tuple(values), like).clone()


def as_floats(*values: Values) -> list[Tensor]:
    """Several arguments on the device of the tensors among them, in the widest of their dtypes."""
    given = [as_float(v) for v in values if isinstance(v, (Tensor, np.ndarray))]
    if not given:
        return [as_float(value) for value in values]
    like = next((tensor for tensor in given if tensor.device.type != "cpu"), given[0])
    if like.dtype != torch.float64 and any(tensor.dtype == torch.float64 for tensor in given):
        like = like.double()
    return [as_float(value, like) for value in values]


def no_autocast(tensor: Tensor) -> contextlib.AbstractContextManager[Any]:
    """A context in which matrix products and convolutions keep their inputs' precision."""
    kind = tensor.device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return contextlib.nullcontext()
