import re
from pathlib import Path

import pytest
import torch
from PIL import Image

import torchcc.functional as F
from tests.cli.commands import torchcc
from tests.spectral.scenes import chart, rmse
from torchcc import WienerReflectance, measure_reflectance
from torchcc.colorimetry.spectra import VISIBLE, Spectra
from torchcc.io import read_image, read_rgb, read_spectra, write_image
from torchcc.io.spectra import write_spectra

REGION = ("--region", "20,200,100,240")
CORNERS = ("--corners", "10,10 250,10 250,170 10,170")


def subject():
    return 0.7 * chart()[1] + 0.3 * chart()[0]


def scene(path, light="D65", exposure=1.0):
    """A chart on black, above the subject."""
    cube = torch.full((31, 250, 260), 0.02)
    for i, patch in enumerate(chart()):
        left, top = 14 + 40 * (i % 6), 14 + 40 * (i // 6)
        cube[:, top : top + 32, left : left + 32] = patch[:, None, None]
    cube[:, 200:240, 20:100] = subject()[:, None, None]
    write_image(path, F.render_image(exposure * cube, light))
    return path


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed_lab(result):
    return [float(x) for x in re.findall(r"[Lab]\* (\S+)", result.out)]


@pytest.mark.parametrize(
    ("light", "exposure", "more"),
    [("D65", 1.0, ()), ("A", 0.5, CORNERS), ("D50", 0.6, (*CORNERS, "--correction", "ratio"))],
)
def test_a_region_gets_its_spectrum_plot_and_lab(light, exposure, more):
    result = torchcc("reflectance", scene("cheek.png", light, exposure), *REGION, *more)
    assert result.status == 0, result.err
    spectra = read_spectra("cheek.reflectance.csv")
    assert spectra.wavelengths == VISIBLE
    assert rmse(spectra.values, subject()) < 0.05
    truth = F.to_lab(F.render(subject(), space="xyz"), space="xyz").tolist()
    assert printed_lab(result) == pytest.approx(truth, abs=3.0 if more else 0.2)
    assert ("No chart" in result.out) == (not more)
    with Image.open("cheek.reflectance.png") as plot:
        assert plot.width > 500


def test_a_prior_in_percent_that_starts_at_420_nm():
    shades = torch.rand(8, 2) @ chart()[:2, 2:] + 0.01 * torch.rand(8, 29)
    write_spectra("prior.csv", Spectra(100 * shades, VISIBLE[2:], list("abcdefgh")))
    arguments = (*REGION, "--region", "0 0 5 5", "--prior", "prior.csv", "--plot", "out/p.svg")
    assert torchcc("reflectance", scene("a.png"), *arguments, "-o", "out").status == 0
    spectra = read_spectra("out/a.reflectance.csv")
    assert (spectra.wavelengths, len(spectra)) == (VISIBLE[2:], 2)
    assert rmse(spectra.values[0], subject()[2:]) < 0.015


def test_another_chart_is_known_by_its_spectra():
    """The scene's chart without its first column, in a table that lists it by columns."""
    order = [6 * row + column for column in range(1, 6) for row in range(4)]
    write_spectra("mine.csv", Spectra(chart()[order], VISIBLE, [f"tile {i}" for i in order]))
    chart_options = ("--corners", "50,10 250,10 250,170 50,170", "--chart-spectra", "mine.csv")
    result = torchcc("reflectance", scene("a.png", "A", 0.5), *REGION, *chart_options)
    truth = F.to_lab(F.render(subject(), space="xyz"), space="xyz").tolist()
    assert printed_lab(result) == pytest.approx(truth, abs=3.0), result.err


def test_a_shadow_on_the_chart_is_divided_out():
    image = F.convert(read_image(scene("a.png", exposure=0.8)).pixels / 65535, "srgb", "linear")
    image[..., 130:] *= 0.4
    write_image("shaded.png", F.convert(image, "linear", "srgb"))
    even, shaded = (torchcc("reflectance", x, *REGION, *CORNERS) for x in ("a.png", "shaded.png"))
    assert printed_lab(shaded) == pytest.approx(printed_lab(even), abs=0.5)
    assert ("uneven" in even.out, "uneven, by 2.5 to 1" in shaded.out) == (False, True)


def test_clipping_is_reported():
    result = torchcc("reflectance", scene("a.png", exposure=4.0), *REGION)
    assert "region 1 is clipped" in result.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--region", "20,200,900,240"), "inside the 260 by 250 image"),
        (("--correction", "ratio"), "need a chart"),
        (("--chart", "--light", "A"), "replaces --camera and --light"),
        (("--space", "camera"), "--camera FILE"),
        (("--light", "candle"), "'FL11'"),
        (("--plot", "a.png", "--overwrite"), "is an input"),
        (("-o", "taken.csv"), "--overwrite"),
        (("--corners", "150,190 250,190 250,245 150,245"), "not a ColorChecker's"),
    ],
)
def test_errors_write_nothing(tmp_path, arguments, message):
    (tmp_path / "taken.csv").write_text("mine")
    result = torchcc("reflectance", scene("a.png"), *arguments)
    assert (result.status, message in result.err) == (2, True), result.err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "taken.csv"]


def linear_camera(path):
    """The scene as a camera stores it that has no tone curve."""
    write_image(path, F.convert(read_rgb(scene(path, "D50", 0.8)) / 255, "srgb", "linear"))
    return path


def test_a_cameras_own_tone_curve_is_undone_by_the_command_the_function_and_the_layer():
    result = torchcc("reflectance", linear_camera("a.png"), *REGION, *CORNERS)
    assert "about linear" in result.out
    image, box, corners = (
        read_rgb("a.png"),
        [30, 205, 90, 235],
        [[10, 10], [250, 10], [250, 170], [10, 170]],
    )
    sample, layer = F.sample_chart(image, corners), WienerReflectance()
    for found in (
        read_spectra("a.reflectance.csv").values,
        measure_reflectance(image, box, corners=corners).spectra.values,
        layer.region_spectra(image, [box], patches=sample).values,
        layer([image, image], patches=[sample, sample])[1][:, 220, 50],
        WienerReflectance(patches=sample.colors).color_spectra(image[:, 220, 50]).values,
    ):
        assert rmse(found, subject()) < 0.05
        assert float(found.mean()) == pytest.approx(float(subject().mean()), abs=0.015)


def test_a_covered_or_skipped_patch_does_not_count_and_the_overlay_is_written():
    image = read_rgb(scene("a.png", "D50", 0.8))
    image[:, 94:126, 94:126] = torch.tensor([40, 140, 30]).view(3, 1, 1)  # a leaf on the red one
    write_image("a.png", image)
    result = torchcc("reflectance", "a.png", *REGION, *CORNERS, "--skip", "2")
    assert "Left out, covered or discoloured: 15.\nLeft out, skipped: 2." in result.out
    assert rmse(read_spectra("a.reflectance.csv").values, subject()) < 0.05
    assert read_rgb("a.reflectance.overlay.png").shape == (3, 250, 520)
    assert (
        "from 1 to 24" in torchcc("reflectance", "a.png", *CORNERS, "--skip", "25", "-o", "b").err
    )


def test_three_lines_give_the_table_the_plot_and_the_held_out_error():
    found = measure_reflectance(scene("a.png", "D50", 0.8), [30, 205, 90, 235])
    found.save("a.csv")
    found.plot("a.svg")
    assert rmse(read_spectra("a.csv").values, subject()) < 0.05
    assert Path("a.svg").read_text().startswith("<?xml")
    seen, used = F.render(chart(), "D50", space="linear"), found.held_out[:, 0].isfinite()
    for patch in used.nonzero().flatten():
        others = used & (torch.arange(24) != patch)
        guess = seen[patch] @ torch.linalg.lstsq(seen[others], chart()[others]).solution
        error = float(rmse(guess.clamp(0, 1), chart()[patch]))
        assert float(found.held_out[patch, 0]) == pytest.approx(error, abs=0.002)
    with pytest.raises(ValueError, match="region 2 covers no pixel"):
        measure_reflectance("a.png", [[0, 0, 5, 5], [900, 0, 905, 5]])


def test_the_mid_gray_of_a_real_linear_camera(shared):
    path = shared / "cards/linear_cabinet.png"
    torchcc("reflectance", path, "--chart", "--region", "165,225,174,234")
    found = read_spectra("linear_cabinet.reflectance.csv").resample([550]).values
    assert float(found) == pytest.approx(float(chart()[21, 15]), abs=0.015)


def test_noise_is_in_the_pictures_own_linear_values():
    image, box = read_rgb(scene("a.png", "D65", 0.1)), [30, 205, 90, 235]
    sample = F.sample_chart(image, F.find_chart(image))
    expected = WienerReflectance(noise=0.01).region_spectra(image, [box], patches=sample).values
    assert rmse(measure_reflectance(image, box, noise=0.01).spectra.values, expected) < 0.003
