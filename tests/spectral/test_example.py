import re

from tests.examples import run_example


def errors(*arguments):
    return [
        float(x) for x in re.findall(r"RMSE (\S+)", run_example("skin_reflectance", *arguments))
    ]


def test_the_chart_steadies_the_skin(tmp_path):
    without, corrected = errors(tmp_path / "skin.png")
    assert corrected < 0.5 * without
    assert (tmp_path / "skin.png").exists()


def test_with_a_skin_prior(shared, tmp_path):
    assert errors(tmp_path / "skin.png", "--skin", shared / "spectra/skin.csv")[1] < 0.01
