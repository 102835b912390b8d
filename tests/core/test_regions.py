import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors

import torchcc.functional as F


def test_boxes_and_masks_give_the_exact_mean(monkeypatch):
    monkeypatch.setattr("torchcc.core.pixels.passes._BAND_PIXELS", 20_000)
    image, mask = torch.rand(2, 3, 300, 400), torch.zeros(1, 300, 400, dtype=torch.bool)
    mask[:, 20:290, 10:333] = True
    expected = image[..., 20:290, 10:333].mean((-2, -1))[:, None]
    sized = tv_tensors.BoundingBoxes([[10, 20, 323, 270]], format="XYWH", canvas_size=(300, 400))
    for regions in ([[10, 20, 333, 290]], sized, mask):
        assert_close(F.region_colors(image, regions, space="linear"), expected)


def test_the_mean_is_of_light_not_of_codes():
    checks = torch.tensor([0, 255], dtype=torch.uint8).expand(3, 2, 2)
    assert_close(F.region_colors(checks, [[0, 0, 2, 2]]), torch.full((1, 3), 0.735357))


def test_boxes_that_miss_the_image():
    image = torch.ones(3, 10, 10)
    assert F.region_colors(image, [[5, 5, 50, 50], [20, 20, 30, 30]]).tolist() == [[1] * 3, [0] * 3]
    with pytest.raises(ValueError, match="left, top, right, bottom"):
        F.region_colors(image, [[5, 5, 2, 2]])
