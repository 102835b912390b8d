import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcc.functional as F
from torchcc.kernels.cpu import pca
from torchcc.transfer import maps
from torchcc.transfer.statistics import measure


@settings(max_examples=100)
@given(
    st.integers(0, 10_000), st.floats(0, 1), st.floats(-90, 90), st.sampled_from([0, 0.004, 0.05])
)
def test_the_kernel_matches_the_definition(seed, rho, theta, noise):
    torch.manual_seed(seed)
    mixing = torch.rand(5, 3, 3).double() * 10 ** -(2 * torch.rand(5, 1, 3))
    images = 0.2 + (mixing @ torch.rand(5, 3, 60).double()).view(5, 3, 6, 10)
    mask = torch.ones(4, 6, 10)
    mask[0] = 0
    options = {"theta": theta, "noise": noise, "mask": mask, "clip": False}
    tensor = torch.tensor(rho, dtype=torch.float64)  # which the kernel does not take
    expected = F.color_transfer(images[:4], images[4], rho=tensor, **options)
    assert_close(F.color_transfer(images[:4], images[4], rho=rho, **options), expected)


def test_the_kernel_follows_the_constants_that_it_is_given(monkeypatch):
    source, target = (measure(x, None, "pca") for x in (torch.rand(3, 9, 9), torch.rand(3, 9, 9)))
    arguments = source, target.each(lambda field: 4 * field), "pca", 1.0, 0.0, 0.05
    usual = maps.transfer_map(*arguments)
    got = pca.transfer_map(*arguments, trusted=6.0, least_variance=maps.LEAST_VARIANCE)
    monkeypatch.setattr(maps, "TRUSTED", 6.0)
    assert_close(got, maps._transfer_map.__wrapped__(*arguments), rtol=0, atol=1e-4)
    assert (got[0] - usual[0]).abs().max() > 0.1
