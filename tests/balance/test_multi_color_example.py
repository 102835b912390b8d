import re

import pytest

from tests.examples import run_example


@pytest.mark.parametrize(
    ("pattern", "options"), [("sfu/macbeth_*", ["--space", "camera"]), ("raw/*_chart.*", [])]
)
def test_the_experiment(shared, tmp_path, pattern, options):
    photographs = sorted(shared.glob(pattern))
    out = run_example("multi_color_balance", tmp_path / "a.png", *photographs, *options)
    rows = [line.strip("| ").split(" | ") for line in out.splitlines()[2:9]]
    others = {row[0]: float(row[3]) for row in rows}
    assert float(re.search(r"at most (\S+)", out)[1]) < 1e-5
    assert (tmp_path / "a.png").exists()
    assert others["Least squares"] < others["Red, green, blue"] < others["Input"] / 2
    assert others["Red, green, blue"] < others["Bradford"] < others["XYZ scaling"]
    if options:  # a narrow-band camera
        assert others["Camera diagonal"] < others["Red, green, blue"]


def test_finding_objects_by_colour(shared, tmp_path):
    photographs = sorted(shared.glob("sfu/blocks1_*"), reverse=True)
    lines = run_example("find_by_color", tmp_path / "a.png", *photographs).splitlines()
    plain, balanced = ([float(x) for x in line.split()[-2:]] for line in lines[1:])
    assert max(plain) < 0.5 < 0.8 < min(balanced)
