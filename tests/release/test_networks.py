"""The shipped networks still answer as they did in release 5c29e60, whose code printed these."""

import pytest
import torch
from skimage import data
from torch.testing import assert_close

import torchcc
from torchcc.kernels.dispatch import using_kernels

ANSWERS = {
    ("photo", "srgb"): [
        [0.5787, 0.5764, 0.5769, 0.4775],
        [0.6181, 0.5721, 0.5392, 0.3669],
        [0.363, 0.5405, 0.7589, 0.3558],
        [0.5898, 0.5668, 0.5752, 0.3005],
        [0.6149, 0.5681, 0.547, 0.2589],
        [0.54, 0.5759, 0.6138, 0.2756],
    ],
    ("learned", "srgb"): [
        [0.5797, 0.5726, 0.5797, 0.7523],
        [0.5996, 0.5719, 0.5599, 0.6626],
        [0.4393, 0.5632, 0.6999, 0.4383],
        [0.6732, 0.5211, 0.5247, 0.266],
        [0.7172, 0.5174, 0.4668, 0.2446],
        [0.5213, 0.5662, 0.6384, 0.4883],
    ],
    ("learned", "linear"): [
        [0.603, 0.5564, 0.5717, 0.8271],
        [0.6412, 0.5623, 0.5222, 0.8376],
        [0.4293, 0.5639, 0.7055, 0.7759],
        [0.6692, 0.5282, 0.5227, 0.7472],
        [0.7067, 0.5273, 0.4718, 0.7605],
        [0.5252, 0.5674, 0.6342, 0.6876],
    ],
}


def answers(name, space):
    """Each picture's light and confidence. The casts run from none, past the gate, to strong."""
    photos = [
        torch.from_numpy(x[:288:3, :384:3] / 255).movedim(-1, 0).float()
        for x in (data.astronaut(), data.chelsea())
    ]
    casts = torch.tensor([[1.0, 1.0, 1.0], [1.0, 0.97, 0.92], [0.75, 0.9, 1.0]])[..., None, None]
    images = torch.cat([photo * casts for photo in photos])
    found = torchcc.get_estimator(name, space=space).estimate(
        images ** (2.2 if space == "linear" else 1)
    )
    return torch.cat([found.illuminant, found.confidence[:, None]], 1)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize(("name", "space"), ANSWERS)
def test_answers(name, space, kernels):
    with using_kernels(kernels):
        found = answers(name, space)
    # Four decimals are stored, and a network's float32 sums may differ in the fifth.
    assert_close(found, torch.tensor(ANSWERS[name, space]), rtol=0, atol=3e-4)
