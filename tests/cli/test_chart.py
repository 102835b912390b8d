import json
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.chart.charts import CAST, CORNERS, draw, encoded, published, warm
from tests.cli.commands import photo, pixels, torchcc
from torchcc import ColorCorrection
from torchcc.io import read_image, write_image

GIVEN = " ".join(f"{x:g},{y:g}" for x, y in CORNERS[[1, 3, 0, 2]])


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image("warm.png", encoded(draw(warm())), bits=8)


def means(out):
    return [float(x) for x in re.findall(r"^(?:before|after)\D*([\d.]+)", out, re.M)]


def patches(image):
    return image[:, [75, 120, 170, 215], :][:, :, [85, 130, 178, 222]].float()


def test_a_chart_corrects_a_series():
    result = torchcc("chart", "warm.png")
    before, _, after, held_out = means(result.out)
    assert result.status == 0
    assert after <= held_out < 0.7 < 8 < before  # 8 bits round, and sRGB cannot hold the cyan
    assert pixels("warm.overlay.png").shape == (300, 800, 3)
    left, right = np.split(pixels("warm.overlay.png").astype(int), 2, axis=1)
    assert np.abs(left - pixels("warm.png"))[:30].max() == 0

    assert torchcc("balance", "warm.png", "a.png", "--correction", "warm.correction.json")[0] == 0
    layer, truth = ColorCorrection.load("warm.correction.json"), 255 * encoded(draw(published()))
    overlaid = torch.from_numpy(right).permute(2, 0, 1)
    for image in (read_image("a.png").pixels, layer(read_image("warm.png").pixels), overlaid):
        assert (patches(image) - patches(truth)).abs().max() < 4


def test_another_photograph_as_the_target():
    cool = published() * torch.tensor([0.7, 0.9, 1.3])
    write_image("cool.png", encoded(draw(cool, CORNERS[[2, 3, 0, 1]])))
    arguments = ["--corners", GIVEN, "--target", "cool.png", "--skip", 18, "--degree", 2]
    result = torchcc("chart", "warm.png", "-o", "out/a.json", *arguments)
    assert re.search("white.*left out: unusable in the target", result.out)
    assert json.loads(Path("out/a.json").read_text())["notes"]["left_out"] == [18, 19]
    layer = ColorCorrection.load("out/a.json")
    corrected, truth = layer(read_image("warm.png").pixels), 255 * encoded(draw(cool))
    assert layer.degree == 2
    assert (patches(corrected) - patches(truth)).abs().max() < 5


def test_a_table_as_the_target():
    codes = (255 * encoded(warm().T.unsqueeze(1))).round().squeeze(1).T
    np.savetxt("mine.csv", codes, "%d", ",", header="R,G,B", comments="")
    assert max(means(torchcc("chart", "warm.png", "--target", "mine.csv").out)) < 0.01


@pytest.mark.parametrize(
    ("shape", "by_columns"), [((5, 7), False), ((4, 6), True), ((6, 8), True), ((1, 9), False)]
)
def test_another_makers_chart_needs_only_its_table_and_corners(shape, by_columns):
    colors = 0.03 + 0.8 * torch.rand(*shape, 3) ** 2
    write_image("other.png", encoded(draw(colors @ CAST.T)))
    listed = encoded(colors.permute(2, 1, 0) if by_columns else colors.permute(2, 0, 1))
    np.savetxt("other.csv", listed.flatten(1).T, "%.5f", ",", header="R,G,B", comments="")
    result = torchcc("chart", "other.png", "--target", "other.csv", "--corners", GIVEN)
    assert "The chart has {} by {} patches".format(*shape) in result.out, result.err
    assert (
        ColorCorrection.load("other.correction.json").matrix - CAST.inverse()
    ).abs().max() < 0.01


def test_a_chart_of_two_panels():
    colors = 0.03 + 0.8 * torch.rand(6, 8, 3) ** 2
    outline = np.array([[20, 20], [140, 20], [140, 200], [20, 200]])
    panels = [draw(half @ CAST.T, outline, (220, 160)) for half in colors.chunk(2, 1)]
    write_image("book.png", encoded(torch.cat(panels, -1)))
    listed = encoded(colors.permute(2, 0, 1)).flatten(1).T
    np.savetxt("book.csv", listed, "%.5f", ",", header="R,G,B", comments="")
    corners = "20,20 300,20 300,200 20,200"
    result = torchcc("chart", "book.png", "--target", "book.csv", "--corners", corners)
    assert "over 48 patches" in result.out, result.err
    assert (ColorCorrection.load("book.correction.json").matrix - CAST.inverse()).abs().max() < 0.01


def test_another_makers_chart_in_two_photographs():
    colors = 0.03 + 0.8 * torch.rand(3, 5, 3) ** 2
    write_image("right.png", encoded(draw(colors)))
    write_image("other.png", encoded(draw(colors @ CAST.T, CORNERS[[2, 3, 0, 1]])))
    both = ("--corners", GIVEN, "--target-corners", GIVEN, "--grid", "5x3")
    assert torchcc("chart", "other.png", "--target", "right.png", *both).status == 0
    assert (
        ColorCorrection.load("other.correction.json").matrix - CAST.inverse()
    ).abs().max() < 0.01


def test_a_half_shadowed_chart_is_corrected_and_a_dappled_one_is_warned_of():
    write_image("half.png", encoded(draw(warm(), light=lambda x, y: np.where(x > 3, 0.25, 1))))
    result = torchcc("chart", "half.png")
    assert ("uneven, by 4.0 to 1" in result.out, result.err) == (True, "")
    assert means(result.out)[-1] < 0.7
    dappled = draw(warm(), light=lambda x, y: np.where((x // 2 + y // 1) % 2, 0.4, 1))
    write_image("dappled.png", encoded(dappled))
    result = torchcc("chart", "dappled.png")
    assert (result.status, "the patches are not as bright" in result.err) == (2, True)
    assert [path.name for path in Path().glob("dappled.*.*")] == ["dappled.overlay.png"]
    assert "warning: the patches" in torchcc("chart", "dappled.png", "--force", "--overwrite").err
    assert Path("dappled.correction.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.png"], "no such file"),
        (["noise.png"], "noise.png: found no ColorChecker"),
        (["warm.png", "--corners", "1,2 3,4"], "expected four corners"),
        (["warm.png", "--corners", "0,0 40,0 40,30 0,30"], "not a ColorChecker's"),
        (["warm.png", "--target", "2020"], "editions 2014, 2005, babelcolor, or a file"),
        (["warm.png", "--target-corners", GIVEN], "needs a photograph"),
        (["warm.png", "--overlay", "warm.png", "--overwrite"], "never overwritten"),
        (["warm.png", "-o", "old.json"], "--overwrite"),
        (["warm.png", "--skip", "25"], "from 1 to 24"),
        (["warm.png", "--grid", "5x7"], "needs its table"),
        (["warm.png", "--grid", "many"], "as in 5x7"),
        (["warm.png", "-o", "a.png"], "must end in .json"),
    ],
)
def test_errors_are_one_message_and_write_nothing(arguments, message):
    photo(Path("noise.png"))
    Path("old.json").write_text("{}")
    result = torchcc("chart", *arguments)
    assert (result.status, result.out) == (2, "")
    assert message in result.err
    assert len(list(Path().iterdir())) == 3


def test_held_out_error_falls_on_every_real_chart(shared, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["charts.py", str(shared), "out"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(Path(__file__).parents[2] / "benchmarks/charts.py", run_name="__main__")
    assert "Of 11: 11 below Before" in capsys.readouterr().out
