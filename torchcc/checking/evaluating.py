"""Running someone's model without changing it, however it is reached.

A function may call any module, so each is noticed as it is called. Calls of ``check`` may overlap,
and a module gets its mode back when the last of them ends.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn


@dataclass
class _Before:
    was_training: bool
    buffers: dict[str, Tensor]  # such as a quantizer's ranges, which move in any mode
    users: int = 0


_LOCK = threading.Lock()
_HELD: dict[int, _Before] = {}


@contextlib.contextmanager
def evaluating(known: Iterable[nn.Module]) -> Iterator[None]:
    """Evaluation mode for the ``known`` modules and all that this thread calls meanwhile."""
    met: dict[int, nn.Module] = {}
    thread = threading.get_ident()

    def meet(module: nn.Module, _: object = None) -> None:
        if torch.compiler.is_compiling() or threading.get_ident() != thread:
            return
        if module.training or id(module) not in met:
            with _LOCK:
                for part in module.modules():
                    if id(part) not in met:
                        met[id(part)] = part
                        _HELD.setdefault(id(part), _remember(part)).users += 1
                    part.training = False  # eval() would call train(), with which a YOLO trains

    hook = nn.modules.module.register_module_forward_pre_hook(meet)
    try:
        for module in known:
            meet(module)
        with torch.no_grad():
            yield
    finally:
        hook.remove()
        with _LOCK:
            for key, part in met.items():
                _HELD[key].users -= 1
                if not _HELD[key].users:
                    _restore(part, _HELD.pop(key))


def _remember(part: nn.Module) -> _Before:
    buffers = {k: x for k, x in part.named_buffers(recurse=False) if not nn.parameter.is_lazy(x)}
    return _Before(part.training, {name: x.detach().clone() for name, x in buffers.items()})


def _restore(part: nn.Module, before: _Before) -> None:
    part.training = before.was_training
    for name, old in before.buffers.items():
        now = getattr(part, name, None)
        is_alike = isinstance(now, Tensor) and (now.device, now.dtype) == (old.device, old.dtype)
        if now is not None and is_alike and not (now.is_meta or torch.equal(now, old)):
            now.data = old
