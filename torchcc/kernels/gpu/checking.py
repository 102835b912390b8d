"""Trusting a kernel only once it has matched its definition on the device at hand."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcc.kernels.gpu.examples import example
from torchcc.kernels.notices import warn_of_fallback

# The most that a result may differ, as a share of the largest value in it; for uint8, in codes.
_TOLERANCE = {torch.float32: 2e-4, torch.float16: 4e-3, torch.bfloat16: 2e-2}


class Checked:
    """A kernel that is tried at the first call of each kind, and declines the kinds that fail."""

    def __init__(
        self,
        name: str,
        kernel: Callable[..., Any],
        definition: Callable[..., Any],
        device: torch.device,
    ) -> None:
        self.name, self.kernel, self.definition, self.device = name, kernel, definition, device
        self.trusted: dict[tuple[Any, ...], bool] = {}

    def __call__(self, *arguments: Any) -> Any:
        kind = tuple(map(_kind, arguments))
        try:
            if kind not in self.trusted:
                if self.device.type == "cuda" and torch.cuda.is_current_stream_capturing():
                    return None  # the check waits for the device, which a capture forbids
                self._check(arguments)
                self.trusted[kind] = True
            return self.kernel(*arguments) if self.trusted[kind] else None
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # a compiler, a driver or the check itself
            self.trusted[kind] = False
            warn_of_fallback(self.device, f"the kernel {self.name} failed", error)
            return None

    def _check(self, arguments: tuple[Any, ...]) -> None:
        with torch.inference_mode(False), torch.no_grad():
            trial = example(self.name, arguments)
            if (found := self.kernel(*trial)) is None:
                return
            # On the CPU, where a device's settings, such as TF32, cannot change the definition.
            trial = tree_map_only(Tensor, Tensor.cpu, trial)
            if self.name == "pixels.gradients":  # its definition differentiates these
                for tensor, needed in zip(trial[1:4], trial[-1], strict=True):
                    if needed:
                        tensor.requires_grad_()
            expected = self.definition(*trial)
            pairs = zip(found, expected, strict=True) if isinstance(found, tuple) else None
            for ours, theirs in pairs or [(found, expected)]:
                if theirs is not None and not _agree(ours.cpu(), theirs):
                    raise ArithmeticError("its result differs from the definition's")


def _kind(value: Any) -> Any:
    """What of an argument decides the code that is compiled for it."""
    if isinstance(value, Tensor):
        if value.ndim < 3:
            return value.dtype
        return value.dtype, value.stride(-3) == 1
    if isinstance(value, tuple):
        return tuple(map(_kind, value))
    return value if isinstance(value, bool) else type(value)


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    if ours.shape != theirs.shape or ours.dtype != theirs.dtype:
        return False
    if ours.dtype in (torch.int64, torch.bool):
        return torch.equal(ours, theirs)
    most = 1 if ours.dtype == torch.uint8 else _TOLERANCE[ours.dtype] * theirs.float().abs().max()
    return bool((ours.float() - theirs.float()).abs().max() <= most)
