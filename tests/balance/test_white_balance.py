import pytest
import torch
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from torchcc import ColorSpace, WhiteBalance, get_estimator
from torchcc.metrics import angular_error

LIGHT = torch.tensor([1.3, 0.95, 0.5])
LIGHT = LIGHT / (LIGHT @ torch.tensor([0.212639, 0.715169, 0.072192]))  # luminance 1
CAMERA = [[0.6347, -0.0479, -0.0972], [-0.8297, 1.5954, 0.2480], [-0.1968, 0.2131, 0.7649]]
METHODS = ["diagonal", "xyz-scaling", "von-kries", "bradford", "cat02", "cat16"]


def scene():
    """Surfaces that average to gray, with a gray card at the top left; and the same under LIGHT."""
    surfaces = 0.1 + 0.5 * torch.rand(3, 12, 8)
    surfaces[:, :4, :4] = 0.4
    surfaces = torch.cat([surfaces, surfaces.roll(1, 0), surfaces.roll(2, 0)], -1)
    return (F.convert(x, "linear", "srgb") for x in (surfaces, surfaces * LIGHT[:, None, None]))


def card_mask():
    mask = torch.zeros(12, 24, dtype=torch.bool)
    mask[:4, :4] = True
    return mask


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "gray-world"},
        {"estimator": get_estimator("shades-of-gray", p=3)},
        {"illuminant": 7 * LIGHT},
        {"region": (0, 0, 4, 4)},
        {"region": card_mask()},
    ],
)
def test_every_source_of_light_restores_the_scene(options):
    truth, cast = scene()
    layer = WhiteBalance(**options)
    assert_close(layer(cast), truth)
    assert_close(layer.estimate(cast), LIGHT / LIGHT.norm())


def test_lights_given_with_the_call():
    truth, cast = scene()
    layer, batch = WhiteBalance("white-patch"), torch.stack([cast, cast.flip(-1)])
    expected = torch.stack([truth, truth.flip(-1)])
    assert_close(layer(batch, illuminant=LIGHT), expected)
    assert_close(layer(batch, region=[[0, 0, 4, 4], [20, 0, 24, 4]]), expected)
    assert_close(layer(list(batch), region=[card_mask(), card_mask().flip(-1)]), list(expected))
    assert_close(layer(cast, region=[[0, 0, 4, 4], [8, 0, 12, 4]]), truth)  # boxes are pooled


@pytest.mark.parametrize("adaptation", METHODS)
def test_the_card_turns_gray_and_keeps_its_luminance(adaptation):
    truth, cast = scene()
    assert_close(
        WhiteBalance(illuminant=LIGHT, adaptation=adaptation)(cast)[:, 0, 0], truth[:, 0, 0]
    )


def test_bradford_agrees_with_colour_science(colour):
    xyz = torch.rand(3, 4, 5, dtype=torch.float64)
    source = colour.xy_to_XYZ(
        colour.UCS_uv_to_xy(colour.temperature.CCT_to_uv_Ohno2013([3000, 0.01]))
    )
    target = colour.xy_to_XYZ([0.3457, 0.3585])
    expected = colour.adaptation.chromatic_adaptation_VonKries(
        xyz.movedim(0, -1).numpy(), source, target, "Bradford"
    )
    layer = WhiteBalance(
        temperature=3000, tint=0.01, target=target, space="xyz", adaptation="bradford"
    )
    assert_close(layer(xyz).movedim(0, -1).numpy(), expected, rtol=0, atol=1e-4)


def test_estimate_and_matrix_carry_to_other_images():
    truth, cast = scene()
    layer, part = WhiteBalance("gray-world"), (..., slice(5, 7))
    assert_close(F.apply_matrix(cast[part], layer.matrix(cast)), truth[part])
    assert_close(layer(cast[part], illuminant=layer.estimate(cast)), truth[part])
    assert_close(layer.matrix(illuminant=LIGHT), torch.diag(1 / LIGHT))


@pytest.mark.parametrize("space", ["srgb", "xyz", "camera", ColorSpace.from_camera(CAMERA)])
def test_one_light_gets_the_matrix_that_it_gets_in_a_batch(space):
    layer, lights = WhiteBalance("gray-world", space=space), torch.rand(300, 3) ** 2 - 0.01
    singles = torch.stack([layer.matrix(illuminant=light) for light in lights])
    assert_close(singles, layer.matrix(illuminant=lights))


def test_raw_values_are_balanced_into_srgb():
    space = ColorSpace.from_camera(CAMERA)
    card = 0.18 * (torch.tensor(CAMERA) @ torch.tensor([1.0985, 1.0, 0.3558]))[:, None, None]
    assert_close(
        WhiteBalance("gray-world", space=space, output_space="linear")(card),
        torch.full((3, 1, 1), 0.18),
    )
    kept = WhiteBalance("gray-world", space=space)(card)
    assert_close(F.convert(kept, space, "linear"), torch.full((3, 1, 1), 0.18))


@pytest.mark.parametrize("adaptation", METHODS)
@pytest.mark.parametrize(
    "options", [{"strength": 0.0, "illuminant": LIGHT}, {"illuminant": [1, 1, 1]}, {"tint": 0.0}]
)
def test_nothing_to_correct_is_the_identity(adaptation, options):
    image = torch.randint(256, (3, 30, 30), dtype=torch.uint8)
    difference = WhiteBalance(adaptation=adaptation, **options)(image).int() - image
    assert difference.abs().max() <= ("tint" in options)  # the CIE's locus misses D65 by 1e-4


@pytest.mark.parametrize("adaptation", METHODS)
@pytest.mark.parametrize("light", [[1.0, 0.5, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]])
def test_lights_with_a_zero_channel(adaptation, light):
    light = torch.tensor(light, requires_grad=True)
    result = WhiteBalance(illuminant=light, adaptation=adaptation, space="linear")(
        torch.rand(3, 4, 4)
    )
    result.sum().backward()
    assert result.isfinite().all()
    assert light.grad.isfinite().all()


def test_temperature_and_strength_can_be_learned():
    truth, _ = scene()
    cast = F.apply_matrix(truth, WhiteBalance(temperature=4000).matrix().inverse())
    temperature, strength = (
        torch.nn.Parameter(torch.tensor(5000.0)),
        torch.nn.Parameter(torch.tensor(0.9)),
    )
    (
        WhiteBalance(temperature=temperature, strength=strength)(cast) - truth
    ).square().sum().backward()
    assert temperature.grad > 0 > strength.grad


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_at_640_pixels_under_autocast(dtype):
    image = torch.rand(3, 640, 640) * torch.tensor([0.9, 0.7, 0.5])[:, None, None]
    layer = WhiteBalance("shades-of-gray", adaptation="bradford")
    with torch.autocast("cpu", dtype):
        result = layer(image.to(dtype))
    assert result.dtype == dtype
    assert_close(result.float(), layer(image.to(dtype).float()), rtol=0, atol=2**-8)


def test_fifty_megapixels():
    image = torch.tensor([150, 128, 90], dtype=torch.uint8)[:, None, None].repeat(1, 6000, 8400)
    result = WhiteBalance("gray-world")(image)
    assert result.amin() == result.amax()
    assert angular_error(result[:, -1, -1], torch.ones(3)) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"illuminant": LIGHT, "temperature": 3000}, "illuminant and temperature"),
        ({"estimator": "gray-world", "region": (0, 0, 1, 1)}, "estimator and region"),
        ({"illuminant": [1, 1]}, r"\(\.\.\., 3\)"),
        ({"adaptation": "Bradford"}, "'bradford'"),
        ({"strength": 50}, "strength.*50"),
        ({"estimator": get_estimator("gray-world", space="linear")}, "same space"),
    ],
)
def test_bad_options_fail_at_construction(options, message):
    with pytest.raises(ValueError, match=message):
        WhiteBalance(**options)


def test_the_daylight_locus_undoes_a_random_layers_draw():
    gray = torch.full((3, 1, 1), 0.5)
    cast = torchcc.RandomIlluminant(5000, tint=0.002)(gray)
    known = {"temperature": 5000, "tint": 0.002}
    assert_close(WhiteBalance(**known, locus="daylight")(cast), gray, rtol=0, atol=1e-3)  # a table
    assert (WhiteBalance(**known)(cast) - gray).abs().max() > 3e-3


@pytest.mark.parametrize("options", [{}, {"temperature": 3000}, {"region": (0, 0, 4, 4)}])
def test_a_wrong_depth_is_refused(options):
    with pytest.raises(ValueError, match="12-bit"):
        WhiteBalance(**options)((4000 * torch.rand(3, 8, 8)).to(torch.uint16))
