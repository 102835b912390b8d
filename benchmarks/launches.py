"""What a GPU is asked to do, counted without one: ``python -m benchmarks.launches``.

Layers run on the meta device. Each torch operation that is no view is a launch, as is each Triton
kernel, and it moves the bytes of all its tensors. These are counts, and say nothing of time.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcc
from benchmarks.tables import row, table
from torchcc.kernels import dispatch

IMAGES, SIDE = 16, 640

_FREE = ("empty", "new_empty", "empty_like", "_unsafe_view")


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches = self.bytes = 0

    def note(self, *arguments: Any, **options: Any) -> None:
        self.launches += 1
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, Tensor)]
        self.bytes += sum(tensor.nbytes for tensor in tensors)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view and func.overloadpacket.__name__ not in _FREE:
            self.note(args, kwargs, result)
        return result


@contextlib.contextmanager
def triton_on_meta(launch: Callable[..., None]) -> Iterator[None]:
    """Send meta tensors to the GPU's kernels, unchecked, with ``launch`` in place of a run."""
    with (
        mock.patch.multiple(
            dispatch, BACKENDS={"meta": dispatch.GPU}, loaded={}, is_intercepted=lambda: False
        ),
        mock.patch("torchcc.kernels.gpu.checking.Checked._check"),
        mock.patch("torchcc.kernels.gpu.launch.run", launch),
    ):
        yield


def count(layer: torch.nn.Module, images: Any, triton: bool) -> tuple[int, float]:
    """The launches of a call that is not the first, and its bytes over those of a copy."""
    counter, layer = Counter(), layer.to("meta")
    with triton_on_meta(counter.note) if triton else contextlib.nullcontext():
        layer(images)
        counter.launches = counter.bytes = 0
        with counter:
            layer(images)
    return counter.launches, counter.bytes / (2 * sum(image.nbytes for image in images))


def cases() -> dict[str, tuple[torch.nn.Module, Any]]:
    def empty(*shape: int) -> Tensor:
        return torch.empty(shape, dtype=torch.uint8, device="meta")

    batch = empty(IMAGES, 3, SIDE, SIDE)
    sizes = [empty(3, SIDE - 16 * i, SIDE - 8 * (IMAGES - i)) for i in range(IMAGES)]
    return {
        "`NormalizeLight()`": (torchcc.NormalizeLight(), batch),
        "`NormalizeLight(padding=114)`": (torchcc.NormalizeLight(padding=114), batch),
        "`RandomLight()`": (torchcc.RandomLight(), batch),
        "`WhiteBalance()`": (torchcc.WhiteBalance(), batch),
        "The same, on a list of 16 sizes": (torchcc.WhiteBalance(), sizes),
        "`RandomIlluminant()`": (torchcc.RandomIlluminant(), batch),
        "`RandomWhiteBalance()`": (torchcc.RandomWhiteBalance(), batch),
        "`ColorTransfer`": (torchcc.ColorTransfer(torch.rand(3, 8, 8)), batch),
    }


def main() -> None:
    table("Layer", "Launches, Triton", "Launches, torch", "Copies, Triton", "Copies, torch")
    for name, case in cases().items():
        launches, copies = zip(*(count(*case, triton) for triton in (True, False)), strict=True)
        row(name, *launches, *copies)


if __name__ == "__main__":
    main()
