"""What votes: not a flat border of any colour, and not a nearly black surround."""

import io

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from skimage import data
from torch.nn.functional import pad
from torch.testing import assert_close
from torchvision.transforms.v2.functional import pil_to_tensor, to_dtype, to_pil_image

import torchcc
import torchcc.functional as F
from torchcc.core.sampling import sample
from torchcc.kernels.dispatch import using_kernels
from torchcc.metrics import angular_error

PHOTO = torch.from_numpy(data.chelsea()[::5, ::5].copy()).permute(2, 0, 1)
COLORS = st.tuples(*[st.sampled_from([0, 1, 60, 114, 255])] * 3)
SIDES = st.tuples(*[st.sampled_from([0, 0, 1, 7])] * 4)


def framed(image, color, sides):
    return torch.stack([pad(x, sides, value=value) for x, value in zip(image, color, strict=True)])


def through_scope(image, surround):
    down, across = (torch.linspace(-1.3, 1.3, size) for size in image.shape[1:])
    return image.where(down[:, None].square() + across.square() < 1, surround)


@pytest.mark.parametrize("name", torchcc.list_estimators())
def test_no_estimator_counts_a_border_or_a_dark_surround(name):
    estimator = torchcc.get_estimator(name)
    letterboxed = framed(PHOTO, (114, 114, 114), (0, 0, 15, 15))
    two_frames = framed(framed(PHOTO, (240, 240, 240), (3,) * 4), (20, 60, 160), (9, 20, 0, 4))
    assert angular_error(estimator([letterboxed, two_frames]), estimator(PHOTO)).max() < 0.01
    noise = torch.randint(3, PHOTO.shape, dtype=torch.uint8)
    found = estimator([through_scope(PHOTO, surround) for surround in (0, 1, noise)])
    assert angular_error(found[1:], found[0]).max() < 0.01


@settings(max_examples=60)
@given(COLORS, SIDES, st.sampled_from([torch.uint8, torch.uint16, torch.float64]), st.booleans())
def test_the_grid_is_that_of_the_picture_alone(color, sides, dtype, encoded):
    images = PHOTO[:, :20, :30], framed(PHOTO[:, :20, :30], color, sides)
    space = "srgb" if encoded else "linear"
    alone, bordered = (sample(to_dtype(x, dtype, True), space, None, 8) for x in images)
    assert_close(bordered, alone)


def test_a_border_that_went_through_jpeg():
    file = io.BytesIO()
    photo = torch.from_numpy(data.chelsea()).permute(2, 0, 1)
    to_pil_image(framed(photo, (20, 60, 160), (0, 0, 75, 76))).save(file, "jpeg", quality=90)
    found = F.gray_world(pil_to_tensor(Image.open(file)))
    assert angular_error(found, F.gray_world(photo)) < 0.5


@pytest.mark.parametrize("color", [(150, 128, 90), (3, 2, 1)])
def test_a_flat_image_is_its_own_light(color):
    card = torch.tensor(color, dtype=torch.uint8).view(3, 1, 1).expand(3, 12, 16)
    light = F.convert(card[:, :1, :1] / 255, "srgb", "linear").flatten()
    assert angular_error(F.gray_world(card), light) < 0.01


def test_a_plain_object_on_a_plain_ground_is_no_bordered_picture():
    image = framed(
        torch.tensor([0.6, 0.1, 0.1]).view(3, 1, 1).expand(3, 9, 9), (0.3,) * 3, (8,) * 4
    )
    for one in (image, image.double()):
        assert angular_error(F.gray_world(one, space="linear"), image.mean((1, 2))) < 0.01


@pytest.mark.parametrize("order", [[0, 1], [0, 1, 2], [0, 1, 0, 1, 0]])
def test_stripes_are_no_border(order):
    colors = torch.tensor([[0.6, 0.3, 0.1], [0.1, 0.2, 0.7], [0.2, 0.5, 0.2]])[order]
    image = colors.T[:, :, None].expand(3, -1, 9)
    for turned in (image, image.mT):
        assert angular_error(F.gray_world(turned, space="linear"), colors.mean(0)) < 0.01


def test_a_dark_photograph_and_linear_shadows_still_vote():
    assert sample(PHOTO // 40, "srgb").weight.mean() > 0.95
    scene = torch.rand(3, 20, 20).clamp(0.1, 0.9) * torch.logspace(-4, 0, 20)
    assert sample(scene, "linear").weight.all()


def test_a_dark_surround_in_linear_values():
    scene = 0.2 + 0.6 * torch.rand(3, 40, 50)
    lifted, black = (sample(through_scope(scene, level), "linear") for level in (1 / 255, 0.0))
    assert_close(lifted, black)


def test_a_speck_or_a_seam_is_no_picture():
    light = torch.tensor([0.5, 0.4, 0.2])
    speck, seam = light.view(3, 1, 1).repeat(1, 40, 60), light.view(3, 1, 1).repeat(1, 40, 60)
    speck[2, 20, 30] = 0.9
    seam[:, :, 40:], seam[2, ::2, 39] = 1.0, 0.5  # beside a blown window
    for dtype in (torch.float32, torch.float64):
        found = F.gray_world(torch.stack([speck, seam]).to(dtype), space="linear")
        assert angular_error(found, light).max() < 0.5


@pytest.mark.parametrize("kernels", [True, False])
def test_only_sixteen_lines_beside_a_border_can_be_its_ringing(kernels):
    image = torch.randint(30, 220, (3, 100, 40), dtype=torch.uint8)
    image[:, :10] = image[:, 90:] = 114
    image[:, 10:40] = image[:, 60:90] = torch.randint(105, 124, (3, 30, 40))
    with using_kernels(kernels):
        assert sample(image, "srgb").weight.sum() == (80 - 2 * 16) * 40


@pytest.mark.parametrize("kernels", [True, False])
def test_a_flat_line_with_a_masked_pixel_is_no_border(kernels):
    image, mask = torch.randint(150, 220, (3, 30, 40), dtype=torch.uint8), torch.ones(30, 40)
    image[:, :10], mask[0, 20] = 60, 0
    with using_kernels(kernels):
        assert sample(image, "srgb").weight.sum() == 20 * 40
        assert sample(image, "srgb", mask).weight.sum() == 30 * 40 - 1
