import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from torchcc import ColorSpace, WhiteBalance

CANON_5D = [[0.6347, -0.0479, -0.0972], [-0.8297, 1.5954, 0.2480], [-0.1968, 0.2131, 0.7649]]


@pytest.mark.parametrize(("ours", "theirs"), [("srgb", "sRGB"), ("display-p3", "Display P3")])
def test_conversion_to_xyz_agrees_with_colour_science(colour, ours, theirs):
    space = colour.RGB_COLOURSPACES[theirs].copy()
    space.use_derived_transformation_matrices(True)
    image = torch.rand(3, 8, 9, dtype=torch.float64) ** 2
    expected = colour.RGB_to_XYZ(image.movedim(0, -1).numpy(), space, apply_cctf_decoding=True)
    xyz = F.convert(image, ours, "xyz")
    assert_close(xyz.movedim(0, -1).numpy(), expected, rtol=0, atol=1e-9)
    assert_close(F.convert(xyz, "xyz", ours), image)


def test_camera_space_inverts_its_matrix():
    xyz = torch.rand(3, 4, 5, dtype=torch.float64)
    sensor = torch.einsum("ij,jhw->ihw", torch.tensor(CANON_5D, dtype=torch.float64), xyz)
    assert_close(F.convert(sensor, ColorSpace.from_camera(CANON_5D), "xyz"), xyz)


def test_rawpys_four_rows_give_the_same_space():
    padded = np.vstack([CANON_5D, np.zeros(3)])
    assert {ColorSpace.from_camera(padded)} == {ColorSpace.from_camera(CANON_5D)}


@pytest.mark.parametrize(
    "matrix", [np.zeros((3, 3)), np.ones((3, 3)), np.eye(4), np.eye(3) * np.nan]
)
def test_unusable_camera_matrices_are_refused(matrix):
    with pytest.raises(ValueError, match="xyz_to_camera must be"):
        ColorSpace.from_camera(matrix)


def test_a_wrong_name_is_answered_with_the_right_ones():
    with pytest.raises(ValueError, match=r"'srgb', 'linear'.*got 'rgb'"):
        F.gray_world(torch.rand(3, 4, 4), space="rgb")


@pytest.mark.parametrize(
    "options", [{"adaptation": "bradford"}, {"temperature": 3000}, {"output_space": "srgb"}]
)
def test_unknown_primaries_say_how_to_supply_a_matrix(options):
    with pytest.raises(ValueError, match="from_camera"):
        WhiteBalance(space="camera", **options)
