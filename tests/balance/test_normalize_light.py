"""Scenes under lights that the tests multiply in, so that the right answer is the scene's own."""

import pytest
import torch
from torch.nn.functional import avg_pool2d, interpolate, pad
from torch.testing import assert_close
from torchvision.io import decode_jpeg, encode_jpeg

import torchcc
import torchcc.functional as F
from benchmarks.lights import steadiness
from tests.transfer.scenes import photograph

NAMES = ("astronaut", "coffee", "chelsea", "rocket")
SCENES = torch.cat([interpolate(photograph(name)[None], (96, 96)) for name in NAMES])
STICKERS = torch.tensor(
    [[200, 30, 40], [240, 120, 20], [235, 220, 40], [30, 170, 70], [30, 80, 200], [235, 235, 235]]
)
normalize = torchcc.NormalizeLight()


def color(*values):
    return torch.tensor(values).view(3, 1, 1)


def lit(image, light):
    """As an 8-bit file would hold it."""
    return steadiness.lit(255 * image, light) / 255


def gap(first, second):
    """The mean difference, over the second's own deviation."""
    return float((first - second).abs().mean() / second.std())


def mosaic(tiles):
    return torch.cat([torch.cat([*tiles[:2]], -1), torch.cat([*tiles[2:]], -1)], -2)


@pytest.mark.parametrize(
    "light",
    [
        color(1.0, 0.55, 0.2),
        color(0.35, 0.55, 1.0),
        color(0.1, 0.6, 0.1),
        color(1 / 16, 1 / 16, 1 / 16),
        color(1.0, 0.7, 0.4).lerp(color(0.06, 0.1, 0.16), torch.linspace(0, 1, 96)),
    ],
    ids=["warm", "cool", "green", "dim", "mixed"],
)
def test_most_of_a_change_of_light_is_removed(light):
    """The warm one is the hardest: two scenes are orange already, and lose most of their blue."""
    changed = lit(SCENES, light)
    assert gap(normalize(changed), normalize(SCENES)) < 0.5 * gap(changed, SCENES)


def test_a_veil_of_flare_is_mostly_removed():
    veiled = 0.25 + 0.6 * SCENES
    assert abs(normalize(veiled).std() / normalize(SCENES).std() - 1) < 0.15


def test_a_checkerboard_gives_the_formulas_values():
    squares = torch.arange(128)[:, None] + torch.arange(128)
    image = (0.3 + 0.2 * (squares % 2)).expand(3, -1, -1)
    gain = 1.06 / (1.06 * 0.4 + 0.015)
    floor = (0.15**2 + (0.04 / 0.415) ** 2 + (0.1 * gain) ** 2) ** 0.5
    expected = torch.sigmoid(1.1 * (image.double() - 0.4) * gain / floor - 0.45)
    assert_close(normalize(image.double()), expected, rtol=0, atol=1e-6)


def test_a_photograph_keeps_the_values_that_models_are_trained_on():
    found = avg_pool2d(normalize(SCENES[0]), 48).flatten()
    expected = [0.4043, 0.4108, 0.4701, 0.398, 0.4213, 0.4372]
    expected += [0.3928, 0.3794, 0.4215, 0.4599, 0.3536, 0.3684]
    assert_close(found, torch.tensor(expected), rtol=0, atol=2e-4)


def cube(colors, ground):
    """Nine stickers that fill two thirds of the frame, and the view of their centers."""
    image = (ground + 0.02 * torch.rand(1, 60, 60)).expand(3, -1, -1).clone()
    image[:, 6:54, 6:54] = interpolate(colors.T.view(1, 3, 3, 3) / 255, 48)[0]
    return image, (..., slice(14, 47, 16), slice(14, 47, 16))


@pytest.mark.parametrize("ground", [0.15, 0.5, 0.85])
@pytest.mark.parametrize("seed", [*range(10), 267])
def test_colours_that_decide_a_class_stay_apart(seed, ground):
    torch.manual_seed(seed)
    kinds = torch.cat([torch.randperm(6), torch.randint(6, (3,))])
    image, centers = cube(STICKERS[kinds], ground)
    found = normalize(lit(image, color(1.0, 0.6, 0.3)))[centers].flatten(1).T
    assert torch.cdist(found, found)[kinds[:, None] != kinds].min() > 0.08


@pytest.mark.parametrize(("kind", "channel"), [(0, 0), (3, 1), (4, 2)])
@pytest.mark.parametrize("ground", [0.15, 0.85])
def test_a_large_object_of_one_colour_is_not_taken_for_the_light(kind, channel, ground):
    image, _ = cube(STICKERS[[kind] * 9], ground)
    found = normalize(image)[:, 30, 30]
    assert found.argmax() == channel
    assert found.max() - found.min() > 0.3


def test_a_plain_square_on_a_plain_ground_is_no_letterbox():
    image = pad(color(0.8, 0.1, 0.1).expand(3, 30, 30), (17, 17, 17, 17), value=0.5)
    result = normalize(image)
    assert result[0, 32, 32] - result[1, 32, 32] > 0.5
    assert result[:, 2, 2].max() - result[:, 2, 2].min() < 0.1


@pytest.mark.parametrize("level", [0, 2, 6])
def test_the_noise_of_a_black_frame_is_not_stretched_like_a_picture(level):
    frame = (level + 1.5 * torch.randn(3, 240, 320)).clamp(min=0).round().byte()
    picture = (255 * lit(SCENES, 1 / 100)).byte()
    assert picture.float().mean() < 10
    assert normalize(frame).float().std() < 13 < 30 < normalize(picture).float().std()


@pytest.mark.parametrize("size", [(192, 192), (960, 960), (288, 672)])
def test_it_acts_alike_at_any_size(size):
    result = normalize(interpolate(SCENES, size))
    assert gap(interpolate(result, (96, 96), mode="area"), normalize(SCENES)) < 0.02


def test_the_pictures_of_a_mosaic_are_treated_much_as_each_alone():
    lights = torch.tensor([[1, 0.6, 0.3], [0.1, 0.15, 0.25], [0.2, 0.5, 0.2], [1, 1, 1]])
    tiles = lit(SCENES, lights[..., None, None])
    alone, together = mosaic(normalize(tiles)), mosaic(tiles)
    means = together.mean((1, 2), keepdim=True)
    one_light = torch.sigmoid(1.1 * (together / means - 1) / (together / means).std() - 0.45)
    assert gap(normalize(together), alone) < 0.6 * gap(one_light, alone)


@pytest.mark.parametrize("fill", [0, 114])
@pytest.mark.parametrize("bars", [(0, 0, 40, 40), (0, 57, 0, 0), (4, 4, 30, 31)])
def test_a_letterbox_changes_nothing_even_unannounced(fill, bars):
    pictures = (255 * lit(SCENES, color(0.2, 0.1, 0.1))).byte()
    left, top = bars[::2]
    result = normalize(pad(pictures, bars, value=fill))[..., top : top + 96, left : left + 96]
    assert_close(result, normalize(pictures), rtol=0, atol=1)


def codes_apart(first, second, *rows):
    return (normalize(first).float() - normalize(second))[..., slice(*rows), :].abs().mean()


@pytest.mark.parametrize("fill", [0, 114])
@pytest.mark.parametrize("scene", range(len(NAMES)))
def test_a_letterbox_with_noise_or_jpeg_in_its_bars_is_still_one(fill, scene):
    picture = (255 * interpolate(SCENES[scene, None], (180, 320), mode="bilinear")[0]).byte()
    exact = pad(picture, (0, 0, 70, 70), value=fill)
    one_line, noisy = exact.clone(), exact + torch.randint(2, exact.shape).byte()
    one_line[:, 0, ::2] += 1
    packed = decode_jpeg(encode_jpeg(exact, 75))
    for spoiled, most in ((one_line, 0), (noisy, 0), (packed, 1.5)):
        spoiled[:, 70:250] = picture
        assert codes_apart(spoiled, exact, 70, 250) <= most


def test_the_black_edge_of_a_night_picture_is_no_letterbox():
    night = (40 * SCENES[0] * torch.linspace(-0.4, 1, 96).clamp(min=0)[:, None] ** 3).byte()
    assert not night[:, :30].any()
    specked = night.clone()
    specked[:, 0, 3] = 1
    assert codes_apart(specked, night, None) < 0.1


@pytest.mark.parametrize("change", ["noise in the bars", "the edge fades", "the picture shrinks"])
def test_the_result_is_continuous_on_the_way_from_a_letterbox_to_none(change):
    noise, picture = torch.randn(3, 150, 96), SCENES[1].double()

    def frame(way):
        if change == "noise in the bars":
            return pad(picture, (0, 0, 27, 27), value=0.45) + way * 3 / 255 * noise
        if change == "the edge fades":
            return pad(0.3 + (1 - way) * (picture - 0.5) / 40, (0, 0, 27, 27), value=0.3)
        inner = pad(picture[:, :40, :40], (28, 28, 8, 8), value=0.45)
        return pad(inner, (0, 0, 47, 47), value=0.45).lerp(
            pad(picture, (0, 0, 27, 27), value=0.45), (1 - way) ** 3
        )

    def apart(low, high):
        return (normalize(frame(low)) - normalize(frame(high))).abs().mean()

    # Halving an interval toward its larger change would close in on any jump, and keep its size.
    low, high = 0.0, 1.0
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (low, middle) if apart(low, middle) > apart(middle, high) else (middle, high)
    assert 255 * apart(low, high) < 0.01


def test_masked_pixels_do_not_count_and_an_empty_mask_is_none():
    mask = torch.ones(96, 96)
    mask[20:60, 30:70] = 0
    other = torch.where(mask > 0, SCENES, color(0.0, 1.0, 0.0))
    first, second = (normalize(x, mask=mask) * mask for x in (SCENES, other))
    assert_close(first, second)
    assert_close(normalize(SCENES, mask=0 * mask), normalize(SCENES), rtol=0, atol=1e-4)
    assert_close(normalize(SCENES, mask=255 * mask), normalize(SCENES, mask=mask > 0))


def test_linear_values_give_the_same_picture():
    result = F.normalize_light(F.convert(SCENES, "srgb", "linear"), space="linear")
    assert_close(F.convert(result, "linear", "srgb"), normalize(SCENES), rtol=0, atol=1e-4)


def test_a_gray_scene_stays_gray_in_a_space_with_another_white():
    gray = F.convert(SCENES.mean(1, keepdim=True).expand(-1, 3, -1, -1), "srgb", "xyz")
    result = F.convert(F.normalize_light(gray, space="xyz"), "xyz", "srgb")
    assert_close(result, result[:, :1].expand_as(result), rtol=0, atol=1e-4)


def test_rows_that_are_shared_among_threads_or_bands_agree(monkeypatch):
    batch = (255 * interpolate(SCENES[:3], (331, 500))).byte()
    expected = normalize(batch)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert torch.equal(normalize(batch), expected)
    monkeypatch.setattr("torchcc.core.pixels.passes._BAND_PIXELS", 50_000)
    assert_close(normalize(batch.double() / 255), expected.double() / 255, rtol=0, atol=0.6 / 255)
