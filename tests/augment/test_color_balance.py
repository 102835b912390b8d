import pytest
import torch
from torch.testing import assert_close

from torchcc import RandomColorBalance

ANCHORS = torch.tensor([[0.9, 0.9, 0.9], [0.5, 0.1, 0.1], [0.1, 0.4, 0.1]])


def test_anchors_move_by_the_drawn_shift_and_mixtures_follow():
    layer = RandomColorBalance(0.1, anchors=ANCHORS, space="linear")
    colors = torch.cat([ANCHORS, ANCHORS.mean(0, keepdim=True)])
    images = colors.T.reshape(1, 3, 1, 4).expand(200, -1, -1, -1)
    params = layer.draw(images)
    moved = (layer(images, params=params) - images).squeeze(2).mT
    assert_close(moved, torch.cat([params["shift"], params["shift"].mean(1, keepdim=True)], 1))
    assert_close(moved[:, :3].abs().amax((0, 2)), 0.1 * ANCHORS.norm(dim=1), rtol=0.02, atol=0)


def test_dependent_anchors_are_refused():
    with pytest.raises(ValueError, match="three clearly different colours"):
        RandomColorBalance(anchors=[[0.2] * 3, [0.5] * 3, [0.8] * 3])
