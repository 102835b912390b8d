import json
import runpy
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torch import nn
from torch.testing import assert_close

import torchcc
from tests.cli.commands import torchcc as run
from tests.contract.rows.estimators import SENSITIVITIES
from torchcc import evaluate

COLORS = np.random.default_rng(0).integers(60, 200, (40, 3))
TRUTH = np.random.default_rng(1).uniform(0.4, 1, (40, 3))
COSINES = (COLORS * TRUTH).sum(1) / np.linalg.norm(COLORS, axis=1) / np.linalg.norm(TRUTH, axis=1)
ERRORS = np.degrees(np.arccos(COSINES))


@pytest.fixture
def table(tmp_path):
    """Flat images of two sizes, so that gray world's errors are known and batches interleave."""
    lines = ["image,r,g,b,camera"]
    for i, (color, light) in enumerate(zip(COLORS.tolist(), TRUTH, strict=True)):
        Image.new("RGB", (6 + (i % 9 == 0), 5), tuple(color)).save(tmp_path / f"{i}.png")
        lines.append(f"{i}.png,{light[0]},{light[1]},{light[2]},Box")
    (tmp_path / "illuminants.csv").write_text("\n".join(lines))
    return tmp_path / "illuminants.csv"


def give_matrix(table):
    text = "camera,rx,ry,rz,gx,gy,gz,bx,by,bz\nBox,1,0,0,0,1,0,0,0,1"
    table.with_name("cameras.csv").write_text(text)


def test_errors_come_in_the_tables_order_and_estimators_by_rank(table):
    give_matrix(table)
    garish = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Threshold(0.5, 0.01))
    makers = {"own": garish, "plain": partial(torchcc.get_estimator, "gray-world")}
    result = evaluate(table, makers)
    assert list(result.scores) == ["plain", "own"]
    score = result.scores["plain"]
    assert_close(score.errors.numpy(), ERRORS, rtol=0, atol=1e-3, check_dtype=False)
    first, second = (x[:, :2] * (4, 9) / (x @ (1, 15, 3))[:, None] for x in (COLORS, TRUTH))
    assert score.uv_errors.numpy() == pytest.approx(np.hypot(*(first - second).T), abs=1e-5)
    assert score.seconds > 0


def test_without_a_matrix_a_method_is_skipped_unless_asked_for(table, monkeypatch):
    monkeypatch.setattr("torchcc.evaluation.scoring.list_estimators", lambda: ["gamut", "grayness"])
    result = evaluate(table)
    assert list(result.scores) == ["grayness"]
    assert result.scores["grayness"].uv_errors is None
    assert "skipped gamut" in str(result)
    with pytest.raises(ValueError, match=r"gamut, on .*from_camera"):
        evaluate(table, ["gamut"])
    assert not evaluate(table, sensitivities=torchcc.Spectra(SENSITIVITIES)).skipped


def test_the_command_prints_a_table_json_and_a_plot(table, tmp_path):
    plot = tmp_path / "plots" / "errors.png"
    status, out, _ = run("evaluate", table, "-e", "gray-world,grayness", "--plot", plot)
    assert status == 0
    row = next(line for line in out.splitlines() if "gray-world" in line).split("|")
    assert [cell.strip() for cell in row[2:4]] == [
        f"{ERRORS.mean():.2f}",
        f"{np.median(ERRORS):.2f}",
    ]
    with Image.open(plot) as picture:
        assert picture.size == (1000, 850)
    assert "--overwrite" in run("evaluate", table, "--plot", plot).err

    found = json.loads(run("evaluate", table, "-e", "gray-world", "--json").out)
    assert found["version"] == 1
    assert found["estimators"]["gray-world"]["mean"] == pytest.approx(ERRORS.mean(), abs=1e-3)
    other = table.with_name("other.csv")
    other.write_text("image,r,g,b\n0.png,{},{},{}".format(*COLORS[0]))
    assert run("evaluate", table, other, "-e", "gray-world").out.endswith(" 0.00 / 0.00 |\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-e", "grey-world"], "'gray-world'"),
        (["--plot", "errors.txt"], ".png"),
        (["--cameras", "absent.csv"], "no such file"),
        (["-e", "gray-world", "--weights", __file__], "'learned'"),
    ],
)
def test_the_command_names_a_mistake(table, arguments, message):
    status, _, err = run("evaluate", table, *arguments)
    assert status == 2
    assert message in err


def test_estimate_prints_each_light_and_goes_on_after_a_damaged_file(tmp_path):
    Image.new("RGB", (8, 8), (200, 200, 200)).save(tmp_path / "gray.png")
    Image.new("RGB", (8, 8), (20, 200, 20)).save(tmp_path / "green.png")
    (tmp_path / "broken.jpg").write_text("no image")
    status, out, err = run("estimate", tmp_path, "--estimator", "grayness")
    assert status == 1
    assert "broken.jpg" in err
    gray, green = (line.split() for line in out.splitlines()[1:])
    assert gray[:3] + gray[4:6] == ["0.5774", "0.5774", "0.5774", "+0.0032", "0.00"]
    assert abs(int(gray[3]) - 6504) < 5
    assert green[3] == "-"
    assert "(one surface colour)" in out

    arguments = ["--estimator", "gray-world", "--space", "camera", "--json"]
    (light,) = json.loads(run("estimate", tmp_path / "gray.png", *arguments).out)["lights"]
    assert (light["rgb"], light["temperature"], light["confidence"]) == ([0.5774] * 3, None, None)
    assert "--weights is for" in run("estimate", tmp_path, *arguments, "--weights", __file__).err


def test_the_example_draws_its_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path / "figure.png")])
    example = Path(__file__).parents[2] / "examples" / "chromaticity_figures.py"
    runpy.run_path(str(example), run_name="__main__")
    with Image.open(tmp_path / "figure.png") as figure:
        assert (np.asarray(figure.convert("RGB")) == (255, 0, 0)).all(-1).sum() > 50
