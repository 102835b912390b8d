"""Cameras that give no ordinary colour photograph."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from tests.cli.commands import manifest, pixels, torchcc
from torchcc.io import read_image, read_rgb

SCENE = data.coffee()[::4, ::4][:96, :128]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()


@pytest.mark.parametrize("white", [1023, 4095])
def test_missing_bits_stop_every_command_until_white_is_given(white):
    codes = (SCENE / 200).clip(0, 1) ** 2.2
    tifffile.imwrite("in/a.tif", (codes * white).round().astype(np.uint16))
    tifffile.imwrite("full.tif", (codes * 65535).round().astype(np.uint16))
    options = "--space", "linear"
    for command in (["check", "in"], ["balance", "in/a.tif", "b.tif"], ["estimate", "in"]):
        run = torchcc(*command, *options)
        assert (run.status > 0, f"{white.bit_length()}-bit data" in run.err) == (True, True)
        assert torchcc(*command, *options, "--white", white).status == 0
    assert torchcc("balance", "full.tif", "c.tif", *options).status == 0
    assert (
        np.abs(tifffile.imread("b.tif") / 65535 - tifffile.imread("c.tif") / 65535).mean() < 0.005
    )
    with pytest.raises(ValueError, match="bit data"):
        read_rgb("in/a.tif")
    with pytest.raises(ValueError, match="above the given white"):
        read_image("in/a.tif", white=255)


def test_a_file_that_is_only_dark_can_be_restored():
    tifffile.imwrite("in/a.tif", SCENE.astype(np.uint16) * 12)
    assert torchcc("balance", "in", "out", "--restore-light").status == 1
    assert torchcc("balance", "in", "out", "--restore-light", "--white", 65535).status == 0
    assert tifffile.imread("out/a.tif").mean() / 65535 == pytest.approx(0.35, abs=0.12)


@pytest.mark.parametrize("flag", ["--normalize-light", "--restore-light"])
def test_gray_photographs_are_relit_and_gray_masks_and_depth_are_copied(flag, tmp_path):
    gray = SCENE[..., 1] // 4
    for name, values in {
        "a.jpg": gray,
        "b.png": gray,
        "c.png": 255 * (np.indices(gray.shape)[0] > 40).astype(np.uint8),
        "d.png": 90 * gray.astype(np.uint16),
    }.items():
        Image.fromarray(values).save(f"in/{name}")
    assert torchcc("balance", "in", "out", flag).status == 0
    assert [x["status"] for x in manifest(tmp_path / "out").values()] == 2 * ["corrected"] + 2 * [
        "copied"
    ]
    assert pixels("out/a.jpg").mean() > 80


@pytest.mark.parametrize("dtype", ["u1", "<u2"])
def test_bayer_frames_and_their_dumps(dtype):
    rows, columns = np.indices(SCENE.shape[:2])
    sensor = (SCENE / 255) ** 2.2 * (0.3, 1.0, 0.9) * np.iinfo(dtype).max
    frame = sensor[rows, columns, rows % 2 + columns % 2].round().astype(dtype)
    Image.fromarray(frame).save("in/a.png")
    frame.tofile("dump.raw")
    assert "look like Bayer frames" in torchcc("check", "in").err
    assert torchcc("check", "in", "--bayer", "RGGB").status == 0
    assert "--frame-size" in torchcc("balance", "dump.raw", "b.png").err
    options = "--bayer", "RGGB", "--force", "--frame-size"
    assert "not one or two for each" in torchcc("balance", "dump.raw", "b.png", *options, "9x9").err
    assert torchcc("balance", "dump.raw", "b.png", *options, "128x96").status == 0
    assert torchcc("balance", "in/a.png", "c.png", *options[:3]).status == 0
    assert read_image("b.png").pixels.equal(read_image("c.png").pixels)
