"""Build every numba kernel that everyday calls use, for a 64-bit Arm processor.

tests/frameworks/test_arm.py has the environment to run it in.
"""

import gc
import re

import numba
import torch
from llvmlite import binding

import torchcc
import torchcc.functional as F
from torchcc.kernels.cpu.jit import get_ready


def main():
    codes = torch.randint(20, 230, (3, 16, 20), dtype=torch.uint8)
    codes[:, :3] = 114
    floats = (codes / 255).requires_grad_()
    torchcc.WhiteBalance()(codes)
    torchcc.WhiteBalance("learned")(codes)
    torchcc.RandomWhiteBalance()(floats.detach())
    torchcc.RandomIlluminant()(floats.detach())
    torchcc.NormalizeLight()(torchcc.RandomLight()(codes))
    F.color_transfer(codes, codes // 2)
    torchcc.RandomLight(camera=0)(floats).sum().backward()
    F.apply_matrix(floats, torch.rand(3, 3)).sum().backward()
    values = floats.detach()
    torchcc.Adapter(torchcc.RestoreLight(padding=114), mean=0.1, std=0.9)(values)
    torchcc.Adapter(torchcc.RandomMixedLight(), order="bgr")(values.movedim(0, -1).numpy().copy())
    torchcc.WhiteBalance("combined")(torchcc.Demosaic("RGGB")(codes[:1]))
    F.color_transfer(codes, codes // 2, method="reinhard")
    torchcc.MultiColorBalance([[0.5] * 3], method="n-color")(codes, regions=[[0, 0, 4, 4]])
    get_ready()

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    triple = "aarch64-unknown-linux-gnu"
    machine = binding.Target.from_triple(triple).create_target_machine("neoverse-n1", opt=1)
    for found in gc.get_objects():
        if type(found) is numba.core.registry.CPUDispatcher and "compile" in vars(found):
            for signature in found.signatures:
                text = found.inspect_llvm(signature)
                assert not (own := set(re.findall(r"llvm\.x86[\w.]*", text))), (found.__name__, own)
                module = binding.parse_assembly(text)
                module.triple, module.data_layout = triple, str(machine.target_data)
                assert machine.emit_object(module)[18] == 183  # ELF's number for AArch64
            print(found.__name__, len(found.signatures))


if __name__ == "__main__":
    main()
