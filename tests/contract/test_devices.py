"""Every operation on a GPU: on fake CUDA tensors everywhere, and on real ones where there are any.

Fake tensors have no values. They fail when devices are mixed, and when Python reads a value, which
on a GPU would make the host wait.
"""

import traceback

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves, tree_map_only

import torchcc
from tests.contract.table import images
from tests.contract.test_contract import for_rows, is_layer, run

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
needs_fake_cuda = pytest.mark.skipif(torch.__version__ < "2.11", reason="it asks the driver")


def on_cuda(row):
    return row.make().to("cuda") if is_layer(row) else row.make()


@for_rows()
@needs_fake_cuda
def test_fake_cuda(row):
    operation, arguments = row.make(), row.arguments()
    expected = row.call(operation, *arguments)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        if is_layer(row):
            operation.to("cuda")
        got = row.call(operation, *(x.to("cuda") for x in arguments))
    assert all(x.is_cuda for x in got)
    assert [(x.shape, x.dtype) for x in got] == [(x.shape, x.dtype) for x in expected]


class HostCopies(TorchFunctionMode):
    """Notes each copy from the host, which would wait for the stream and break a CUDA graph."""

    def __init__(self):
        super().__init__()
        self.places = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        name, given = getattr(function, "__name__", ""), tree_leaves((args, kwargs))
        tensors = [x for x in given if isinstance(x, torch.Tensor)]
        # A single number on the CPU is passed along with the launch, unless it is moved itself.
        moves = name in ("to", "copy_", "as_tensor")
        reads_host = any(x.is_cpu and (moves or x.ndim > 0) for x in tensors)
        is_made = name in ("tensor", "new_tensor") or (name == "as_tensor" and not tensors)
        if isinstance(result, torch.Tensor) and result.is_meta and (reads_host or is_made):
            self.places.append(
                [f"{x.filename}:{x.lineno}" for x in traceback.extract_stack()[-4:-1]]
            )
        return result


def host_copies(call):
    call()  # the first call copies constants
    with HostCopies() as mode:
        call()
    return mode.places


@for_rows("image", "measure")
def test_a_warm_call_copies_nothing_from_the_host(row):
    operation = row.make().to("meta") if is_layer(row) else row.make()
    for module in operation.modules() if is_layer(row) else ():
        for name in getattr(module, "_constants", ()):  # which the meta device leaves on the CPU
            setattr(module, name, getattr(module, name).to("meta"))
    arguments = [x.to("meta") for x in row.arguments()]
    assert host_copies(lambda: row.call(operation, *arguments)) == []


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchcc.WhiteBalance(strength=0.5),
        lambda: torchcc.WhiteBalance("learned", padding=114),
        lambda: torchcc.WhiteBalance("gray-world", adaptation="linear-model", strength=0.5).to(
            "meta"
        ),
        lambda: torchcc.ColorTransfer(images()[0], rho=0.5, theta=20.0).to("meta"),
        lambda: torchcc.RandomLight(space="display-p3"),
    ],
)
def test_nor_does_one_with_plain_numbers_or_with_weights_left_on_the_cpu(make):
    layer, batch = make(), images().to("meta")
    assert host_copies(lambda: layer(batch)) == []
    assert len(host_copies(lambda: torch.ones(3).to("meta") + batch.new_tensor(1.0))) == 2


@needs_fake_cuda
def test_fake_cuda_video_and_attach():
    model = torchcc.attach(torch.nn.Identity(), torchcc.LearnableWhiteBalance())
    video = torchcc.VideoWhiteBalance()
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        clip = torch.empty(4, 3, 20, 28, device="cuda", dtype=torch.float16)
        results = [*video.to("cuda")(clip), model.to("cuda")(clip)]
    assert all(x.is_cuda for x in results)
    assert [x.dtype for x in results] == [torch.float16, torch.float32, torch.float16]


@needs_cuda
@for_rows()
def test_cuda_equals_cpu(row):
    arguments = row.arguments()
    got = row.call(on_cuda(row), *(x.cuda() for x in arguments))
    assert all(x.is_cuda and x.isfinite().all() for x in got)
    if not row.random:  # the two devices have different generators
        assert_close([x.cpu() for x in got], run(row, *arguments), rtol=1e-3, atol=1e-3)


@needs_cuda
@for_rows("image", "measure")
def test_cuda_gradients_under_autocast(row):
    image, *rest = (x.cuda() for x in row.arguments())
    image = image.half().requires_grad_()
    with torch.autocast("cuda"):
        outputs = row.call(on_cuda(row), image, *rest)
    assert row.kind != "image" or outputs[0].dtype == torch.float16
    sum(x.float().mean() for x in outputs if x.requires_grad).backward()
    assert image.grad.isfinite().all()


@needs_cuda
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
@for_rows("image", "measure", where=is_layer)
def test_cuda_layers_never_make_the_host_wait(row):
    layer, arguments = on_cuda(row), [x.cuda() for x in row.arguments()]
    row.call(layer, *arguments)  # the first call copies constants
    torch.cuda.set_sync_debug_mode("error")
    try:
        row.call(layer, *arguments)
    finally:
        torch.cuda.set_sync_debug_mode("default")


@needs_cuda
@pytest.mark.parametrize(
    ("dtype", "step"), [(torch.uint8, 1), (torch.float16, 2**-9), (torch.bfloat16, 2**-6)]
)
@for_rows("image", where=is_layer)
def test_cuda_equals_cpu_in_narrow_types(row, dtype, step):
    image, *rest = row.arguments()
    image, layer = (255 * image).byte() if dtype == torch.uint8 else image.to(dtype), row.make()
    options = dict(zip(row.keywords, rest, strict=True))
    options |= {"params": layer.draw(image)} if row.random else {}
    expected = layer(image, **options)
    got = layer.cuda()(image.cuda(), **tree_map_only(torch.Tensor, torch.Tensor.cuda, options))
    assert_close(got.cpu(), expected, rtol=0, atol=step)


@needs_cuda
@for_rows("image", where=is_layer)
def test_cuda_graphs_replay_on_new_images(row):
    layer, (image, *rest) = on_cuda(row), [x.cuda() for x in row.arguments()]
    options = dict(zip(row.keywords, rest, strict=True))
    given, graph = image.flip(0), torch.cuda.CUDAGraph()
    expected = layer(image, **options)
    with torch.no_grad(), torch.cuda.graph(graph):
        result = layer(given, **options)
    given.copy_(image)
    graph.replay()
    if row.random:  # each replay draws anew
        first = result.clone()
        assert any(graph.replay() or not torch.equal(result, first) for _ in range(8))
    else:
        assert_close(result, expected.detach())


@needs_cuda
def test_cuda_video():
    layer, clip = torchcc.VideoWhiteBalance(), images().repeat_interleave(2, 0)
    expected = layer(clip)
    assert_close(layer.cuda()(clip.cuda()), expected, rtol=1e-3, atol=1e-3, check_device=False)
