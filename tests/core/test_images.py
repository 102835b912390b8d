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
    with pytest.raises(ValueError, match=cause):
        WhiteBalance("gray-world")(image)
    WhiteBalance("gray-world", space="linear")(image)  # linear values have no range


def test_overshoot_a_hot_pixel_and_a_nan_pass_but_hide_no_wrong_range():
    image = 1.5 * torch.rand(3, 20, 20) - 0.1
    image[0, 0, :2] = torch.tensor([200.0, torch.nan])
    F.gray_world(image)
    with pytest.raises(ValueError, match=r"Adapter\(layer, white=255"):
        F.gray_world(255 * image.abs())


def test_a_hazy_picture_normalised_with_halves_is_named():
    hazy = 0.35 + 0.25 * torch.rand(3, 50, 60)
    with pytest.raises(ValueError, match=r"Adapter\(layer, mean="):
        F.gray_world(2 * hazy - 1)
    F.gray_world(hazy - torch.tensor([0.0, 0.0, 0.6]).view(3, 1, 1))  # out of gamut, unclipped


@pytest.mark.parametrize("white", [1023, 4095, 16383])
def test_fewer_bits_in_uint16_are_named(white):
    clipped = (1.2 * white * torch.rand(3, 50, 60)).clamp(max=white).to(torch.uint16)
    for space in ("srgb", "camera"):
        with pytest.raises(ValueError, match=rf"white is {white}.*Adapter"):
            F.gray_world(clipped, space=space)


def test_dark_uint16_is_not_taken_for_fewer_bits_without_cause():
    dark = (3000 * torch.rand(3, 50, 60)).to(torch.uint16)
    F.gray_world(dark, space="camera")
    with pytest.raises(ValueError, match="12-bit"):
        F.gray_world(dark)
    dark[:, 1, 1] = 60000  # a lamp at night
    F.gray_world(dark)


@pytest.mark.parametrize("shape", [(8, 9, 3), (8, 9, 4), (4, 8, 9), (5, 8, 9)])
def test_other_layouts_point_to_the_adapter(shape):
    with pytest.raises(ValueError, match="Adapter"):
        F.gray_world(torch.rand(shape))


@pytest.mark.parametrize("shape", [(5, 4), (3, 4, 5), (2, 3, 4, 5), (1, 2, 1, 4, 5)])
def test_masks_that_do_not_fit(shape):
    with pytest.raises(ValueError, match="mask"):
        F.gray_world(torch.rand(2, 3, 4, 5), mask=torch.ones(shape))


def test_a_batch_of_three_with_height_three():
    images, masks = torch.rand(3, 3, 3, 3), torch.rand(3, 3, 3)
    layer = WhiteBalance("gray-world")
    singles = [layer(image, mask=mask) for image, mask in zip(images, masks, strict=True)]
    torch.testing.assert_close(layer(images, mask=masks), torch.stack(singles))
