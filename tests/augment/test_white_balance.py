import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from torchcc import RandomIlluminant, RandomWhiteBalance
from torchcc.metrics import angular_error

RAMP = torch.linspace(0, 1, 52).expand(3, 1, -1).contiguous()


def test_a_draw_with_no_lamp_is_a_camera_with_those_settings(colour):
    layer, image = RandomWhiteBalance(lamp=0), 0.9 * torch.rand(4, 3, 5, 6, dtype=torch.float64)
    params = layer.draw(image)
    camera = np.array([[0.59, 0.29, 0.12], [0.08, 0.70, 0.22], [0.02, 0.22, 0.76]])
    for index, result in enumerate(layer(image, params=params)):
        drawn = {name: value[index].item() for name, value in params.items() if value.ndim == 1}
        white = RandomIlluminant(drawn["temperature"], tint=drawn["tint"], space="linear")
        light = white(torch.ones(3, 1, 1)).flatten().numpy() * 2 ** drawn["exposure"]
        sensor, k = np.eye(3) + drawn["sensor"] * (camera - np.eye(3)), drawn["shoulder"]
        shown = colour.cctf_decoding(image[index].flatten(1).numpy())
        raw = (sensor @ light)[:, None] * (sensor @ (shown / (1 - k * shown)))
        scene = np.linalg.solve(sensor, raw).clip(0)
        expected = (scene / (1 + k * scene)).clip(0, 1)
        assert_close(colour.cctf_decoding(result.flatten(1).numpy()), expected, rtol=0, atol=1e-4)


def test_with_no_sensor_and_no_curve_it_is_a_plain_change_of_light():
    image = 0.9 * torch.rand(3, 8, 9)
    plain = RandomWhiteBalance(3500, tint=0.004, exposure=0.3, sensor=0, shoulder=0, lamp=0)
    assert_close(plain(image), RandomIlluminant(3500, tint=0.004, exposure=0.3)(image))


def test_highlights_lose_their_cast_on_the_way_to_white():
    result = RandomWhiteBalance(3000, shoulder=0.85)(RAMP)
    casts = angular_error(F.convert(result, "srgb", "linear")[:, 0].T, [1, 1, 1])
    assert casts[20] > 15
    assert (casts[15:].diff() < 1e-3).all()
    assert_close(RandomWhiteBalance()(RAMP.repeat(50, 1, 1, 1))[..., -1], torch.ones(50, 3, 1))


@pytest.mark.parametrize("space", ["srgb", "display-p3"])
def test_the_neutral_light_changes_nothing(space):
    image = torch.randint(256, (8, 3, 20, 20), dtype=torch.uint8)
    assert torch.equal(RandomWhiteBalance(6504, tint=0, exposure=0, space=space)(image), image)


def test_a_wide_gamut_photograph_gets_the_same_light():
    image, layer = 0.2 + 0.4 * torch.rand(3, 8, 9), RandomWhiteBalance(4500, exposure=0, shoulder=0)
    wide, params = RandomWhiteBalance(space="display-p3"), layer.draw(image)
    result = wide(F.convert(image, "srgb", "display-p3"), params=params)
    expected = layer(image, params=params)
    assert_close(F.convert(result, "display-p3", "srgb"), expected, rtol=0, atol=1e-4)


def chart_under(colour, light):
    """A ColorChecker as a Nikon 5100 set for daylight shows it, in linear sRGB, and its white."""
    grid = np.arange(400, 701, 5)
    camera = colour.MSDS_CAMERA_SENSITIVITIES["Nikon 5100 (NPL)"][grid]
    chart = colour.SDS_COLOURCHECKERS["BabelColor Average"].values()
    surfaces = np.stack([*(patch[grid] for patch in chart), np.ones(len(grid))])
    day, lamp = (surfaces * colour.SDS_ILLUMINANTS[name][grid] for name in ("D65", light))
    xyz = day @ colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][grid]
    matrix = np.linalg.lstsq(day @ camera, colour.XYZ_to_RGB(xyz, "sRGB"), rcond=None)[0]
    shown = lamp @ camera @ matrix / (day @ camera @ matrix)[-1]
    return torch.tensor(shown / (shown[-1] @ [0.2126, 0.7152, 0.0722])).float()


@pytest.mark.parametrize(
    ("light", "phosphors"), [("A", (0.0, 0.0)), ("FL4", (1.0, 0.0)), ("FL12", (0.0, 1.0))]
)
def test_a_lamp_shifts_colours_as_its_spectrum_does(colour, light, phosphors):
    day, truth = chart_under(colour, "D65")[:18], chart_under(colour, light)
    xyz = colour.RGB_to_XYZ(truth[-1].numpy(), "sRGB")
    kelvin, tint = colour.uv_to_CCT(colour.xy_to_UCS_uv(colour.XYZ_to_xy(xyz)), "Ohno 2013")
    image = 0.25 * day.T[..., None]

    def error(lamp, phosphors):
        options = {"exposure": 0, "sensor": 1, "shoulder": 0, "lamp": lamp, "space": "linear"}
        layer = RandomWhiteBalance(float(kelvin), tint=float(tint), **options)
        result = layer(image, params=layer.draw(image) | {"phosphors": torch.tensor(phosphors)})
        return angular_error(result[..., 0].T, truth[:18]).mean()

    assert error(1, phosphors) < 0.6 * error(0, phosphors)
    for other in {(0.0, 0.0), (1.0, 0.0), (0.0, 1.0)} - {phosphors}:
        assert error(1, phosphors) < error(1, other)


def test_a_lamp_does_to_grays_what_its_colour_does():
    layer, grays = RandomWhiteBalance(), RAMP.repeat(20, 1, 1, 1)
    params = layer.draw(grays)
    plain = layer(grays, params=params | {"lamp": torch.zeros(20)})
    assert_close(layer(grays, params=params), plain, rtol=0, atol=1e-4)


@pytest.mark.parametrize(("kelvin", "like"), [(1700, 2400), (15000, 6504)])
def test_no_tube_is_made_up_beyond_the_real_ones(kelvin, like):
    def shift(temperature):
        options = {"tint": 0, "exposure": 0, "shoulder": 0, "lamp": 1, "space": "linear"}
        layer, primaries = RandomWhiteBalance(temperature, **options), torch.eye(3)[:, None] / 20
        draws = (layer.draw(primaries) | {"phosphors": torch.full((2,), x)} for x in (0.0, 1.0))
        return torch.linalg.solve(*(layer(primaries, params=one)[:, 0] for one in draws))

    assert_close(shift(kelvin), shift(like), rtol=0, atol=1e-3)


def test_a_pickle_from_before_lamps_draws_none():
    old, image = RandomWhiteBalance(), torch.rand(5, 3, 4, 4)
    old._starts, old._spans = old._starts[:6], old._spans[:6]
    assert not pickle.loads(pickle.dumps(old)).draw(image)["lamp"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shoulder": 1}, "shoulder"),
        ({"lamp": 2}, "lamp"),
        ({"sensor": (1, 0)}, "order"),
        ({"space": "camera"}, "finished"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        RandomWhiteBalance(**options)


def test_the_repr_shows_the_ranges():
    shown = repr(RandomWhiteBalance((3000, 4000), shoulder=(0.1, 0.3)))
    assert "temperature=(3000.0, 4000.0)" in shown
    assert "shoulder=(0.1, 0.3)" in shown
