import numpy as np
import pytest
import torch
from PIL import Image

import torchcc
from tests.cli.commands import pixels
from tests.cli.commands import torchcc as command
from torchcc.io import icc, read_rgb


def test_another_space_is_converted(tmp_path, colour):
    codes = np.random.default_rng(0).integers(90, 170, (4, 6, 3), np.uint8)
    profile = icc.for_primaries(icc.ADOBE_RGB, icc.ADOBE_GAMMA)
    Image.fromarray(codes).save(tmp_path / "a.png", icc_profile=profile)
    curves = {"apply_cctf_decoding": True, "apply_cctf_encoding": True}
    expected = 255 * colour.RGB_to_RGB(codes / 255, "Adobe RGB (1998)", "sRGB", **curves).clip(0, 1)
    found = read_rgb(tmp_path / "a.png")
    assert found.dtype == torch.uint8
    assert np.abs(found.movedim(0, -1).numpy() - expected).max() < 1


@pytest.mark.parametrize("name", ["canon_g2_chart.CRW", "kodak_dc120_chart.KDC"])
def test_raw_is_developed_as_the_command_line_does(shared, name, tmp_path):
    found = read_rgb(shared / "raw" / name).movedim(0, -1).numpy()
    is_known = torchcc.io.read_image(shared / "raw" / name).as_shot is not None
    light = ["--as-shot"] if is_known else ["--estimator", "shades-of-gray"]
    command("balance", shared / "raw" / name, tmp_path / "a.png", "--bits", 8, *light)
    assert np.abs(found.astype(int) - pixels(tmp_path / "a.png")).max() <= 1
    assert found.mean() > 60
