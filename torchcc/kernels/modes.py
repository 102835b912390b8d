"""Whether torch is simply computing, or is also recording or transforming the computation."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from torchcc.kernels.notices import warn_of_fallback

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def _private(path: str, otherwise: Callable[..., Any]) -> Any:
    """One of torch's private names. If it is gone, every call is taken to be recorded."""
    try:
        return operator.attrgetter(path)(torch)
    except AttributeError as error:
        warn_of_fallback(torch.device("cpu"), "this version of torch is not known", error)
        return otherwise


# A layer asks these questions some twenty times a call, so they go straight to torch's C++.
_is_jit_tracing = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)
_dispatch_modes = _private("_C._len_torch_dispatch_stack", lambda: 1)
_is_transforming = _private("_C._are_functorch_transforms_active", lambda: True)
_is_batched = _private("_C._functorch.is_legacy_batchedtensor", lambda _: True)


def is_tracing() -> bool:
    """Whether operations are being recorded into a graph that must hold for other inputs."""
    return is_compiling() or _is_jit_tracing()


def is_intercepted() -> bool:
    """Whether a tracer, a dispatch mode or a function transform has to see every operation."""
    return (
        is_compiling()
        or _is_jit_tracing()
        or _dispatch_modes() > 0
        or _is_transforming()
        or getattr(forward_ad, "_current_level", 0) >= 0
    )


def is_plain(tensor: Tensor) -> bool:
    """Whether ``tensor`` holds its own values, unlike a fake or a batched one."""
    return type(tensor) in _PLAIN_TYPES and not _is_batched(tensor)


def is_eager(tensor: Tensor) -> bool:
    """Whether ``tensor`` is an ordinary one and nothing records or transforms its operations."""
    return not is_intercepted() and is_plain(tensor)


def is_readable(tensor: Tensor) -> bool:
    """Whether Python may look at the values at no cost: an eager tensor on the CPU."""
    return is_eager(tensor) and tensor.is_cpu


def may_share(tensor: Tensor) -> bool:
    """Whether tensors made for use beside this one are ordinary, and may outlive the call."""
    return not (is_compiling() or _is_jit_tracing() or _is_transforming()) and is_plain(tensor)


def needs_grad(*tensors: Tensor | None) -> bool:
    """Whether autograd would record an operation on these."""
    for tensor in tensors:
        if tensor is not None and tensor.requires_grad:
            return torch.is_grad_enabled()
    return False
