"""The adaptation for finished photographs, and when a layer chooses it."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from torchcc import WhiteBalance
from torchcc.kernels import dispatch
from torchcc.metrics import angular_error, ciede2000

WARM = [1.5, 0.9, 0.35]
LIGHTS = st.tuples(*[st.floats(0.0, 1.0)] * 3)
PHOTO = torch.from_numpy(data.astronaut()[::4, ::4].copy()).permute(2, 0, 1)
CAST = torchcc.RandomWhiteBalance(3200, tint=0, exposure=0, sensor=1, shoulder=0.8, lamp=0)(PHOTO)


def tone(light=WARM, **options):
    return WhiteBalance(illuminant=light, adaptation="tone", **options)


def test_it_is_the_documented_formula(colour):
    sensor = np.array([[0.78, 0.19, 0.03], [0.05, 0.86, 0.09], [0.01, 0.09, 0.90]])
    gray = (
        0.2
        * np.array(WARM)
        / np.dot(WARM, colour.models.RGB_COLOURSPACE_BT709.matrix_RGB_to_XYZ[1])
    )
    responses = sensor @ (gray / (1 - 0.8 * gray))
    gains = (responses[0] + 15 * responses[1]) / 16 / responses
    image = 0.9 * torch.rand(3, 9, 11, dtype=torch.float64)
    linear = colour.cctf_decoding(image.flatten(1).numpy())
    opened = (
        np.linalg.solve(sensor, gains[:, None] * sensor) @ (linear / (1 - 0.8 * linear))
    ).clip(0)
    expected = colour.cctf_encoding((opened / (1 + 0.8 * opened)).clip(0, 1))
    assert_close(tone()(image).flatten(1).numpy(), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("space", ["srgb", "display-p3", "linear"])
@pytest.mark.parametrize("kernels", [True, False])
def test_a_neutral_light_changes_nothing(monkeypatch, space, kernels):
    monkeypatch.setattr(dispatch, "enabled", kernels)
    floats = torch.rand(3, 30, 40)
    images = [(floats * 255).to(torch.uint8), (floats * 65535).to(torch.uint16)]
    for layer in (tone([0.3, 0.3, 0.3], space=space), tone(strength=0, space=space)):
        assert all(torch.equal(layer(image), image) for image in images)
        assert_close(layer(floats), floats, rtol=0, atol=0 if kernels else 1e-6)


@given(st.tuples(*[st.floats(0.4, 1.0)] * 3), st.sampled_from(["srgb", "display-p3"]))
def test_a_middle_gray_under_the_light_becomes_gray_and_white_stays(light, space):
    light = torch.tensor(light)
    luminance = torch.tensor(torchcc.get_estimator("gray-world", space=space).space.luminance)
    gray = F.convert((0.2 * light / (light @ luminance)).view(3, 1, 1), "linear", "srgb")
    result = tone(light, space=space)(torch.cat([gray, torch.ones(3, 1, 1)], -1))
    assert result[:, 0, 0].std() < 1e-5
    assert result[0, 0, 0] == pytest.approx(0.485, abs=0.05)
    assert_close(result[:, 0, 1], torch.ones(3))


@given(LIGHTS, st.sampled_from([torch.uint8, torch.float32]), st.booleans(), st.booleans())
def test_the_kernel_matches_the_definition(light, dtype, clip, encoded):
    image = torch.rand(2, 3, 9, 150) * 1.2 - 0.1
    white = 255 if dtype == torch.uint8 else 1
    image = (image.clamp(0, 1) * 255).to(dtype) if white > 1 else image
    layer = tone([light, [1, 1, 1]], clip=clip, output_space="srgb" if encoded else "linear")
    exact = layer(image.double() / white)
    exact = (exact.clamp(0, 1) * 255).round() if white > 1 else exact
    assert_close(layer(image).double(), exact, rtol=1e-4, atol=1 if white > 1 else 2e-4)


@given(LIGHTS)
def test_the_gains_are_bounded(light):
    shadow = torch.full((3, 1, 1), 1e-3)
    assert tone(light, space="linear")(shadow).max() < 9 * 1e-3


def test_a_sky_with_one_clipped_channel_takes_no_opposite_tint():
    sky, cherry = tone()(torch.tensor([[1.0, 0.97, 0.86], [1.0, 0.2, 0.2]])[..., None, None])
    assert sky[0] == sky.max()
    assert sky.min() > 0.95
    assert cherry[0] < 0.97  # the brightest channel is still dimmed


def test_a_dim_warm_room_does_not_turn_blue():
    room = F.apply_matrix(PHOTO, torch.diag(torch.tensor([0.3, 0.1, 0.002])))
    room = (room + 6 * torch.rand(room.shape)).to(torch.uint8)
    red, green, blue = WhiteBalance()(room).int()
    assert (blue > 1.5 * torch.maximum(red, green) + 20).float().mean() < 0.01
    assert WhiteBalance(adaptation="diagonal").matrix(room).max() < 11


def test_it_undoes_a_cameras_wrong_balance_better_than_channel_gains():
    def develop(raw):  # another sensor than the adaptation's, and a curve of another kind
        matrix = torch.tensor([[1.7, -0.6, -0.1], [-0.2, 1.5, -0.3], [0.0, -0.5, 1.5]])
        linear = F.apply_matrix(raw.clamp(max=1), matrix, space="linear", clip=True)
        return F.convert(torch.tanh(2 * linear) / np.tanh(2), "linear", "srgb")

    raw, gains = torch.rand(1, 40, 40) ** 2 * (0.6 + 0.4 * torch.rand(3, 40, 40)), [1.4, 1.0, 0.55]
    gains = torch.tensor(gains).view(3, 1, 1)
    light = F.convert(develop(0.09 * gains), "srgb", "linear").flatten()

    def error(adaptation):
        result = WhiteBalance(illuminant=light, adaptation=adaptation)(develop(raw * gains))
        return ciede2000(*(F.to_lab(x.movedim(0, -1)) for x in (result, develop(raw)))).mean()

    assert error("tone") < 0.6 * min(error("diagonal"), error("bradford"))


def test_a_target_and_another_output_space():
    image = 0.4 + 0.6 * torch.rand(3, 8, 9)
    assert_close(tone(target=WARM)(image), image)
    linear_p3 = dataclasses.replace(tone(space="display-p3").space, encoded=False)
    converted = tone(space="display-p3", output_space="srgb")(image)
    expected = F.convert(tone(space="display-p3", output_space=linear_p3)(image), linear_p3, "srgb")
    assert_close(converted, expected, rtol=0, atol=1e-4)


def test_gradients_are_right():
    image = (0.2 + 0.7 * torch.rand(3, 2, 3, dtype=torch.float64)).requires_grad_()
    light = torch.tensor([1.1, 1.0, 0.8], dtype=torch.float64, requires_grad=True)
    layer = WhiteBalance(adaptation="tone")
    assert torch.autograd.gradcheck(lambda x, y: layer(x, illuminant=y), (image, light))


@pytest.mark.parametrize("space", ["xyz", "camera"])
def test_it_is_refused_where_there_is_no_tone_curve(space):
    with pytest.raises(ValueError, match="finished photographs"):
        tone(space=space)


def test_the_default_is_photo_with_tone():
    expected = WhiteBalance("photo", adaptation="tone")(CAST)
    for layer in (WhiteBalance(), WhiteBalance("auto"), WhiteBalance("photo")):
        assert torch.equal(layer(CAST), expected)
        assert torch.equal(layer(CAST, illuminant=layer.estimate(CAST)), expected)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "learned"},
        {"estimator": "gray-world"},
        {"estimator": torchcc.get_estimator("auto", prior="none")},
        {"illuminant": WARM},
        {"temperature": 3200},
        {"region": (2, 2, 9, 9)},
        {"space": "linear"},
    ],
)
def test_a_named_estimator_or_light_keeps_channel_gains(options):
    expected = WhiteBalance(**options, adaptation="diagonal")(CAST)
    assert torch.equal(WhiteBalance(**options)(CAST), expected)


def test_the_default_layers_regions_get_channel_gains():
    layer, gains = WhiteBalance(), WhiteBalance(adaptation="diagonal")
    assert torch.equal(
        layer.matrix(CAST, region=(2, 2, 9, 9)), gains.matrix(CAST, region=(2, 2, 9, 9))
    )
    assert torch.equal(layer(CAST, region=(2, 2, 9, 9)), gains(CAST, region=(2, 2, 9, 9)))


def test_the_video_and_learnable_layers_take_it():
    frames, _ = torchcc.VideoWhiteBalance()(torch.stack([CAST, CAST]) / 255)
    assert_close(frames[1], WhiteBalance()(CAST / 255), rtol=0, atol=1e-4)
    layer = torchcc.LearnableWhiteBalance(adaptation="tone")
    result = layer(CAST / 255)
    expected = WhiteBalance("shades-of-gray", adaptation="tone")(CAST / 255)
    assert_close(result, expected, rtol=0, atol=1e-4)
    result.mean().backward()
    assert all(one.grad.abs().sum() > 0 for one in layer.parameters())


def test_the_default_restores_a_photograph_better_than_the_released_one():
    def error(image):
        return ciede2000(F.to_lab(image.movedim(0, -1)), F.to_lab(PHOTO.movedim(0, -1))).mean()

    released = WhiteBalance("learned", adaptation="diagonal")
    assert error(WhiteBalance()(CAST)) < min(0.4 * error(CAST), 0.7 * error(released(CAST)))
    assert angular_error(WhiteBalance().estimate(CAST), [1, 1, 1]) > 15


@pytest.mark.parametrize(("level", "share"), [(0.85, 0.0), (0.9, 0.5), (0.95, 1.0)])
def test_a_gray_stays_white_more_and_more_as_it_is_blown(level, share):
    gray, gains = torch.full((3, 1, 1), level), torch.tensor([0.5, 1.0, 1.0])
    kept = F.apply_matrix(gray, gains.diag(), space="linear", keep_white=True)
    assert_close(kept.flatten(), level * gains.lerp(torch.ones(3), share))
