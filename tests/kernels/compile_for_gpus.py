"""Build the kernels that everyday calls launch, for real GPUs. It needs no interpreter set."""

import sys
import traceback

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

import torchcc
import torchcc.functional as F
from benchmarks.launches import triton_on_meta

TARGETS = {
    "sm_75": GPUTarget("cuda", 75, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
built = set()


def kind(value):
    if isinstance(value, tuple):
        return tuple(map(kind, value))
    return mangle_type(value)


def build(kernel, programs, *arguments, **constants):
    target = TARGETS[sys.argv[1]]
    options = {"num_warps": constants.pop("num_warps", 4)}
    given = dict(zip(kernel.arg_names, arguments, strict=False))
    constants |= {name: None for name, value in given.items() if value is None}
    types = {n: "constexpr" if n in constants else kind(given[n]) for n in kernel.arg_names}
    key = kernel.__name__, str(types), str(constants)
    if key not in built:
        built.add(key)
        try:
            code = triton.compile(ASTSource(kernel, types, constants), target, options).asm
        except Exception:  # a layer would only warn, and in brief
            sys.exit(traceback.format_exc())
        assert code["cubin" if target.backend == "cuda" else "hsaco"]


def main():
    dtype = getattr(torch, sys.argv[2])
    image = torch.empty(2, 3, 40, 50, dtype=dtype, device="meta")
    with triton_on_meta(build):
        torchcc.NormalizeLight()(torchcc.RandomLight().to("meta")(image))
        torchcc.NormalizeLight(padding=114)(image)
        if dtype == torch.uint8:
            torchcc.WhiteBalance().to("meta")(image)
            torchcc.ColorTransfer(torch.rand(3, 4, 4)).to("meta")(image)
        else:
            image = image.contiguous(memory_format=torch.channels_last)
            matrix, offset = (torch.empty(2, 3, *n, device="meta") for n in ([3], []))
            if dtype == torch.float32:
                F.gray_world(image, space="linear", mask=image[:, 0])
                result = F.apply_matrix(image, matrix.requires_grad_(), offset, keep_white=True)
            else:
                result = torchcc.RandomWhiteBalance().to("meta")(image.requires_grad_())
            result.sum().backward()
    print(*sorted({name for name, *_ in built}))


if __name__ == "__main__":
    main()
