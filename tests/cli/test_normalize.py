"""``torchcc balance --normalize-light``."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

from tests.cli.commands import contents, manifest, photo, torchcc
from tests.io.dng import write_dng
from torchcc import NormalizeLight
from torchcc.functional import convert
from torchcc.io import read_image, write_image


def test_a_data_set_gets_the_layers_pixels_and_keeps_its_labels(tmp_path):
    source, target = tmp_path / "set", tmp_path / "out"
    paths = [photo(source / "images" / f"{i}.png", i, (0.3, 0.1, 0.1)) for i in range(2)]
    (source / "labels").mkdir()
    (source / "labels" / "0.txt").write_text("0 0.5 0.5 0.2 0.2\n")
    command = "balance", source, target, "--workers", 1
    assert torchcc(*command, "--normalize-light", "--report", tmp_path / "page.html").status == 0
    for path in paths:
        found = read_image(target / "images" / path.name).pixels
        assert_close(found, NormalizeLight()(read_image(path).pixels), rtol=0, atol=1)
    assert contents(target / "labels") == contents(source / "labels")
    assert manifest(target)["images/0.png"]["note"] == "normalized light"
    assert "2 corrected" in (tmp_path / "page.html").read_text(encoding="utf-8")

    assert "already done" in torchcc(*command, "--normalize-light").out
    before = contents(target / "images")
    assert torchcc(*command).status != 0  # white balance must not be mixed into it
    assert contents(target / "images") == before


@pytest.mark.parametrize("space", ["linear", "display-p3"])
def test_a_file_in_another_space_gives_the_same_srgb(tmp_path, space):
    pixels = read_image(photo(tmp_path / "a.png")).pixels / 255
    write_image(tmp_path / "b.tif", convert(pixels, "srgb", space), space=space, bits=16)
    assert (
        torchcc("balance", tmp_path / "b.tif", tmp_path / "c.tif", "--normalize-light").status == 0
    )
    result = read_image(tmp_path / "c.tif")
    assert result.space.name == "srgb"
    assert_close(result.pixels.float() / 65535, NormalizeLight()(pixels), rtol=0, atol=1 / 255)


@pytest.mark.parametrize("again", ["all/out", "all", "all/out/images", "all/out/images/a.png"])
def test_nothing_is_normalized_twice(tmp_path, again):
    photo(tmp_path / "set/images/a.png")
    assert (
        torchcc("balance", tmp_path / "set", tmp_path / "all/out", "--normalize-light").status == 0
    )
    run = torchcc("balance", tmp_path / again, tmp_path / "twice", "--normalize-light")
    assert (run.status, "normalized already" in run.err) == (2, True)
    assert not (tmp_path / "twice").exists()


@pytest.mark.parametrize("mode", ["RGB", "P", "L"])
def test_a_single_mask_keeps_its_colours(tmp_path, mode):
    labels = np.zeros((48, 64, 3), np.uint8)
    labels[10:30, 20:50], labels[35:, :15] = (128, 0, 0), (0, 128, 128)
    Image.fromarray(labels).convert(mode, dither=Image.Dither.NONE).save(tmp_path / "a.png")
    assert (
        torchcc("balance", tmp_path / "a.png", tmp_path / "b.png", "--normalize-light").status == 0
    )
    assert (tmp_path / "b.png").read_bytes() == (tmp_path / "a.png").read_bytes()


def test_transparent_pixels_do_not_count(tmp_path):
    rgba, results = np.array(Image.open(photo(tmp_path / "a.png")).convert("RGBA")), []
    for name, hidden in (("b", 0), ("c", 255)):
        rgba[8:16, 8:24] = (hidden, 0, 0, 0)
        Image.fromarray(rgba).save(tmp_path / f"{name}.png")
        torchcc("balance", tmp_path / f"{name}.png", tmp_path / "out", "--normalize-light")
        results.append(read_image(tmp_path / "out" / f"{name}.png").pixels[:, :8])
    assert torch.equal(*results)


def test_raw_is_developed_first(tmp_path):
    light = np.array([0.6, 1.0, 0.45])
    scene = np.random.default_rng(0).uniform(0.05, 0.4, (6, 8, 3)).repeat(8, 0).repeat(8, 1)
    source = write_dng(tmp_path / "a.dng", scene * light, neutral=light)
    for option in ("--normalize-light", "--as-shot"):
        assert torchcc("balance", source, tmp_path / option[2:], option).status == 0
    found, developed = (
        read_image(tmp_path / name / "a.tif").pixels for name in ("normalize-light", "as-shot")
    )
    assert_close(found.float(), NormalizeLight()(developed).float(), rtol=0, atol=65535 / 255)


@pytest.mark.parametrize(
    "other", ["--strength 0.5", "--estimator gray-world", "--temperature 3000"]
)
def test_options_of_white_balance_are_refused(tmp_path, other):
    source = photo(tmp_path / "a.png")
    run = torchcc("balance", source, tmp_path / "b.png", "--normalize-light", *other.split())
    assert (run.status, "--normalize-light" in run.err) == (2, True)
    assert not (tmp_path / "b.png").exists()
