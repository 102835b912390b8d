"""Every operation on a GPU: on fake CUDA tensors everywhere, and on real ones where there are any.

Fake tensors have no values. They fail when devices are mixed, and when Python reads a value, which
on a GPU would make the host wait.
"""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import torchcc
from tests.contract.table import images
from tests.contract.test_contract import for_rows, is_layer, run

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


def on_cuda(row):
    return row.make().to("cuda") if is_layer(row) else row.make()


@for_rows()
def test_fake_cuda(row):
    operation, arguments = row.make(), row.arguments()
    expected = row.call(operation, *arguments)
    with FakeTensorMode(allow_non_fake_inputs=True), torch.no_grad():
        if is_layer(row):
            operation.to("cuda")
        got = row.call(operation, *(x.to("cuda") for x in arguments))
    assert all(x.is_cuda for x in got)
    assert [(x.shape, x.dtype) for x in got] == [(x.shape, x.dtype) for x in expected]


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
def test_cuda_video():
    layer, clip = torchcc.VideoWhiteBalance(), images().repeat_interleave(2, 0)
    expected = layer(clip)
    assert_close(layer.cuda()(clip.cuda()), expected, rtol=1e-3, atol=1e-3, check_device=False)
