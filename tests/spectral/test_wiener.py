import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcc.functional as F
from tests.spectral.scenes import camera, chart
from torchcc import Spectra
from torchcc.colorimetry.spectra import VISIBLE


@given(st.integers(1, 9), st.sampled_from([0.0, 0.01, 1.0]), st.sampled_from([1e-12, 1.0, 1e9]))
def test_the_matrix_is_the_papers_formula(bands, noise, scale):
    system, prior = torch.rand(bands, 31).double(), torch.rand(40, 31).double()
    levels = noise * (1 + torch.rand(bands).double())
    correlation = prior.T @ prior / 40
    expected = (
        correlation @ system.T @ (system @ correlation @ system.T + levels.diag() ** 2).inverse()
    )
    assert_close(F.wiener_matrix(scale * system, prior, noise=scale * levels) * scale, expected)


def test_a_photographed_chart_gives_the_matrix_of_its_camera():
    system = F.system_matrix("FL2", camera())
    fitted = F.wiener_fit(chart() @ system.values.T, chart(), noise=0.01)
    expected = F.wiener_matrix(system, F.chart_reflectances(), noise=0.01)
    assert_close(fitted, expected)


def test_a_patch_of_weight_zero_is_left_out():
    seen, weights = torch.rand(24, 3), (torch.arange(24) < 20).float()
    assert_close(
        F.wiener_fit(seen, chart(), weights=weights), F.wiener_fit(seen[:20], chart()[:20])
    )


def test_a_repeated_band_changes_no_estimate():
    system = camera()
    twice = torch.cat([system, system[:1]])
    expected = F.wiener_matrix(system, chart()) @ system
    assert_close(F.wiener_matrix(twice, chart()) @ twice, expected, atol=1e-4, rtol=0)


def test_errors():
    with pytest.raises(ValueError, match="must cover 400 to 700"):
        F.wiener_matrix(Spectra(camera()), Spectra(chart()[:, 2:], VISIBLE[2:]))
    with pytest.raises(ValueError, match=r"N, 31\); got \(24, 36\)"):
        F.wiener_matrix(camera(), F.chart_reflectances())
    with pytest.raises(ValueError, match="standard deviation"):
        F.wiener_matrix(camera(), chart(), noise=-1)
