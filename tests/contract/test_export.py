"""Exported layers, run on images of other sizes than the ones they were exported with."""

from functools import partial

import pytest
import torch
from torch.export import Dim
from torch.testing import assert_close

import torchcc
from tests import exporters
from tests.contract.rows.foundation import BOXES, PRIMARIES
from tests.contract.table import images
from tests.contract.test_contract import CLOSE, degenerate_images, for_rows, is_layer

pytestmark = pytest.mark.compiler

DYNAMIC = {0: Dim.DYNAMIC, 2: Dim.DYNAMIC, 3: Dim.DYNAMIC}

ONNX = {
    "default": torchcc.WhiteBalance,
    "normalize-light": torchcc.NormalizeLight,
    **{
        name: partial(torchcc.WhiteBalance, name)
        for name in ("gray-world", "white-patch", "shades-of-gray", "gray-edge")
    },
    "pca-transfer": lambda: torchcc.ColorTransfer(images()[0], rho=0.8, theta=20.0),
    "wiener": torchcc.WienerReflectance,
}


def other_batches():
    """Smaller and larger than the sampling grid, alone, padded, and degenerate."""
    padded = torch.nn.functional.pad(images(40, 50), (3, 9, 20, 0))
    odd = torch.stack(degenerate_images(images()[0]))
    return [images(17, 23)[:1], images(150, 301)[:2], padded, odd]


@for_rows(where=lambda row: is_layer(row) and not row.random)
def test_exports(row):
    layer, arguments = row.make().eval(), row.arguments()
    split = len(arguments) - len(row.keywords)
    keywords = dict(zip(row.keywords, arguments[split:], strict=True))
    exported = torch.export.export(layer, arguments[:split], keywords).module()
    others = [x.flip(0) for x in arguments]
    assert_close(row.call(exported, *others), row.call(layer, *others), **CLOSE)
    added = [
        x for node in exported.graph.nodes if "aten.add." in str(node.target) for x in node.args
    ]
    lost = [x for x in added if isinstance(x, float) and 0 < abs(x) <= 1e-8]
    assert not lost, "the ONNX optimizer takes these for zero; use a clamp"


@pytest.mark.parametrize("name", ONNX)
def test_onnx_with_dynamic_batch_height_and_width(name, tmp_path):
    layer = ONNX[name]()
    exported = exporters.onnx(layer, (images(),), tmp_path, dynamic_shapes=(DYNAMIC,))
    for batch in other_batches():
        assert_close(exported(batch), [layer(batch)], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ONNX)
def test_traces_hold_for_other_sizes(name, tmp_path):
    layer, axes = ONNX[name](), {"images": {0: "batch", 2: "height", 3: "width"}}
    for exported in (
        exporters.torchscript(layer, (images(),), tmp_path),
        exporters.traced_onnx(layer, (images(),), tmp_path, input_names=[*axes], dynamic_axes=axes),
    ):
        for batch in other_batches():
            assert_close(exported(batch), [layer(batch)], rtol=0, atol=1e-4)


def test_onnx_multi_color_balance(tmp_path):
    layer = torchcc.MultiColorBalance(PRIMARIES)
    boxes = BOXES.repeat(3, 1, 1)
    options = {"kwargs": {"regions": boxes}, "dynamic_shapes": (DYNAMIC, {0: Dim.DYNAMIC})}
    exported = exporters.onnx(layer, (images(),), tmp_path, **options)
    charts = other_batches()
    for batch in charts[:-1]:  # rounding grows with the condition number, so paint real patches
        for (left, top, right, bottom), color in zip(BOXES.ceil().int(), PRIMARIES, strict=True):
            batch[..., top:bottom, left:right] = color.view(3, 1, 1) * torch.rand(3, 1, 1) ** 0.2
    for batch in charts:
        boxes = BOXES.repeat(len(batch), 1, 1)
        assert_close(exported(batch, boxes), [layer(batch, regions=boxes)], rtol=0, atol=1e-4)


def test_onnx_video_takes_uint8_frames_and_carries_its_state(tmp_path):
    layer = torchcc.VideoWhiteBalance(torchcc.WhiteBalance("gray-world"))
    sizes = {1: Dim.DYNAMIC, 2: Dim.DYNAMIC}
    clip = images(30, 44).repeat_interleave(3, 0) + 0.05 * torch.rand(9, 3, 1, 1)
    clip = (255 * clip).to(torch.uint8)
    example = (clip[0, :, :20, :28].clone(), torch.zeros(84))
    exported = exporters.onnx(layer, example, tmp_path, dynamic_shapes=(sizes, None))
    state = torch.zeros(84)
    for frame, expected in zip(clip, layer(clip)[0], strict=True):
        balanced, state = exported(frame, state)
        assert_close(balanced, expected, rtol=0, atol=1)
