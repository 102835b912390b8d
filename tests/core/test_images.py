import pytest
import torch

import torchcc.functional as F
from torchcc import WhiteBalance


@pytest.mark.parametrize(
    ("shape", "fix"),
    [
        ((8, 9, 3), "movedim"),
        ((1, 8, 9), "gray"),
        ((8, 9), "gray"),
        ((2, 4, 8, 9), "RGBA"),
        ((3, 0, 4), "one pixel"),
    ],
)
def test_wrong_shapes_get_the_shape_and_the_fix(shape, fix):
    with pytest.raises(ValueError, match=fix) as caught:
        WhiteBalance("gray-world")(torch.rand(shape))
    assert str(shape) in str(caught.value)


def test_wrong_types():
    with pytest.raises(TypeError, match="int64"):
        F.gray_world(torch.ones(3, 4, 4, dtype=torch.int64))
    with pytest.raises(TypeError, match="from_numpy"):
        WhiteBalance("gray-world")(torch.rand(4, 4, 3).numpy())


@pytest.mark.parametrize(
    ("change", "cause"), [(lambda x: x * 255, "0..255"), (lambda x: (x - 0.45) / 0.225, "mean/std")]
)
def test_floats_out_of_range_are_named(change, cause):
    image = change(torch.rand(2, 3, 50, 60))
    with pytest.warns(UserWarning, match=cause):
        WhiteBalance("gray-world")(image)
    WhiteBalance("gray-world", space="linear")(image)  # linear values have no range


@pytest.mark.parametrize("shape", [(5, 4), (3, 4, 5), (2, 3, 4, 5), (1, 2, 1, 4, 5)])
def test_masks_that_do_not_fit(shape):
    with pytest.raises(ValueError, match="mask"):
        F.gray_world(torch.rand(2, 3, 4, 5), mask=torch.ones(shape))


def test_a_batch_of_three_with_height_three():
    images, masks = torch.rand(3, 3, 3, 3), torch.rand(3, 3, 3)
    layer = WhiteBalance("gray-world")
    singles = [layer(image, mask=mask) for image, mask in zip(images, masks, strict=True)]
    torch.testing.assert_close(layer(images, mask=masks), torch.stack(singles))
