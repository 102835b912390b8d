import pickle

import cv2
import numpy as np
import pytest
import rawpy
import torch
from PIL import Image
from skimage import data
from torch.export import Dim
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests import exporters
from tests.cli.commands import manifest, pixels
from tests.cli.commands import torchcc as command
from torchcc import Demosaic

PATTERNS = ["RGGB", "BGGR", "GRBG", "GBRG"]


def mosaic_of(rgb, pattern):
    rows, columns = np.indices(rgb.shape[-2:])
    colors = np.array(["RGB".index(color) for color in pattern])[2 * (rows % 2) + columns % 2]
    return rgb[..., colors, rows, columns].unsqueeze(-3)


def psnr(found, truth):
    return -10 * (found - truth)[..., 4:-4, 4:-4].square().mean().log10()


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("size", [(8, 12), (9, 11)])
def test_ramps_and_the_measured_values_come_back_exactly(pattern, size):
    rows, columns = torch.meshgrid(*map(torch.arange, size), indexing="ij")
    ramps = 0.3 + 0.01 * (torch.randn(2, 3, 1, 1) * rows + torch.rand(2, 3, 1, 1) * columns)
    found = Demosaic(pattern)(mosaic_of(ramps, pattern))
    assert_close(found[..., 2:-2, 2:-2], ramps[..., 2:-2, 2:-2])
    frame = torch.randint(64, 4096, (1, *size))
    found = Demosaic(pattern, black=64, white=4095)(frame.to(torch.uint16))
    assert_close(mosaic_of(found, pattern), (frame - 64) / (4095 - 64))


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
@pytest.mark.parametrize("gains", [(1.0, 1.0, 1.0), (0.5, 1.0, 0.4)])
def test_it_beats_opencvs_bilinear(name, gains):
    truth = F.convert(
        torch.from_numpy(getattr(data, name)()).movedim(-1, 0) / 255, "srgb", "linear"
    )
    truth = truth * torch.tensor(gains).view(3, 1, 1)
    frame = (65535 * mosaic_of(truth, "RGGB")).round().to(torch.uint16)
    theirs = torch.from_numpy(cv2.cvtColor(frame[0].numpy(), cv2.COLOR_BayerBG2RGB) / 65535)
    assert psnr(Demosaic("RGGB")(frame), truth) > psnr(theirs.movedim(-1, 0), truth)


@pytest.mark.parametrize(
    "name", ["canon_550d_chart.dng", "canon_g2_chart.CRW", "blackmagic_pocket.dng"]
)
def test_against_rawpy(shared, name):
    with rawpy.imread(str(shared / "raw" / name)) as raw:
        pattern = "".join(chr(raw.color_desc[i]) for i in raw.raw_colors_visible[:2, :2].flat)
        layer = Demosaic(pattern, black=np.mean(raw.black_level_per_channel), white=raw.white_level)
        ours = layer(torch.from_numpy(raw.raw_image_visible[None, :800, :800].copy()))
        options = {"gamma": (1, 1), "no_auto_bright": True, "output_bps": 16, "user_flip": 0}
        options |= {"user_wb": [1] * 4, "adjust_maximum_thr": 0}
        options |= {"demosaic_algorithm": rawpy.DemosaicAlgorithm.PPG}
        theirs = raw.postprocess(output_color=rawpy.ColorSpace.raw, **options)[:800, :800] / 65535
    theirs = torch.from_numpy(theirs).movedim(-1, 0).float()
    assert_close(ours.mean((1, 2)), theirs.mean((1, 2)), rtol=0.01, atol=3e-4)
    assert psnr(ours, theirs) > 40


def test_the_contract():
    layer, frames = Demosaic("grbg"), 0.4 + 0.2 * torch.rand(3, 2, 1, 6, 8)
    expected = layer(frames)
    assert_close(layer([*frames[1]], 7), ([*expected[1]], 7))
    assert_close(pickle.loads(pickle.dumps(layer)).half()(frames), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(layer(frames), expected)
    assert layer(frames[:0]).shape == (0, 2, 3, 6, 8)
    assert layer(frames.to("meta")).shape == expected.shape
    assert torch.autograd.gradcheck(layer, frames[0, 0].double().requires_grad_())


@pytest.mark.compiler
@pytest.mark.parametrize("export", [exporters.onnx, exporters.traced_onnx])
def test_mosaic_balance_and_model_are_one_graph(export, tmp_path):
    balance = torchcc.WhiteBalance("gray-world", space="linear", output_space="srgb")
    model = torchcc.attach(torch.nn.Conv2d(3, 2, 1), torch.nn.Sequential(Demosaic("RGGB"), balance))
    options = {"dynamic_shapes": ({0: Dim.DYNAMIC, 2: Dim.DYNAMIC, 3: Dim.DYNAMIC},)}
    if export is exporters.traced_onnx:
        options = {"input_names": ["frames"], "dynamic_axes": {"frames": [0, 2, 3]}}
    exported = export(model, (torch.randint(200, (2, 1, 20, 28)).byte(),), tmp_path, **options)
    frames = torch.randint(200, (3, 1, 34, 16)).byte()
    assert_close(exported(frames), [model(frames)], rtol=0, atol=2e-3)


def test_mistakes_are_named():
    for call, error, said in [
        (lambda: Demosaic("RGBG"), ValueError, "RGGB"),
        (lambda: Demosaic("RGGB", black=64)(torch.rand(1, 4, 4)), ValueError, "above black"),
        (lambda: Demosaic("RGGB")(torch.rand(3, 4, 4)), ValueError, r"\(\.\.\., 1, H, W\)"),
        (lambda: Demosaic("RGGB")(torch.ones(1, 4, 4).int()), TypeError, "white=4095"),
        (lambda: torchcc.WhiteBalance()(torch.rand(1, 4, 4)), ValueError, "Demosaic"),
    ]:
        with pytest.raises(error, match=said):
            call()


def test_the_command_line_develops_frames_and_copies_their_masks(tmp_path):
    truth = torch.from_numpy(data.astronaut()[::2, ::2].copy()).movedim(-1, 0)
    sensor = F.convert(truth / 255, "srgb", "linear") * torch.tensor([0.5, 1, 0.7]).view(3, 1, 1)
    frame = (64 + 4031 * mosaic_of(sensor, "GBRG")[0]).round().numpy().astype(np.uint16)
    for folder, values in (("images", frame), ("masks", (frame > 900).astype(np.uint8))):
        (tmp_path / "in" / folder).mkdir(parents=True)
        Image.fromarray(values).save(tmp_path / "in" / folder / "1.png")
    options = ["--illuminant", 0.5, 1, 0.7, "--exposure", 0, "--bits", 8]
    result = command(
        "balance", tmp_path / "in", tmp_path / "out", "--bayer", "GBRG:64:4095", *options
    )
    assert result.status == 0
    assert (
        np.abs(
            pixels(tmp_path / "out/images/1.png") - truth.movedim(0, -1).numpy().astype(float)
        ).mean()
        < 6
    )
    assert manifest(tmp_path / "out")["masks/1.png"]["status"] == "copied"
    assert "see --bayer" in command("balance", tmp_path / "in", tmp_path / "plain").out
    assert command("balance", tmp_path / "in", tmp_path / "bad", "--bayer", "RGB").status == 2


def test_blue_at_a_red_pixel_is_the_papers_formula():
    frame = 0.4 + 0.2 * torch.rand(1, 10, 10)
    x = frame[0, 2:7, 2:7]  # red is in the middle
    corners, reds = x[1::2, 1::2].sum(), x[0, 2] + x[4, 2] + x[2, 0] + x[2, 4]
    blue = corners / 4 + 3 / 4 * (x[2, 2] - reds / 4)
    torch.testing.assert_close(torchcc.Demosaic("RGGB")(frame)[2, 4, 4], blue)


@pytest.mark.parametrize(("dtype", "white"), [(torch.float32, None), (torch.uint16, 255)])
def test_a_frame_far_above_its_white_is_refused(dtype, white):
    with pytest.raises(ValueError, match="far above its white"):
        Demosaic("RGGB", white=white)(torch.randint(4096, (1, 8, 8)).to(dtype))
