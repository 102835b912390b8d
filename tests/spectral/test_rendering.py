import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from torchcc import ColorSpace, Spectra
from torchcc.colorimetry.spectra import VISIBLE
from torchcc.colorimetry.tables import colour_science


@pytest.mark.parametrize("light", ["D65", "A", "FL11", "LED-B3"])
def test_xyz_matches_colour_science(light):
    colour, chart = colour_science(), F.chart_reflectances()
    fine = np.arange(380, 781, 5)
    rows = np.stack([np.interp(fine, chart.wavelengths, row) for row in chart.values])
    truth = colour.msds_to_XYZ(
        rows,
        illuminant=colour.SDS_ILLUMINANTS[light].copy().trim(colour.SpectralShape(380, 780, 5)),
        cmfs=colour.MSDS_CMFS["cie_2_1931"].copy().align(colour.SpectralShape(380, 780, 5)),
        method="Integration",
        shape=colour.SpectralShape(380, 780, 5),
    )
    np.testing.assert_allclose(F.render(chart, light, space="xyz"), truth / 100, atol=2e-4)
    cut = F.render(chart.resample(VISIBLE), light, space="xyz")
    np.testing.assert_allclose(cut, truth / 100, atol=2e-3)


def test_a_camera_on_the_same_grid_is_a_plain_sum():
    surfaces, light, camera = torch.rand(5, 31), torch.rand(31), torch.rand(6, 31)
    system = camera * light
    expected = surfaces @ system.T / system.sum(-1).max()
    assert_close(F.render(surfaces, light, camera), expected)
    assert_close(F.render(surfaces, 1e-12 * light, 1e4 * camera), expected)


@pytest.mark.parametrize(
    "space", ["srgb", "display-p3", ColorSpace.from_camera(torch.eye(3) + 0.1)]
)
def test_a_cube_renders_as_its_pixels_do(space):
    cube = torch.rand(2, 31, 3, 4)
    xyz = F.render(cube.movedim(1, -1), "FL2", space="xyz").movedim(-1, 1)
    for layout in (torch.contiguous_format, torch.channels_last):
        image = F.render_image(cube.contiguous(memory_format=layout), "FL2", space=space)
        assert image.is_contiguous(memory_format=layout)
        assert_close(image, F.convert(xyz, "xyz", space))


def test_the_gradient_finds_a_temperature():
    chart = F.chart_reflectances()
    goal = F.render(chart, F.daylight_spectrum(5000.0), space="xyz")
    for start, sign in ((4500.0, -1), (6000.0, 1)):
        kelvin = torch.tensor(start, requires_grad=True)
        (F.render(chart, F.daylight_spectrum(kelvin), space="xyz") - goal).square().sum().backward()
        assert kelvin.grad.sign() == sign


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((torch.rand(2, 81),), {}, r"Spectra\(values, wavelengths\)"),
        ((Spectra([1, 1], [500, 600]),), {}, "must cover 420 to 680"),
        ((torch.rand(31), Spectra([1, 1], [450, 700])), {}, "the light must cover 400 to 700"),
        ((torch.rand(31),), {"space": "camera"}, "sensitivities"),
        ((torch.rand(31), "A", torch.rand(3, 31)), {"space": "srgb"}, "RAW"),
    ],
)
def test_errors(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        F.render(*arguments, **options)
