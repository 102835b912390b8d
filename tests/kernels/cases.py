"""Inputs for the kernels' property tests, and the choice of kernels."""

import contextlib
import importlib.util
import os

import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from torch.utils._pytree import tree_map_only

from torchcc.core.pixels import lookup
from torchcc.kernels import dispatch

needs_kernels = pytest.mark.skipif(not dispatch.ALLOWED, reason="TORCHCC_NO_KERNELS is set")

WHITE = {torch.uint8: 255, torch.uint16: 65535, torch.float32: 1}
LAYOUTS = {
    "planar": lambda x: x,
    "last": lambda x: x.movedim(-3, -1).contiguous().movedim(-1, -3),
    "cropped": lambda x: torch.cat([x, x], -1)[..., : x.shape[-1]],
    "cropped last": lambda x: LAYOUTS["last"](torch.cat([x, x], -1))[..., : x.shape[-1]],
}
SPACES = st.sampled_from(["srgb", "srgb", "linear"])


@st.composite
def images(draw, dtypes=tuple(WHITE)):
    torch.manual_seed(draw(st.integers(0, 10_000)))
    dtype = draw(st.sampled_from(dtypes))
    values = torch.rand(2, 3, draw(st.integers(1, 50)), draw(st.integers(1, 70))) ** 2
    values = 1.3 * values - 0.1  # shadows, and both sides of the range
    if dtype != torch.float32:
        values = (values.clamp(0, 1) * WHITE[dtype]).round().to(dtype)
    return LAYOUTS[draw(st.sampled_from(list(LAYOUTS)))](values)


def random_matrices(diagonal):
    gains = torch.diag_embed(4 ** (2 * torch.rand(2, 3) - 1))
    return gains if diagonal else gains / 2 + 0.1 * torch.randn(2, 3, 3)


@contextlib.contextmanager
def kernels_of(backend):
    """CPU tensors take numba's kernels, Triton's, or none.

    Triton's run on a GPU if there is one, and otherwise in its interpreter.
    """
    if backend != "torch" and not dispatch.ALLOWED:
        pytest.skip("TORCHCC_NO_KERNELS is set")
    if backend == "triton" and not importlib.util.find_spec("triton"):
        pytest.skip("Triton is missing")
    packages = {"numba": dispatch.BACKENDS, "triton": {"cpu": dispatch.GPU}, "torch": {}}
    with pytest.MonkeyPatch.context() as patch, np.errstate(all="ignore"):
        patch.setattr(dispatch, "BACKENDS", packages[backend])
        patch.setattr(dispatch, "loaded", {})
        patch.setattr(lookup, "_rounds_as_kernels", lambda _: False)  # as on other devices
        if backend == "triton" and not os.environ.get("TRITON_INTERPRET"):
            patch.setattr(dispatch, "_run", on_the_gpu)
        yield


def on_the_gpu(kernel, arguments):
    result = kernel(*tree_map_only(torch.Tensor, torch.Tensor.cuda, arguments))
    return tree_map_only(torch.Tensor, torch.Tensor.cpu, result)
