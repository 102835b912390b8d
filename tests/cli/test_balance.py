"""``torchcc balance``: what happens to one image."""

import json

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tests.cli.commands import manifest, photo, pixels, torchcc
from tests.io.dng import XYZ_TO_CAMERA, write_dng
from tests.io.files import scene
from torchcc import WhiteBalance, get_estimator
from torchcc.chart.correction import ColorCorrection
from torchcc.io import read_image, write_image

LIGHT = np.array([0.6, 1.0, 0.45])


def card(path, color=(150, 128, 90)):
    array = np.full((8, 8, 3), color, np.uint8)
    array[0] = 255
    Image.fromarray(array).save(path)
    return path


def test_a_gray_card_turns_gray_and_a_blown_sky_stays_white(tmp_path):
    run = torchcc(
        "balance", card(tmp_path / "a.png"), tmp_path / "new" / "b.png", "--estimator", "gray-world"
    )
    result = pixels(tmp_path / "new" / "b.png")
    assert run.status == 0
    assert " K, " in run.out
    assert (result[0] == 255).all()
    assert np.ptp(result[1:]) <= 1


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("--estimator gray-edge --strength 0.5", {"estimator": "gray-edge", "strength": 0.5}),
        ("--illuminant 2 1 0.5", {"illuminant": (2.0, 1.0, 0.5)}),
        ("--temperature 3200 --adaptation cat16", {"temperature": 3200, "adaptation": "cat16"}),
        (
            "--temperature 3200 --adaptation linear-model",
            {"temperature": 3200, "adaptation": "linear-model"},
        ),
        ("--space linear --tint 0.01", {"space": "linear", "tint": 0.01}),
    ],
)
def test_options_mean_what_they_do_in_python(tmp_path, arguments, options):
    source = photo(tmp_path / "a.png")
    assert torchcc("balance", source, tmp_path / "out", *arguments.split()).status == 0
    expected = WhiteBalance(**options)(read_image(source).pixels)
    assert (read_image(tmp_path / "out" / "a.png").pixels.int() - expected).abs().max() <= 1


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("", {}),
        ("--estimator photo --strength 0.5", {"adaptation": "tone", "strength": 0.5}),
        ("--adaptation bradford", {"estimator": "photo", "adaptation": "bradford"}),
        ("--estimator learned", {"estimator": "learned", "adaptation": "diagonal"}),
        ("--temperature 3200", {"temperature": 3200, "adaptation": "diagonal"}),
        ("--temperature 3200 --adaptation tone", {"temperature": 3200, "adaptation": "tone"}),
        ("--output-space display-p3", {"adaptation": "tone", "output_space": "display-p3"}),
        ("--space linear", {"estimator": "learned", "space": "linear"}),
    ],
)
def test_the_form_follows_the_estimator_as_in_python(tmp_path, arguments, options):
    source, target = tmp_path / "a.png", tmp_path / "b.png"
    Image.fromarray((scene("astronaut") * [1, 0.85, 0.6]).astype(np.uint8)).save(source)
    run = torchcc("balance", source, target, *arguments.split())
    layer = WhiteBalance(**options, keep_white=True)
    assert (read_image(target).pixels.int() - layer(read_image(source).pixels)).abs().max() <= 1
    assert ("tone adaptation" in run.out) == (layer.adaptation == "tone")


def test_weights_of_photo_choose_it(tmp_path):
    source, weights = photo(tmp_path / "a.png"), tmp_path / "w.safetensors"
    estimator = get_estimator("photo")
    estimator.weights.mul_(0.9)
    estimator.save(weights)
    estimator, image = get_estimator("photo", weights=weights), read_image(source).pixels
    assert torchcc("balance", source, tmp_path / "b.png", "--weights", weights).status == 0
    expected = WhiteBalance(estimator, adaptation="tone")(image)
    assert (read_image(tmp_path / "b.png").pixels.int() - expected).abs().max() <= 1
    found = json.loads(torchcc("estimate", source, "--weights", weights, "--json").out)
    assert found["estimator"] == "photo"
    np.testing.assert_allclose(found["lights"][0]["rgb"], estimator(image), atol=1e-4)


@pytest.mark.parametrize("color", [(90, 130, 245), (240, 4, 4)])
def test_a_light_beyond_the_locus_has_no_temperature(tmp_path, color):
    source, options = tmp_path / "a.jpg", ("--estimator", "gray-world")
    Image.new("RGB", (16, 16), color).save(source)
    found = json.loads(torchcc("estimate", source, *options, "--json").out)
    assert found["lights"][0]["temperature"] is None
    for command in (["estimate", source], ["balance", source, tmp_path / "b.jpg"]):
        assert "no colour temperature" in torchcc(*command, *options).out


def test_the_manifest_matrix_reproduces_the_output(tmp_path):
    source = tmp_path / "in" / "a.tif"
    source.parent.mkdir()
    write_image(source, torch.rand(3, 9, 12) * 3, space="linear", bits=32)
    torchcc("balance", source.parent, tmp_path / "out", "--estimator", "gray-world")
    row = manifest(tmp_path / "out")["a.tif"]
    matrix = np.array([[float(row[f"m{i}{j}"]) for j in range(3)] for i in range(3)])
    result = tifffile.imread(tmp_path / "out" / "a.tif")
    np.testing.assert_allclose(result, tifffile.imread(source) @ matrix.T, rtol=1e-5)
    assert np.ptp(matrix @ [float(row[channel]) for channel in "rgb"]) < 1e-5
    assert 0 < float(row["confidence"]) <= 1


def test_transparent_pixels_do_not_vote(tmp_path):
    array = np.full((8, 8, 4), (150, 128, 90, 200), np.uint8)
    array[4:] = (0, 40, 200, 0)
    Image.fromarray(array).save(tmp_path / "a.png")
    torchcc("balance", tmp_path / "a.png", tmp_path / "b.png", "--estimator", "gray-world")
    result = pixels(tmp_path / "b.png")
    assert np.ptp(result[:4, :, :3]) <= 1
    np.testing.assert_array_equal(result[..., 3], array[..., 3])


def test_a_deeper_output_is_computed_at_that_depth(tmp_path):
    torchcc("balance", photo(tmp_path / "a.png"), tmp_path / "b.tif", "--bits", 16, "--force")
    assert (tifffile.imread(tmp_path / "b.tif") % 257).any()


@pytest.mark.parametrize("matrix", [XYZ_TO_CAMERA, None])
@pytest.mark.parametrize("arguments", [["--as-shot"], ["--estimator", "gray-world"]])
def test_raw_is_neutral_where_only_green_clipped(tmp_path, matrix, arguments):
    scene = np.ones((48, 96, 3)) * LIGHT * np.repeat([0.2, 0.2, 1.4], 32)[:, None]
    source = write_dng(tmp_path / "a.dng", scene, neutral=LIGHT, matrix=matrix)
    assert torchcc("balance", source, tmp_path / "out", *arguments).status == 0
    with tifffile.TiffFile(tmp_path / "out" / "a.tif") as file:
        result, maker = file.asarray(), file.pages[0].tags["Make"].value
    assert (result.dtype, maker) == (np.uint16, "Maker")
    np.testing.assert_allclose(result[24, 16] / 65535, 0.4845, atol=0.01)  # 0.2 through the curve
    assert result[24, 80].min() > 65000


def test_a_correction_serves_a_series_of_its_own_kind(tmp_path):
    matrix = torch.tensor([[0.8, 0.1, 0.0], [0.05, 0.9, 0.05], [0.0, -0.1, 1.4]])
    ColorCorrection(matrix).save(tmp_path / "c.json")
    source = photo(tmp_path / "in" / "a.png")
    write_dng(source.with_name("b.dng"), np.full((32, 32, 3), 0.5))
    run = torchcc("balance", source.parent, tmp_path / "out", "--correction", tmp_path / "c.json")
    assert (run.status, "b.dng: the correction was fitted to a developed" in run.err) == (1, True)
    expected = ColorCorrection(matrix)(read_image(source).pixels)
    assert torch.equal(read_image(tmp_path / "out" / "a.png").pixels, expected)
    row = manifest(tmp_path / "out")["a.png"]
    recorded = [[float(row[f"m{i}{j}"]) for j in range(3)] for i in range(3)]
    np.testing.assert_allclose(recorded, matrix, atol=1e-6)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_correction_leaves_no_magenta_in_raw(tmp_path, degree):
    source = write_dng(tmp_path / "a.dng", np.ones((32, 32, 3)) * LIGHT * 1.4)
    roots = torch.full((3, 3 * degree - 3), 0.05)
    matrix = 0.7 * torch.cat([torch.diag(torch.tensor(1 / LIGHT).float()), roots], -1)
    layer = ColorCorrection(matrix, space=read_image(source).space, output_space="srgb")
    layer.save(tmp_path / "c.json")
    torchcc("balance", source, tmp_path / "b.tif", "--correction", tmp_path / "c.json")
    assert np.ptp(tifffile.imread(tmp_path / "b.tif")[16, 16]) < 50


def test_dark_raw_is_brightened_unless_the_exposure_is_given(tmp_path):
    source = write_dng(tmp_path / "a.dng", np.ones((48, 64, 3)) * LIGHT * 0.1, neutral=LIGHT)
    for name, arguments, level in (("b", [], 0.9), ("c", ["--exposure", 1], 0.2)):
        target = tmp_path / f"{name}.tif"
        torchcc("balance", source, target, "--as-shot", "--output-space", "linear", *arguments)
        np.testing.assert_allclose(tifffile.imread(target)[24, 32] / 65535, level, atol=0.01)


def test_an_impossible_estimate_on_raw_gives_way_to_the_camera(tmp_path):
    (tmp_path / "in").mkdir()
    write_dng(tmp_path / "in" / "a.dng", np.ones((48, 64, 3)) * [0.3, 0, 0.3], neutral=LIGHT)
    torchcc("balance", tmp_path / "in", tmp_path / "out", "--estimator", "gray-world")
    row = manifest(tmp_path / "out")["a.dng"]
    assert "as-shot" in row["note"]
    assert float(row["r"]) / float(row["g"]) == pytest.approx(0.6, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.png b.png", "no such file"),
        ("a.png a.png --overwrite", "never overwritten"),
        ("a.png . --overwrite", "never overwritten"),
        ("a.png taken.png", "pass --overwrite"),
        ("a.png b.gif", "must be one of"),
        ("a.png b.jpg --bits 16", "cannot hold 16 bits"),
        ("a.png b.png --estimator grey", "'gray-world'"),
        ("a.png b.png --estimator gray-world --weights a.png", "takes no --weights"),
        ("a.png b.png --temperature 3000 --as-shot", "only one place"),
        ("a.png b.png --temperature 30", "kelvin"),
        ("a.png b.png --illuminant 1 0 1", "positive"),
        ("a.png b.png --correction taken.png", "expected a correction"),
        ("a.png b.png --correction c.json --strength 0.5", "complete in itself"),
        ("a.png b.png --as-shot", "no as-shot light"),
        ("a.png b.png --space lab", "--space must be"),
        ("a.png b.png --max-pixels 10", "over the limit"),
        ("a.png b.png --report a.png", ".html"),
        (". . --overwrite", "never overwritten"),
        (". taken.png", "is a file"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    before = {
        path: path.read_bytes() for path in map(photo, (tmp_path / "a.png", tmp_path / "taken.png"))
    }
    run = torchcc("balance", *arguments.split())
    assert (run.status, run.err.count("\n")) == (2, 1)
    assert message in run.err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
