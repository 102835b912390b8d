import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from tests.spectral.scenes import camera, chart, rmse
from torchcc.colorimetry.spectra import VISIBLE


def peaked(name):
    light = F.light_spectrum(name).resample(VISIBLE).values
    return light / light.max()


def test_the_ratio_undoes_a_change_at_each_wavelength():
    change = 0.5 + torch.rand(2, 1, 31)
    assert_close(F.chart_correction(chart() * change, chart()), 1 / change[:, 0])
    assert_close(F.chart_correction(0 * chart(), chart()), torch.ones(31))


def test_broadband_patches_recover_the_light_better_than_saturated_ones():
    light = peaked("A")
    assert_close(F.recover_light(3 * chart() * light).values, light)
    noisy = chart() * light + 0.003 * torch.randn(50, 24, 31)

    def error(some):
        return rmse(F.recover_light(noisy[:, some], chart()[some]).values, light)

    assert error(F.broadband_patches(count=3)) < 0.5 * error([12, 13, 14])


@pytest.mark.parametrize("name", ["A", "D50", "D75"])
def test_a_smooth_light_is_recovered_from_a_cameras_values(name):
    seen = 0.4 * F.render(chart(), name, camera())
    light = F.recover_light(seen, sensitivities=camera()).values
    assert light.max() == 1
    assert torch.cosine_similarity(light, peaked(name), dim=0).acos().rad2deg() < 4


def test_colours_without_sensitivities_are_refused():
    with pytest.raises(ValueError, match="unless there are sensitivities"):
        F.recover_light(torch.rand(24, 3))
