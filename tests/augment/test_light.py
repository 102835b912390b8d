import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests.contract.table import images

OPTIONS = ("color", "dimness", "unevenness", "camera")
POOR_CAMERAS = {"blur": torch.tensor([0, 1.1, 0.7]), "compression": torch.tensor([0.5, 0, 1.5])}
GRAYS = torch.full((2000, 3, 8, 8), 0.4)


def only(*names, **options):
    return torchcc.RandomLight(**{name: float(name in names) for name in OPTIONS}, **options)


def with_draw(image, **changes):
    """The result of a draw that does nothing, apart from these changes."""
    layer = torchcc.RandomLight(0)
    params = layer.draw(image) | {"shoulder": torch.tensor(0.0)}
    return layer(image, params=params | {k: torch.as_tensor(v) for k, v in changes.items()})


def stops(batch):
    """Each image's mean linear colour, in stops from that of GRAYS."""
    linear = [F.convert(x, "srgb", "linear").mean((-2, -1)) for x in (batch, GRAYS)]
    return (linear[0].clamp(min=1e-6) / linear[1]).log2()


@given(st.integers(0, 1000))
def test_no_strength_keeps_every_code(seed):
    torch.manual_seed(seed)
    codes = torch.randint(256, (4, 3, 16, 64), dtype=torch.uint8)
    assert torch.equal(torchcc.RandomLight(0)(codes), codes)
    assert torch.equal(only()(codes), codes)


def test_light_multiplies_linear_values(colour):
    image, gains = images()[0].double(), [0.9, 0.5, 0.2]
    linear = colour.cctf_decoding(image.numpy()) + 0.01
    expected = colour.cctf_encoding(linear * np.reshape(gains, (3, 1, 1)) / 4)
    found = with_draw(image, colors=[gains, gains], exposure=-2.0, flare=0.01)
    assert_close(found.numpy(), expected, rtol=0, atol=1e-5)


def test_under_one_wavelength_surfaces_differ_in_brightness_alone():
    image, red = images()[0], [1.0, 0.0, 0.0]
    found = with_draw(image, colors=[[1.0, 1e-9, 1e-9], red], narrowness=1.0)
    assert_close(found, image * torch.tensor(red).view(3, 1, 1), rtol=0, atol=1e-4)
    found = F.convert(
        with_draw(image, colors=[[1.0, 0.5, 0.25], red], narrowness=1.0), "srgb", "linear"
    )
    seen = torch.einsum(
        "c,chw->hw", torch.tensor([4, 2, 1]) / 7, F.convert(image, "srgb", "linear")
    )
    assert_close(found, seen * torch.tensor([1.0, 0.5, 0.25]).view(3, 1, 1), rtol=0, atol=1e-4)


def test_its_lamp_is_that_of_random_white_balance():
    image, camera = images()[0], torchcc.RandomWhiteBalance(3000, exposure=0, shoulder=0.5)
    params = camera.draw(image)
    assert_close(with_draw(image, **params), camera(image, params=params), rtol=0, atol=1e-4)


def test_a_second_light_takes_over_where_the_map_is_high():
    across = torch.zeros(3, 3)
    across[0, 1] = 40.0  # half a wave: high on the left
    changes = {"colors": [[1.0, 1.0, 1.0], [1.0, 0.5, 0.25]], "second_exposure": -1.0}
    found = with_draw(torch.full((3, 8, 64), 0.5), map=across, second_share=1.0, **changes)
    shares = F.convert(found, "srgb", "linear") / F.convert(found, "srgb", "linear")[:, :, -1:]
    assert_close(shares[:, 0, 0], torch.tensor([0.5, 0.25, 0.125]))
    assert_close(found[..., 48:], torch.full((3, 8, 16), 0.5))


def test_the_camera_acts_on_encoded_values():
    image = images()[0]
    luma = torch.einsum("c,chw->hw", torch.tensor([0.299, 0.587, 0.114]), image)
    for changes, expected in [
        ({"saturation": 0.0}, luma.expand(3, -1, -1)),
        ({"black": 0.1}, 0.1 + 0.9 * image),
        ({"midtones": 1.0}, 1 - (1 - image) ** 2),
    ]:
        assert_close(with_draw(image, **changes), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_noise_has_its_deviation_and_no_pattern(dtype):
    gray = torch.full((3, 256, 256), 0.5, dtype=dtype)
    first, second = ((with_draw(gray, noise=0.02, seed=x) - 0.5) / 0.02 for x in (0.25, 0.7))
    chance = 5 / 256  # five standard errors
    assert first.mean((1, 2)).abs().max() < chance
    assert (first.std((1, 2)) - 1).abs().max() < chance
    assert abs((first[0] * first[2]).mean() - 0.5) < chance
    for other in (second, *(first.roll(n, axis) for n in (1, 2, 8) for axis in (1, 2))):
        assert (first * other).mean((1, 2)).abs().max() < chance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("deviation", [0.4, 1.2, 2.0])
def test_the_blur_is_gaussian(deviation, dtype):
    image = images()[0].to(dtype)
    expected = gaussian_filter(image.numpy(), deviation, mode="nearest", radius=3, axes=(1, 2))
    assert_close(with_draw(image, blur=deviation).numpy(), expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("quality", "factor"), [(25, 2.0), (50, 1.0), (75, 0.5)])
def test_compression_loses_what_libjpeg_does(quality, factor, dtype):
    array, file = data.astronaut()[:203, 100:301], io.BytesIO()
    Image.fromarray(array).save(file, "jpeg", quality=quality, subsampling=0)
    image, saved = (
        torch.tensor(np.array(x)).permute(2, 0, 1) / 255 for x in (array, Image.open(file))
    )
    ours, theirs = with_draw(image.to(dtype), compression=factor).float() - image, saved - image
    # The staircase leaves (1/12 - 1/14 + 1/44) of a step's square where rounding leaves 1/12, and
    # shares (1/12 - 1/28) with it: 0.64 of the loss, and a correlation of 0.89, for a coefficient
    # that falls anywhere. Most are near 0, where the two agree.
    assert 0.64 < ours.std() / theirs.std() < 1
    assert torch.corrcoef(torch.stack([ours.flatten(), theirs.flatten()]))[0, 1] > 0.85


def test_a_fifth_of_the_images_get_each_fault_of_a_poor_camera():
    params = torchcc.RandomLight(dimness=0).draw(GRAYS)
    for name, most in {"blur": 1.2, "noise": 0.02, "compression": 1.7}.items():
        assert (params[name] > 0).float().mean() == pytest.approx(0.2, abs=0.04)
        assert params[name].max() == pytest.approx(most, rel=0.03)
        assert not torchcc.RandomLight(dimness=0, camera=0).draw(GRAYS)[name].any()


def test_two_images_in_three_keep_the_colour_of_their_light():
    cast = stops(only("color")(GRAYS))
    assert 0.63 < (cast.amax(1) - cast.amin(1) < 0.15).float().mean() < 0.73


def test_noise_grows_in_the_dark():
    params = only("dimness").draw(GRAYS)
    dark, bright = (
        params["noise"][x].mean() for x in (params["exposure"] < -2, params["exposure"] > 0.5)
    )
    assert dark > 2 * bright


def test_the_defaults_reach_dim_uneven_and_coloured_light_but_are_mostly_mild():
    result = torchcc.RandomLight()(GRAYS)
    found = stops(result)
    level, cast = found.amax(1), found.amax(1) - found.amin(1)
    assert level.min() < -2.5 < 0 < level.median() < 1 < level.max()
    assert cast.median() < 1.5
    for channel in range(3):
        assert (found[:, channel] - found.median(1).values > 2.5).sum() >= 5
    across = torchcc.RandomLight(camera=0)(GRAYS).mean(1).flatten(1)  # without its further noise
    assert 0.1 < (across.amax(1) > 1.2 * across.amin(1)).float().mean() < 0.5


def test_each_option_changes_its_own_part_alone():
    colored, dim, uneven = (only(name)(GRAYS) for name in OPTIONS[:3])
    camera = only("camera")
    params = camera.draw(GRAYS)
    noiseless = camera(GRAYS, params=params)[params["noise"] == 0]
    for flat in (colored, noiseless):
        assert flat.std((2, 3)).max() < 1e-5
    assert stops(colored).std(1).mean() > 0.2
    assert stops(dim).std(1).mean() < 0.05 < 0.5 < stops(dim).std()
    assert uneven.std(1).max() < 1e-5 < 0.05 < uneven.std((2, 3)).max()
    assert noiseless.std(1).max() < 1e-5


def test_strength_scales_it_all():
    changes = [(torchcc.RandomLight(x)(GRAYS) - GRAYS).abs().mean() for x in (0.01, 0.5, 1, 2)]
    assert changes[0] < 0.003
    assert changes[0] < changes[1] < 0.7 * changes[2] < 0.5 * changes[3]


def test_the_greatest_options_give_finite_values_in_range():
    layer = torchcc.RandomLight(2, **dict.fromkeys(OPTIONS, 2))
    result = layer(images().repeat(300, 1, 1, 1))
    assert 0 <= result.min() <= result.max() <= 1


def test_linear_values_get_the_same_light_and_are_not_clipped():
    image, encoded = 0.4 * images(), torchcc.RandomLight(0.3)
    params, linear = encoded.draw(image), torchcc.RandomLight(space="linear")
    found = linear(F.convert(image, "srgb", "linear"), params=params)
    assert_close(
        F.convert(found, "linear", "srgb"), encoded(image, params=params), rtol=0, atol=1e-4
    )
    assert linear(torch.ones(100, 3, 2, 2)).max() > 1


def test_a_bad_value_is_neither_blurred_nor_compressed_into_its_neighbours():
    batch, layer = images(), torchcc.RandomLight()
    params, bad, zeroed = layer.draw(batch) | POOR_CAMERAS, batch.clone(), batch.clone()
    bad[:, 1, 5, 6], zeroed[:, 1, 5, 6] = torch.nan, 0
    expected = torch.where(bad.isnan(), bad, layer(zeroed, params=params))
    assert_close(layer(bad, params=params), expected, rtol=0, atol=2e-4, equal_nan=True)


def test_rows_that_are_shared_among_threads_or_bands_agree(monkeypatch):
    batch, layer = images(331, 500), torchcc.RandomLight()
    params = layer.draw(batch) | POOR_CAMERAS
    expected = layer(batch, params=params)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert torch.equal(layer(batch, params=params), expected)
    monkeypatch.setattr("torchcc.core.pixels.passes._BAND_PIXELS", 50_000)
    assert_close(layer(batch.double(), params=params).float(), expected, rtol=0, atol=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": 3}, "strength must be from 0 to 2"),
        ({"dimness": -1}, "dimness must be from 0 to 2"),
        ({"color": (0, 1)}, "color must be a number"),
        ({"space": "camera"}, "finished photographs"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        torchcc.RandomLight(**options)


def test_under_a_narrow_spectrum_surfaces_lose_their_own_colours():
    layer = torchcc.RandomLight(dimness=0, unevenness=0, camera=0)
    surfaces = torch.tensor([[0.3, 0.1], [0.1, 0.3], [0.2, 0.2]]).view(3, 1, 2).expand(400, 3, 1, 2)
    params = layer.draw(surfaces)
    narrow = params["narrowness"] > 0.3
    assert 0.02 < narrow.float().mean() < 0.22

    def contrast(params):
        red, green, _ = layer(surfaces, params=params)[narrow, :, 0].clamp(min=1e-6).log().unbind(1)
        return (red - green).diff().abs().median()

    assert contrast(params) < 0.8 * contrast(params | {"narrowness": torch.zeros(400)})
