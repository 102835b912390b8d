"""When the dispatch takes a kernel, and when the definition."""

import importlib.util
import sys
import types
from importlib.machinery import ModuleSpec

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchcc
import torchcc.functional as F
from tests.kernels.cases import needs_kernels
from torchcc.kernels import dispatch, notices

KERNEL, DEFINITION = 7, 1
ONE = torch.ones(2)


@pytest.fixture
def make(monkeypatch):
    """Makes a function that multiplies by 1, and whose kernel multiplies by 7."""
    module = types.ModuleType("torchcc.kernels.cpu.probe")
    module.__spec__ = ModuleSpec(module.__name__, None)
    module.scale = lambda x, other, *, factor: None if other == "uncovered" else factor * x
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setattr(dispatch, "names", set())
    monkeypatch.setattr(dispatch, "ALLOWED", True)
    monkeypatch.setattr(dispatch, "enabled", True)
    return lambda name="probe.scale": dispatch.with_kernel(name, factor=KERNEL)(lambda x, _: 1 * x)


def test_plain_tensors_take_the_kernel_with_its_constants(make):
    assert make()(ONE, (ONE, None))[0] == KERNEL
    with torch.no_grad():
        assert make()(torch.nn.Parameter(ONE), None)[0] == KERNEL


@pytest.mark.parametrize(
    "other",
    [
        "uncovered",
        torch.ones(2, requires_grad=True),
        (None, torch.ones(2, requires_grad=True)),
        torch.ones(2, device="meta"),
        FakeTensorMode().from_tensor(ONE),
    ],
    ids=["uncovered", "gradient", "gradient in a tuple", "two devices", "fake"],
)
def test_any_unsuitable_argument_takes_the_definition(make, other):
    assert make()(ONE, other)[0] == DEFINITION


def test_transforms_and_graphs_take_the_definition(make):
    scale = make()
    assert torch.vmap(lambda x: scale(x, None))(ONE)[0] == DEFINITION
    assert torch.compile(scale, backend="eager", fullgraph=True)(ONE, None)[0] == DEFINITION


def test_a_missing_or_disabled_kernel_takes_the_definition(make, monkeypatch):
    assert make("probe.absent")(ONE, None)[0] == make("absent.scale")(ONE, None)[0] == DEFINITION
    monkeypatch.setattr(dispatch, "enabled", False)
    assert make()(ONE, None)[0] == DEFINITION


def test_every_name_that_a_definition_gives_has_its_kernels():
    assert len(dispatch.names) > 15
    assert [
        name for name in dispatch.names if not dispatch.find("torchcc.kernels.cpu", name, {})
    ] == []
    if importlib.util.find_spec("triton"):
        lacking = {name for name in dispatch.names if not dispatch.find(dispatch.GPU, name, {})}
        assert {name for name in lacking if not name.startswith(("blends", "conv", "labels"))} == {
            *("lights.diagonal_from_table", "lights.diagonal_to_white", "pca.transfer_map"),
            *("networks.learned.light_from_samples", "moments.of_logarithms", "grid.boxes"),
            *("restore.apply", "fill.restore", "camera_pass.gradient"),
        }


def test_a_kernel_that_fails_gives_way_with_one_warning(make, monkeypatch):
    monkeypatch.setattr(notices, "warned", set())
    sys.modules["torchcc.kernels.cpu.probe"].scale = lambda *_, **__: 1 / 0
    with pytest.warns(UserWarning, match=r"probe.scale failed \(ZeroDivisionError") as caught:
        assert [make()(ONE, None)[0] for _ in range(2)] == [DEFINITION] * 2
    assert len(caught) == 1


@needs_kernels
def test_everyday_calls_reach_every_kernel():
    served = set()

    def spy(frame, event, result):
        if event == "return" and result is not None:
            served.add(f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}")

    def calls():
        image = 0.2 + 0.6 * torch.rand(3, 16, 20)
        torchcc.WhiteBalance("learned")(image)
        torchcc.WhiteBalance()(image)
        torchcc.RandomIlluminant()(torchcc.NormalizeLight()(image))
        F.color_transfer(image, image / 2)
        F.color_transfer(image, image / 2, method="monge-kantorovich")
        F.apply_matrix(image, torch.rand(3, 3, requires_grad=True)).sum().backward()
        torchcc.Adapter(torchcc.RestoreLight(padding=0), mean=0.1, std=0.9)(image)
        torchcc.Adapter(torchcc.RandomMixedLight(), order="bgr")(
            image.movedim(0, -1).numpy().copy()
        )
        torchcc.WhiteBalance("combined")(torchcc.Demosaic("RGGB")(image[:1]))
        F.color_transfer(image.half(), image / 2, method="reinhard")
        torchcc.MultiColorBalance([[0.5] * 3], method="n-color")(image, regions=[[0, 0, 4, 4]])
        torchcc.WhiteBalance()(torchcc.RandomLight()(image.requires_grad_())).sum().backward()

    calls()  # compiling under a profiler would be slow
    sys.setprofile(spy)
    try:
        calls()
    finally:
        sys.setprofile(None)
    names = {name.replace("pixels.", "pixels.calls.") for name in dispatch.names}
    names -= {name for name in names if name.startswith(("probe", "absent"))}
    assert [name for name in names if f"torchcc.kernels.cpu.{name}" not in served] == []
