"""Every deterministic layer through every exporter with its default arguments. It takes minutes."""

from functools import partial

import onnxruntime
import openvino
import pytest
import torch
from torch.testing import assert_close
from torchvision.models import detection

import torchcc
from tests import exporters
from tests.contract.table import Row, images
from tests.contract.test_contract import ROWS, is_layer
from tests.contract.test_export import DYNAMIC

EXPORTERS = [exporters.onnx, exporters.traced_onnx, exporters.torchscript]
FURTHER = [
    Row(torchcc.VideoWhiteBalance, torchcc.VideoWhiteBalance, "image"),
    *(
        Row(
            torchcc.ColorTransfer,
            partial(torchcc.ColorTransfer, images()[0], method=method),
            "image",
            variant=method,
        )
        for method in ("ica", "reinhard", "monge-kantorovich")
    ),
]
LAYERS = [row for row in ROWS if is_layer(row) and not row.random] + FURTHER


@pytest.mark.parametrize("export", EXPORTERS, ids=lambda export: export.__name__)
@pytest.mark.parametrize("row", LAYERS, ids=lambda row: row.id)
def test_a_layer_exports(row, export, tmp_path):
    model, arguments = exporters.Positional(row.make(), row.keywords), row.arguments()
    exported = export(model, arguments, tmp_path)
    others = [x.flip(0) for x in arguments]
    assert_close(exported(*others), exporters.as_list(model(*others)), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("export", [exporters.onnx, exporters.traced_onnx])
def test_onnx_finds_the_padding_of_each_adapted_batch(export, tmp_path):
    balance = torchcc.WhiteBalance("gray-world", padding=0)
    layer = torchcc.Adapter(balance, order="bgr", mean=[0.4, 0.45, 0.5], std=0.25)
    options = {"dynamic_shapes": (DYNAMIC,)}
    if export is exporters.traced_onnx:
        options = {"input_names": ["images"], "dynamic_axes": {"images": [*DYNAMIC]}}
    exported = export(layer, (torch.randn(2, 4, 20, 28).clamp(-1, 1),), tmp_path, **options)
    batch = torch.cat([4 * images(30, 41) - 1.8, torch.rand(3, 1, 30, 41)], 1)
    batch[0, :, 25:], batch[1, :, :12, 30:] = 0, 0
    assert_close(exported(batch), [layer(batch)], rtol=0, atol=1e-4)


def test_openvino_converts_the_default_layer(tmp_path):
    layer, picture = torchcc.WhiteBalance(), torchcc.io.read_image("photo.jpg").pixels[None] / 255
    converted = openvino.convert_model(layer, example_input=images())
    openvino.save_model(converted, tmp_path / "model.xml", compress_to_fp16=False)
    got = exporters.load_openvino(tmp_path / "model.xml")(picture)
    assert_close(got, [layer(picture)], rtol=0, atol=1e-4)


def small_detector():
    backbone = torch.nn.Sequential(torch.nn.Conv2d(3, 32, 16, 16))
    backbone.out_channels = 32
    anchors = detection.anchor_utils.AnchorGenerator(((16,),), ((1.0,),))
    sizes = {"min_size": 56, "max_size": 96, "detections_per_img": 5}
    return detection.FCOS(backbone, 2, anchor_generator=anchors, score_thresh=0.0, **sizes).eval()


def test_the_default_exporter_refuses_a_detector_even_without_a_layer(tmp_path):
    with pytest.raises(torch.onnx.OnnxExporterError, match="batched_nms"):
        exporters.onnx(small_detector(), ([torch.rand(3, 56, 96)],), tmp_path)


def test_a_whole_torchvision_detector_exports(tmp_path):
    model, picture = small_detector(), torchcc.io.read_image("photo.jpg").pixels / 255
    with torch.no_grad():
        (without,) = model([picture])
        (expected,) = torchcc.attach(model, torchcc.WhiteBalance())([picture])
    got = exporters.traced_onnx(model, ([torch.rand_like(picture)],), tmp_path)(picture)
    assert_close(got, list(expected.values()), rtol=1e-4, atol=1e-4)
    assert (without["boxes"] - expected["boxes"]).abs().max() > 0.1


def test_check_takes_an_onnx_session(tmp_path):
    model, picture = small_detector(), torchcc.io.read_rgb("photo.jpg") / 255
    torch.nn.init.ones_(model.head.regression_head.bbox_reg.bias)  # so that boxes have an area
    exporters.traced_onnx(model, ([picture],), tmp_path)
    (own,) = model([picture])
    large = picture.repeat_interleave(2, 1).repeat_interleave(2, 2)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert torchcc.check(session, [picture], [own]).sensitivity[0].score == pytest.approx(100)
    assert (
        torchcc.check(session, [large], [own | {"boxes": 2 * own["boxes"]}]).sensitivity[0].score
        > 30
    )

    means = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten())
    exporters.traced_onnx(means, (torch.rand(1, 3, 8, 8),), tmp_path)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert torchcc.check(session, [picture, picture.flip(0)], [0, 2]).sensitivity[0].score == 100


class Picky(torch.nn.Module):
    """It tells dark pictures from light ones, if they come in its own layout and range."""

    def __init__(self, channel, threshold):
        super().__init__()
        self.channel, self.threshold = channel, threshold

    def forward(self, images):
        level = images.movedim(self.channel, 1)[:, 0].mean((1, 2)) - self.threshold
        return torch.stack([-level, level], 1)


@pytest.mark.parametrize(
    ("shape", "dynamic", "threshold", "scaling"),
    [
        ((1, 8, 8, 3), [0, 1, 2], 0.5, "in 0..1"),
        ((4, 3, 8, 8), [], (0.5 - 0.485) / 0.229, "normalised as for ImageNet"),
        ((1, 1, 8, 8), [2, 3], 0.0, "in -1..1"),
        ((2, 8, 8, 1), [], 128.0, "in 0..255"),
    ],
)
def test_check_feeds_an_onnx_file_as_it_needs(shape, dynamic, threshold, scaling, tmp_path):
    model = Picky(1 if shape[1] < 8 else 3, threshold)
    options = {"input_names": ["x"], "dynamic_axes": {"x": dynamic}}
    exporters.traced_onnx(model, (torch.rand(shape),), tmp_path, **options)
    images = [torch.full((3, 12, 20), level) for level in (0.3, 0.45, 0.55, 0.7)]
    result = torchcc.check(tmp_path / "model.onnx", images, [0, 0, 1, 1])
    assert (result.sensitivity[0].score, scaling in result.notes[0]) == (100, True)


def test_scripting_does_not_work():
    with pytest.raises((torch.jit.frontend.NotSupportedError, RuntimeError, ValueError)):
        torch.jit.script(torchcc.WhiteBalance())
