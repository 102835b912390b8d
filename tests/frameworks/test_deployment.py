"""What the usual converters and runtimes need of a graph."""

import coremltools
import numpy as np
import onnx
import pytest
import torch
from coremltools.converters.mil.frontend.torch import ops
from onnx.reference import ReferenceEvaluator
from onnxruntime.quantization import CalibrationDataReader
from onnxruntime.transformers.float16 import convert_float_to_float16
from onnxruntime.transformers.onnx_model import OnnxModel
from skimage import data
from torch.nn.functional import interpolate

import torchcc
import torchcc.functional as F
from tests import exporters
from tests.frameworks.recipes import run_recipe
from tests.transfer.scenes import photograph

# It has more pixels than float16 can count, a cast, and a letterbox.
PHOTO = torch.from_numpy(data.astronaut()[:320, 64:448].copy()).movedim(-1, 0)[None]
PHOTO = F.apply_matrix(PHOTO, torch.diag(torch.tensor([1.0, 0.8, 0.5])))
PHOTO = torch.nn.functional.pad(PHOTO, (0, 0, 32, 32), value=114)
REFERENCE = torch.from_numpy(data.coffee()).movedim(-1, 0)
PHOTOGRAPHS = ("astronaut", "chelsea", "rocket")
BOXES = [[0, 280, 100, 350], [130, 100, 190, 170], [0, 40, 60, 140], [240, 34, 380, 300]]

USUAL = {
    "normalize": torchcc.NormalizeLight,
    "normalize-padding": lambda: torchcc.NormalizeLight(padding=114),
    "restore": torchcc.RestoreLight,
    "balance": torchcc.WhiteBalance,
    "balance-padding": lambda: torchcc.WhiteBalance(padding=114),
    "gray-world": lambda: torchcc.WhiteBalance("gray-world"),
    "frozen": lambda: torchcc.WhiteBalance().freeze(PHOTO),
    "adapter": lambda: torchcc.Adapter(torchcc.NormalizeLight(padding=114), order="bgr"),
    "pca": lambda: torchcc.ColorTransfer(REFERENCE),
    "monge-kantorovich": lambda: torchcc.ColorTransfer(REFERENCE, method="monge-kantorovich"),
    "multi-color": lambda: torchcc.MultiColorBalance(
        0.9 * F.region_colors(PHOTO, BOXES)[0], regions=BOXES
    ),
}
OTHERS = {
    **{
        name: lambda name=name: torchcc.WhiteBalance(name)
        for name in torchcc.list_estimators()
        if name not in ("auto", "photo", "gray-world")
    },
    **{
        name: lambda name=name: torchcc.ColorTransfer(REFERENCE, method=name)
        for name in ("ica", "reinhard")
    },
    "linear-model": lambda: torchcc.WhiteBalance("gray-world", adaptation="linear-model"),
    "n-color": lambda: torchcc.MultiColorBalance(
        0.9 * F.region_colors(PHOTO, BOXES)[0], regions=BOXES, method="n-color"
    ),
    "learnable": torchcc.LearnableWhiteBalance,
    "video": lambda: exporters.Positional(torchcc.VideoWhiteBalance(), ()),
    "wiener": torchcc.WienerReflectance,
}

GAPS = {
    "reinhard": pytest.mark.xfail(reason="rounding decides its least spread: 2.1", strict=False),
}


def graph(layer, image, folder, export=exporters.traced_onnx):
    export(layer, (image,), folder, input_names=["image"])
    return onnx.load(folder / "model.onnx")


@torch.no_grad()
def error_in_half(layer, image, folder, export=exporters.traced_onnx):
    """The most codes. onnxruntime widens most nodes and rounds some; ONNX's evaluator, all."""
    halved = convert_float_to_float16(graph(layer, image, folder, export), keep_io_types=True)
    OnnxModel.graph_topological_sort(halved.graph)
    onnx.save(halved, folder / "half.onnx")
    with np.errstate(all="ignore"):
        exact = ReferenceEvaluator(halved).run(None, {"image": image.numpy()})[0]
    run, images = exporters.load_onnx(folder / "half.onnx"), [image]
    if isinstance(layer, torchcc.ColorTransfer):  # whose axes each picture orders anew
        images += [interpolate(photograph(x)[None], image.shape[-2:]) for x in PHOTOGRAPHS]
    pairs = [(image, torch.from_numpy(exact)), *((x, run(x)[0]) for x in images)]
    return (
        255
        * torch.stack([(y - exporters.as_list(layer(x))[0]).abs().mean() for x, y in pairs]).max()
    )


@pytest.mark.parametrize(
    ("name", "export"),
    [pytest.param(x, exporters.traced_onnx, marks=GAPS.get(x, ())) for x in USUAL | OTHERS]
    + [(name, exporters.onnx) for name in ("normalize-padding", "balance", "pca")],
)
def test_half_precision_stays_within_two_codes(name, export, tmp_path):
    assert error_in_half((USUAL | OTHERS)[name](), PHOTO / 255, tmp_path, export) < 2


@pytest.mark.parametrize("name", ["dichromatic", "dichromatic-planes"])
def test_half_precision_finds_the_light_of_highlights(name, tmp_path):
    """The photograph has too few of them, so there these estimators fall back on gray world."""
    line, seeded = torch.linspace(-1, 1, 128).square(), torch.Generator().manual_seed(0)
    spread, bodies = line + line[:, None], 0.1 + torch.rand(3, 3, 3, 1, 1, generator=seeded)
    tiles = 0.35 * bodies * (1 - 0.3 * spread) + 0.4 * (-5 * spread).exp()
    scene = tiles.permute(2, 0, 3, 1, 4).reshape(1, 3, 384, 384)
    image = F.apply_matrix(
        scene, torch.tensor([1.0, 0.8, 0.5]).diag(), space="linear", output_space="srgb"
    )
    layer = torchcc.WhiteBalance(name)
    assert layer.estimator.estimate(image).confidence > 0.5
    assert error_in_half(layer, image, tmp_path) < 2


@pytest.mark.parametrize("name", [*USUAL, "video"])
def test_tensorrt_gets_uint8_only_at_the_ends_and_no_float64(name, tmp_path):
    layer = (USUAL | OTHERS)[name]()
    inner = onnx.shape_inference.infer_shapes(graph(layer, PHOTO, tmp_path)).graph
    kinds = {x.type.tensor_type.elem_type for x in inner.value_info} | {
        x.data_type for x in inner.initializer
    }
    assert onnx.TensorProto.FLOAT in kinds
    assert not kinds & {onnx.TensorProto.UINT8, onnx.TensorProto.DOUBLE}
    found = exporters.load_onnx(tmp_path / "model.onnx")(PHOTO)[0]
    torch.testing.assert_close(found, exporters.as_list(layer(PHOTO))[0], rtol=0, atol=1)


@pytest.mark.parametrize("name", [name for name in USUAL if name != "multi-color"])
def test_core_ml_converts(name, monkeypatch):
    """Only macOS can run the result."""

    # coremltools 9.0 calls int() on arrays of one size, which NumPy allowed before 2.4.
    def cast(context, node, kind, _):
        context.add(ops.mb.const(val=kind(context[node.inputs[0]].val.item()), name=node.name))

    monkeypatch.setattr(ops, "_cast", cast)
    traced = torch.jit.trace(USUAL[name]().eval(), PHOTO / 255)
    inputs = [coremltools.TensorType(shape=PHOTO.shape)]
    program = coremltools.convert(traced, inputs=inputs, convert_to="mlprogram")
    assert tuple(program.get_spec().description.output[0].type.multiArrayType.shape) == PHOTO.shape


@pytest.mark.parametrize("export", [exporters.traced_onnx, exporters.onnx])
@pytest.mark.parametrize("name", ["normalize-padding", "balance", "pca"])
def test_the_recipe_for_int8_leaves_the_layer_out(name, export, tmp_path):
    class Calibration(CalibrationDataReader):
        batches = iter([{"image": (PHOTO / 255).numpy()}])

        def get_next(self):
            return next(self.batches, None)

    model = torch.nn.Sequential(torch.nn.Conv2d(3, 3, 1, bias=False))
    model[0].weight.data = torch.eye(3)[..., None, None]
    graph(torchcc.attach(model, USUAL[name]()), PHOTO / 255, tmp_path, export)
    run_recipe("ONNX and INT8", calibration=Calibration())
    assert "QuantizeLinear" in {x.op_type for x in onnx.load("int8.onnx").graph.node}
    (found,) = exporters.load_onnx("int8.onnx")(PHOTO / 255)
    # The convolution's input and output are each rounded to about a code.
    assert 255 * (found - model(PHOTO / 255)).abs().mean() < 0.5


def test_a_file_with_no_layer_has_no_nodes_to_leave_out(tmp_path):
    graph(torch.nn.Conv2d(3, 3, 1), PHOTO / 255, tmp_path)
    with pytest.raises(ValueError, match="no node that is marked"):
        torchcc.integrations.onnx.layer_nodes("model.onnx")
