"""Photographs that the tests dim, so that the right answer is the photograph."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import avg_pool2d, interpolate
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests.transfer.scenes import photograph

SCENES = torch.cat(
    [interpolate(photograph(name)[None], (96, 128), mode="area") for name in ("coffee", "chelsea")]
)
restore = torchcc.RestoreLight()


def dimmed(image, stops, noise=0.0, cast=(1.0, 1.0, 1.0)):
    dark = 255 * F.apply_matrix(image, torch.tensor(cast).diag() / 2**stops)
    return (dark + noise * torch.randn_like(dark)).round().clamp(0, 255).byte()


def codes_off(first, second):
    return float((first.float() - second.float()).abs().mean())


def test_a_well_lit_photograph_and_a_strength_of_zero_change_nothing():
    good, dark = dimmed(SCENES[1], 0), dimmed(SCENES, 5)
    assert torch.equal(restore(good), good)
    assert torch.equal(torchcc.RestoreLight(0)(dark), dark)


@pytest.mark.parametrize("stops", [4, 6])
def test_a_dim_photograph_comes_near_the_good_one(stops):
    dark = dimmed(SCENES, stops, noise=1.0)
    assert codes_off(restore(dark), 255 * SCENES) < 28 < 70 < codes_off(dark, 255 * SCENES)


def test_noise_stays_below_that_of_a_plain_gain_and_edges_stay_sharp():
    scene = torch.full((3, 96, 128), 0.3)
    scene[..., 64:] = 0.7
    dark = dimmed(scene, 4, noise=1.5)
    result = restore(dark).float()
    step = result[..., 70:].mean() - result[..., :58].mean()
    plain = step / (dark[..., 70:].float().mean() - dark[..., :58].float().mean())
    assert result[..., 20:40].std() < 0.5 * 1.5 * plain
    assert result[..., 65].mean() - result[..., 62].mean() > 0.8 * step


def test_a_night_is_lifted_with_no_halo_and_its_lamp_stays_white():
    night = (14 + 3 * torch.randn(1, 96, 128)).expand(3, -1, -1).round().byte().clone()
    night[:, 30:50, 50:80] = 255
    result = restore(night).float()
    ground = avg_pool2d(result[:, 52:92], 8)
    assert result[:, 32:48, 52:78].min() == 255
    assert 28 < ground.min() <= ground.max() < 1.15 * ground.min()


@given(st.integers(0, 100), st.floats(0.02, 1), st.floats(0, 2))
def test_it_keeps_the_order_of_a_ramp_and_the_gray_of_a_gray_one(seed, level, strength):
    torch.manual_seed(seed)
    image = level * torch.rand(1, 40, 1).sort(1).values.expand(3, -1, 30)
    result = F.restore_light(image, strength)
    assert_close(result, result[:1].expand_as(result), rtol=0, atol=1e-5)
    assert (result[0, :, 0].cummax(0).values - result[0, :, 0]).max() < 0.02
    assert 0 <= result.min() <= result.max() <= 1


@pytest.mark.parametrize("level", [0, 3])
def test_a_black_frame_stays_black(level):
    frame = (level + 1.5 * torch.randn(3, 240, 320)).clamp(min=0).round().byte()
    assert restore(frame).float().mean() < level + 3


@pytest.mark.parametrize("rows", [3, 10])
def test_a_bar_of_text_hardly_changes_the_picture(rows):
    dark = (0.2 * 255 * SCENES[1]).byte()
    printed = dark.clone()
    printed[:, -rows:] = 255
    printed[:, 1 - rows : -1, 2:60:3] = 0
    assert codes_off(*(restore(x)[:, -rows - 15 : -rows] for x in (printed, dark))) < 10


@pytest.mark.parametrize("stops", [0, 4])
def test_a_round_view_is_as_the_whole_picture(stops):
    plain = dimmed(SCENES[1], stops)
    radius = torch.hypot(torch.linspace(-1, 1, 96)[:, None], torch.linspace(-1, 1, 128))
    rim, seen = (radius > 0.8) & (radius < 0.98), torch.where(radius > 1, 3, plain)
    assert codes_off(restore(seen)[:, rim], restore(plain)[:, rim]) < 10


def test_linear_values_give_the_same_picture_and_keep_what_is_above_white():
    dark = dimmed(SCENES, 4) / 255
    linear = F.convert(dark, "srgb", "linear")
    result = F.convert(F.restore_light(linear, space="linear"), "linear", "srgb")
    assert_close(result, restore(dark), rtol=0, atol=1e-3)
    linear[..., 0, 0] = 5.0
    assert_close(
        F.restore_light(linear, space="linear")[..., 0, 0], linear[..., 0, 0], rtol=0.01, atol=0
    )


def test_bands_and_threads_agree(monkeypatch):
    batch = dimmed(interpolate(SCENES, (331, 500)), 4, noise=1.0)
    expected = restore(batch)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert torch.equal(restore(batch), expected)
    monkeypatch.setattr("torchcc.core.pixels.passes._BAND_PIXELS", 50_000)
    assert_close(restore(batch.double() / 255), expected.double() / 255, rtol=0, atol=0.6 / 255)


@pytest.mark.parametrize(
    "make", [torchcc.RestoreLight, torchcc.NormalizeLight, torchcc.RandomLight]
)
def test_one_channel_is_as_three_equal_ones(make):
    gray = dimmed(SCENES[0], 3)[1:2]

    def run(layer, image):
        torch.manual_seed(0)
        return layer(image)

    expected = run(make(), gray.expand(3, -1, -1))[1:2]
    assert torch.equal(run(make(), gray), expected)
    array = run(torchcc.Adapter(make(), order="bgr"), gray.movedim(0, -1).numpy())
    np.testing.assert_array_equal(array, expected.movedim(0, -1).numpy())


def test_a_night_with_a_few_small_lamps_stays_a_night():
    dark = dimmed(SCENES[0], 5, 1.0).repeat_interleave(3, 1).repeat_interleave(3, 2)
    night = dark.clone()
    night[:, 100:106, 100:110] = night[:, 150:156, 250:260] = 255
    assert 1.3 * night.float().mean() < restore(night).float().mean()
    assert restore(night).float().mean() < 0.7 * restore(dark).float().mean()


def test_a_dim_gray_scene_loses_most_of_its_cast():
    gray = SCENES[1].mean(0, keepdim=True).expand(3, -1, -1)
    dark = dimmed(gray, 5, cast=(1.0, 0.7, 0.45))
    before, after = (x.float().mean((1, 2)).log() for x in (dark, restore(dark)))
    assert 0 < after[0] - after[2] < 0.4 * (before[0] - before[2])


@pytest.mark.parametrize(
    "light",
    [(1.3, 0.9, 0.4), (0.6, 1.0, 1.7), (1.5, 0.4, 1.3), (1.5, 0.8, 0.1)],
    ids=["tungsten", "shade", "grow lamp", "sodium"],
)
def test_a_well_lit_photograph_loses_most_of_a_strong_cast(light):
    good = dimmed(photograph("astronaut"), 0.6)
    cast = dimmed(good / 255, 0, cast=light)
    assert codes_off(restore(cast), good) < 0.5 * codes_off(cast, good)
    assert torch.equal(torchcc.RestoreLight(0)(cast), cast)


@pytest.mark.parametrize("color", [(230, 140, 60), (60, 110, 220), (200, 60, 190)])
def test_one_flat_colour_is_no_cast(color):
    flat = torch.tensor(color, dtype=torch.uint8).view(3, 1, 1).expand(3, 64, 64)
    assert torch.equal(restore(flat), flat)
