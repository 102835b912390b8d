"""Cards as people shoot them: with a linear camera, under a leaf, small, and in every picture."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcc.functional as F
from tests.chart.charts import CORNERS, draw, encoded, published, warm
from tests.cli.commands import manifest, photo, pixels, torchcc
from torchcc import ColorCorrection
from torchcc.io import read_image, write_image

TRUTH = 255 * encoded(draw(published()))
LEAF = torch.tensor([0.06, 0.16, 0.02])


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def given(corners):
    return "--corners", " ".join(f"{x:g},{y:g}" for x, y in corners)


def stored(name):
    return json.loads(Path(f"{name}.correction.json").read_text())


def codes_off(image):
    return (image - TRUTH)[:, [75, 120, 170, 215], :][:, :, [85, 130, 178, 222]].abs().max()


@pytest.mark.parametrize("gamma", [1.0, 1.4])
def test_the_tone_curve_is_read_from_the_gray_row(gamma):
    write_image("a.png", draw(warm()).clamp(min=0) ** (1 / gamma))
    result = torchcc("chart", "a.png")
    assert (result.err, "tone curve" in result.out) == ("", True)
    assert stored("a")["version"] == 2
    assert stored("a")["gamma"] == pytest.approx(gamma, abs=0.02)  # the grays are not quite gray
    assert torchcc("balance", "a.png", "b.png", "--correction", "a.correction.json").status == 0
    layer, image = ColorCorrection.load("a.correction.json"), read_image("a.png").pixels
    assert codes_off(read_image("b.png").pixels / 257) < 3
    wide = F.convert(image / 65535, "srgb", "display-p3")
    assert codes_off(255 * F.convert(layer.for_space("display-p3")(wide), "display-p3", "srgb")) < 3
    torchcc("chart", "a.png", "--space", "srgb", "--overwrite", "--force")
    assert "gamma" not in stored("a")


def test_a_curve_that_is_only_a_little_better_is_not_used(monkeypatch):
    uneven = warm() * torch.linspace(0.8, 1.1, 5).repeat(5)[:24, None]
    write_image("a.png", encoded(draw(uneven)) ** 0.88)
    torchcc("chart", "a.png")
    assert (stored("a")["version"], "gamma" in stored("a")) == (1, False)
    usual = stored("a")["notes"]["mean_ciede2000"]["held_out"]
    monkeypatch.setattr("torchcc.chart.fit.CLEARLY_BETTER", 1.0)
    torchcc("chart", "a.png", "--overwrite")
    assert 0.7 * usual < stored("a")["notes"]["mean_ciede2000"]["held_out"] < usual


def test_skipped_patches_take_no_part_and_covered_ones_are_not_glare():
    scene = draw(warm())
    scene[:, 140:, :200] = LEAF.view(3, 1, 1)  # over 13 to 15 and 19 to 21
    scene[:, 195:230, 200:218] = 4 * LEAF.view(3, 1, 1)  # and its tip on 22
    write_image("a.png", encoded(scene))
    assert "--skip" in torchcc("chart", "a.png", *given(CORNERS)).err
    skip = [word for number in (13, 14, 15, 19, 20, 21) for word in ("--skip", number)]
    result = torchcc("chart", "a.png", *given(CORNERS), *skip)
    assert re.findall(r"left out: (.*)", result.out) == 6 * ["skipped"] + ["covered or discoloured"]
    layer = ColorCorrection.load("a.correction.json")
    assert codes_off(255 * layer(encoded(draw(warm())))) < 2


@pytest.mark.parametrize("seed", range(3))
def test_corners_up_to_a_cell_out_snap_to_a_small_card(seed):
    corners = np.array([[300.0, 40], [348, 41], [347, 73], [299, 72]])  # cells of 8 pixels
    write_image("a.png", encoded(draw(warm(), corners)))
    turn = np.random.default_rng(seed).uniform(0, 2 * np.pi, 4)
    assert not torchcc(
        "chart", "a.png", *given(corners + 7 * np.c_[np.cos(turn), np.sin(turn)])
    ).err
    assert np.abs(stored("a")["notes"]["corners"] - corners).max() < 2
    assert stored("a")["notes"]["left_out"] == []
    lime = (pixels("a.overlay.png") == (0, 255, 0)).all(-1).any(0).nonzero()[0]
    assert np.ptp(lime) > 6 * 40  # its cells are large enough for their numbers


def test_each_picture_is_corrected_from_its_own_card():
    photo(Path("in/none.png"))
    write_image("in/warm.jpg", encoded(draw(warm())))
    write_image("in/cool.jpg", encoded(draw(published() * torch.tensor([0.4, 0.6, 0.9]))))
    result, rows = torchcc("balance", "in", "out", "--chart"), manifest(Path("out"))
    assert result.status == 1
    assert "failed: none.png: found no ColorChecker" in result.err
    for name in ("warm.jpg", "cool.jpg"):
        assert (
            codes_off(read_image(f"out/{name}").pixels) < 8
        )  # the cast took cyan's red to a few codes
        assert float(re.match(r"held-out error ([\d.]+) over 24", rows[name]["note"])[1]) < 1.5
    assert "balance --chart" in torchcc("chart", "in").err


def test_real_cards(shared):
    assert not torchcc("chart", shared / "cards/linear_cabinet.png").err
    assert (
        stored("linear_cabinet")["notes"]["mean_ciede2000"]["held_out"] < 2.45
    )  # --space linear's
    torchcc("chart", shared / "cards/small_card.jpg", "--corners", "303,38 349,39 349,69 302,68")
    exact = np.array([[343, 64], [303, 64], [303.5, 38.5], [343.5, 38.5]])
    assert np.abs(stored("small_card")["notes"]["corners"] - exact).max() < 1.5
    series = read_image(shared / "cards/series_1.jpg").pixels
    found = F.find_chart(series)
    cell = (found[1] - found[0]).norm() / 6
    for shift in cell * torch.tensor([[0.0, 0.8], [-0.6, 0.5], [0.3, -0.7]]):
        near = found + shift * torch.tensor([[1.0], [-1], [1], [1]])
        assert (F.find_chart(series, near=near) - found).abs().max() < 0.15 * cell
    skip = [word for number in (7, 13, 14, 19, 20) for word in ("--skip", number)]
    corners = "--corners", "243,330 603,335 594,860 237,858"
    result = torchcc("chart", shared / "cards/leaf_over_card.png", *corners, *skip)
    assert re.search("purplish blue.*left out: covered", result.out)
    assert "left out: glare" not in result.out
