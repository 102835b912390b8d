import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from torchcc import metrics


def test_lab_agrees_with_colour_science(colour):
    xyz = np.random.default_rng(0).random((200, 3)) ** 3
    assert_close(F.to_lab(xyz, space="xyz").numpy(), colour.XYZ_to_Lab(xyz))


def test_ciede2000_agrees_with_colour_science(colour):
    one, two = np.random.default_rng(0).uniform([0, -90, -90], [100, 90, 90], (2, 2000, 3))
    two[:500] = one[:500] + two[:500] / 30
    one[490:510, 1:] = two[500:520, 1:] = 0
    assert_close(metrics.ciede2000(one, two).numpy(), colour.delta_E(one, two, "CIE 2000"))


def test_hue_difference_is_what_lightness_and_chroma_leave(colour):
    one, two = np.random.default_rng(0).uniform([0, -90, -90], [100, 90, 90], (2, 200, 3))
    mean = (np.hypot(*one.T[1:]) + np.hypot(*two.T[1:])) / 2
    stretch = 1.5 - 0.5 * np.sqrt(mean**7 / (mean**7 + 25**7))
    first, second = (x[:, 1] * stretch + 1j * x[:, 2] for x in (one, two))
    expected = np.sqrt(abs(first - second) ** 2 - (abs(first) - abs(second)) ** 2)
    assert_close(metrics.hue_difference(one, two).numpy(), expected)


def test_uv_distance_agrees_with_colour_science(colour):
    xyz = np.random.default_rng(0).random((2, 50, 3))
    one, two = colour.xy_to_Luv_uv(colour.XYZ_to_xy(xyz))
    assert_close(metrics.uv_distance(*xyz, space="xyz").numpy(), np.linalg.norm(one - two, axis=-1))


@pytest.mark.parametrize("degrees", [0.0, 0.001, 30.0, 179.0])
def test_angular_error_of_known_angles(degrees):
    angle = torch.tensor(degrees).deg2rad()
    turned = 1e-6 * torch.stack([angle.cos(), angle.sin(), angle * 0])
    assert float(metrics.angular_error(turned, [7.0, 0, 0])) == pytest.approx(degrees, rel=1e-5)


def test_black_is_never_a_perfect_estimate():
    assert metrics.angular_error(torch.zeros(3), torch.ones(3)) == 90


def test_summary_of_one_to_a_hundred():
    errors = torch.randperm(100) + 1.0
    assert metrics.summarize(errors) == metrics.Summary(50.5, 50.5, 50.5, 13.0, 88.0)
    with pytest.raises(ValueError, match="at least one"):
        metrics.summarize([])
