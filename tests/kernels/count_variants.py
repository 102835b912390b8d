"""Print how many variants of each kernel Triton would compile for one layer. No interpreter."""

import json
from collections import defaultdict
from unittest import mock

import torch
from triton.backends.compiler import GPUTarget
from triton.compiler import make_backend
from triton.runtime.jit import create_function_from_signature

import torchcc
from benchmarks.launches import triton_on_meta
from torchcc.kernels.gpu import checking
from torchcc.kernels.gpu.examples import example

BACKEND = make_backend(GPUTarget("cuda", 90, 32))
SHAPES = [(1, 480, 640), (2, 427, 640), (16, 333, 500), (1, 375, 17), (3, 17, 23), (1, 1080, 1920)]


def variants(layer):
    found = defaultdict(set)

    def note(kernel, programs, *arguments, **constants):
        bind = create_function_from_signature(kernel.signature, kernel.params, BACKEND)
        found[kernel.__name__].add(str(bind(*arguments, **constants)[1]))

    def check(checked, arguments):
        checked.kernel(*example(checked.name, arguments))

    with triton_on_meta(note), mock.patch.object(checking.Checked, "_check", check):
        for count, height, width in SHAPES:
            layer.to("meta")(torch.empty(count, 3, height, width, dtype=torch.uint8, device="meta"))
    return {name: len(kinds) for name, kinds in found.items()}


if __name__ == "__main__":
    layers = [torchcc.WhiteBalance(), torchcc.WhiteBalance("gray-world", padding=114)]
    layers += [torchcc.NormalizeLight(), torchcc.RandomLight()]
    most = defaultdict(int)
    for layer in (*layers, torchcc.ColorTransfer(torch.rand(3, 4, 4))):
        for name, count in variants(layer).items():
            most[name] = max(most[name], count)
    print(json.dumps(most))
