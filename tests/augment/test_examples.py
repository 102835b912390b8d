import re

from tests.examples import run_example


def test_albumentations_pipeline():
    out = run_example("albumentations_pipeline")
    red, _, blue, new_red, _, new_blue = map(float, re.findall(r"\d+\.", out)[:6])
    assert new_red > red
    assert new_blue < blue
    assert "[[212.0, 20.0, 362.0, 200.0]]" in out


def test_gallery(tmp_path):
    run_example("gallery", tmp_path)
    assert len(list(tmp_path.glob("*.jpg"))) == 4
