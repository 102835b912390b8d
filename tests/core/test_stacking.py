"""A list that is measured as one batch, as on a GPU, gives what its images give in turn."""

import pytest
import torch
from skimage import data
from torch.nn.functional import pad
from torch.testing import assert_close

import torchcc
from torchcc.core import containers
from torchcc.metrics import angular_error

PHOTO = torch.from_numpy(data.chelsea()[::5, ::5].copy()).permute(2, 0, 1)
IMAGES = [
    PHOTO,
    pad(PHOTO[:, :30, 20:].flip(0), (0, 0, 9, 9), value=114),
    torch.tensor([90, 70, 40], dtype=torch.uint8).view(3, 1, 1).expand(3, 64, 20),
    torch.zeros(3, 33, 47, dtype=torch.uint8),
]


def in_turn_and_together(call):
    stacks, stack, in_turn = [], containers._stack, call()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(containers, "_launches_are_dear", lambda _: True)
        patch.setattr(containers, "_stack", lambda images: stacks.append(1) or stack(images))
        return in_turn, call(), bool(stacks)


@pytest.mark.parametrize("name", torchcc.list_estimators())
def test_every_estimator(name):
    layer = torchcc.WhiteBalance(name)
    in_turn, together, stacked = in_turn_and_together(lambda: layer(IMAGES))
    assert stacked
    assert_close(together, in_turn, rtol=0, atol=1)


@pytest.mark.parametrize("options", [{}, {"padding": 114}, {"adaptation": "linear-model"}])
def test_masks_padding_and_offsets(options):
    layer, masks = torchcc.WhiteBalance(**options), [torch.rand(x.shape[1:]) for x in IMAGES]
    in_turn, together, stacked = in_turn_and_together(lambda: layer(IMAGES, mask=masks))
    assert stacked
    assert_close(together, in_turn, rtol=0, atol=1)


def test_a_dark_surround_in_linear_values_is_still_found():
    scene = torch.full((3, 30, 30), 0.01) * torch.tensor([2.0, 1.0, 0.2]).view(3, 1, 1)
    scene[:, 12:18], scene[:, :, 12:18] = 0.9 * torch.rand(3, 6, 30), 0.9 * torch.rand(3, 30, 6)
    estimator = torchcc.get_estimator("gray-world", space="linear")
    *lights, stacked = in_turn_and_together(lambda: estimator([scene, PHOTO / 255]))
    assert stacked
    assert angular_error(*lights).max() < 1e-3


@pytest.mark.parametrize(
    ("images", "options"),
    [
        ([PHOTO, PHOTO / 255], {}),
        ([PHOTO, *[PHOTO[:, :5, :5]] * 6], {}),
        (IMAGES, {"strength": torch.tensor([0.0, 0.5, 1.0, 1.0])}),
    ],
    ids=["two dtypes", "mostly padding", "a strength for each"],
)
def test_what_does_not_stack(images, options):
    layer = torchcc.WhiteBalance(**options)
    in_turn, together, stacked = in_turn_and_together(lambda: layer(images))
    assert not stacked
    assert_close(together, in_turn)
