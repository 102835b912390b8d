"""The Triton kernels: that they build, that they are checked before use, and what they save."""

import importlib.util
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from benchmarks import gpu, launches
from tests.contract.table import images
from tests.kernels.cases import kernels_of
from torchcc.kernels import dispatch, notices
from torchcc.kernels.gpu import checking

needs_triton = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="no Triton")

MATRIX = torch.tensor([[1.3, 0.1, 0.0], [0.0, 0.9, 0.1], [0.1, 0.0, 0.5]])


@pytest.fixture
def triton(monkeypatch):
    monkeypatch.setattr(notices, "warned", set())
    with kernels_of("triton"):
        yield importlib.import_module("torchcc.kernels.gpu.launch")


def exactly(image):
    return F.apply_matrix(image.double(), MATRIX).float()


@needs_triton
@pytest.mark.parametrize(
    ("target", "dtype", "some"),
    [
        (
            "sm_75",
            "uint8",
            "_decide _diagonalize _pool_blocks _sample_grid _tone_matrices content_boxes",
        ),
        ("sm_90", "float16", "apply gradients"),
        ("gfx942", "float32", "_sample_grid _unit_lights apply content_boxes gradients"),
    ],
)
@pytest.mark.compiler
def test_they_build_for_real_gpus(target, dtype, some):
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-W", "error::UserWarning", "-m", "tests.kernels.compile_for_gpus"]
    root = Path(__file__).parents[2]
    result = subprocess.run(
        [*command, target, dtype], env=environment, cwd=root, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert {
        *some.split(),
        "_find_runs",
        "_draw",
        "_light",
        "_build_grid",
        "_normalize",
        "_relight",
        "_sum_cells",
    } <= set(result.stdout.split())


@needs_triton
@pytest.mark.compiler
def test_a_stream_of_sizes_and_the_check_take_one_variant_of_each_kernel():
    environment = {k: v for k, v in os.environ.items() if k != "TRITON_INTERPRET"}
    command = [sys.executable, "-W", "error::UserWarning", "-m", "tests.kernels.count_variants"]
    printed = subprocess.check_output(command, env=environment, cwd=Path(__file__).parents[2])
    variants = json.loads(printed)
    assert {"content_boxes", "_sample_grid", "apply", "_sum_block", "_relight"} <= variants.keys()
    several = {name: count for name, count in variants.items() if count > 1}
    assert several == {"_convolve": 4}  # one for each of the network's four


def test_channels_a_gigabyte_apart_do_not_wrap(triton):
    picture = (255 * images()[0]).byte()
    view = torch.empty(2**31 + 4096, dtype=torch.uint8).as_strided(picture.shape, (2**30, 28, 1))
    assert torch.equal(F.gray_world(view.copy_(picture)), F.gray_world(picture))


@pytest.mark.parametrize(
    "make",
    [
        torchcc.WhiteBalance,
        torchcc.NormalizeLight,
        lambda: torchcc.NormalizeLight(padding=114),
        lambda: torchcc.ColorTransfer(images()[0].flip(0)),
    ],
)
def test_whole_layers_agree_with_torch(triton, make):
    layer, batch = make(), (255 * images()).to(torch.uint8)
    found = layer(batch)
    assert all(all(kernel.trusted.values()) for kernel in dispatch.loaded.values() if kernel)
    with kernels_of("torch"):
        assert_close(found, layer(batch), rtol=0, atol=1)


@pytest.mark.parametrize("fault", ["raises", "differs"])
def test_a_faulty_kernel_gives_way_with_one_warning(triton, monkeypatch, fault):
    def broken(kernel, programs, source, target, *rest, **constants):
        if fault == "raises":
            raise RuntimeError("no kernel image is available")
        target.copy_(source)  # which is right for black, and so for a first batch of zeros

    monkeypatch.setattr(triton, "run", broken)
    cause = "no kernel image" if fault == "raises" else "differs from the definition"
    with pytest.warns(UserWarning, match=f"pixels.apply failed.*{cause}") as caught:
        F.apply_matrix(torch.zeros(3, 4, 5), MATRIX)
    assert len(caught) == 1
    for image in (torch.rand(3, 4, 5), torch.rand(3, 4, 4)):
        assert_close(F.apply_matrix(image, MATRIX), exactly(image))


def test_a_second_faulty_kernel_has_its_own_warning(triton, monkeypatch):
    monkeypatch.setattr(triton, "run", lambda *_, **__: 1 / 0)
    with pytest.warns(UserWarning, match="failed") as caught:
        F.normalize_light(torch.rand(3, 9, 9))
    assert len({str(x.message) for x in caught}) == len(caught) == 3


def test_the_benchmark_writes_its_tables(tmp_path, monkeypatch):
    options = "--device", "cpu", "--batch", "2", "--size", "32", "--out", str(tmp_path / "a.md")
    monkeypatch.setattr("sys.argv", ["gpu", *options])
    monkeypatch.setattr(gpu, "race", once)
    with pytest.raises(SystemExit, match="False"):
        gpu.main()
    assert (tmp_path / "a.md").read_text().count("| kornia CLAHE | 1 |") == 12


def once(*calls, seconds):
    return [float(call() is not None) for call in calls]


def test_each_kind_of_call_is_checked_once_and_draws_nothing(triton, monkeypatch):
    runs, run = [], triton.run
    monkeypatch.setattr(triton, "run", lambda *a, **k: runs.append(a[2].dtype) or run(*a, **k))
    image, state = torch.zeros(3, 4, 5), torch.get_rng_state()
    with torch.inference_mode():
        for one in (image, image, image.half(), image):
            F.apply_matrix(one, MATRIX)
    assert runs == 3 * [torch.float32] + 2 * [torch.float16] + [torch.float32]
    assert torch.equal(torch.get_rng_state(), state)


def test_no_check_is_made_inside_a_graph_capture(monkeypatch):
    kernel = checking.Checked("lights.x", lambda x: 2 * x, lambda x: x + x, torch.device("cuda"))
    results = []
    for capturing in (True, False, True):
        monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda c=capturing: c)
        results.append(kernel(torch.ones(3)))
    assert [result is None for result in results] == [True, False, False]


def test_without_triton_torch_runs_in_silence(triton, monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.setattr(triton, "run", None)
    image = torch.rand(3, 4, 5)
    assert_close(F.apply_matrix(image, MATRIX), exactly(image))


@needs_triton
@pytest.mark.parametrize(
    ("name", "with_triton", "with_torch"),
    [
        ("`NormalizeLight()`", 4, 455),
        ("`NormalizeLight(padding=114)`", 8, 590),
        ("`RandomLight()`", 8, 260),
        ("`WhiteBalance()`", 12, 550),
        ("The same, on a list of 16 sizes", 45, 1400),
        ("`RandomIlluminant()`", 20, 30),
        ("`ColorTransfer`", 150, 450),
    ],
)
def test_launches_are_few(name, with_triton, with_torch):
    case = launches.cases()[name]
    assert launches.count(*case, triton=True)[0] <= with_triton
    assert launches.count(*case, triton=False)[0] <= with_torch


@needs_triton
def test_a_random_light_moves_its_images_once():
    assert 1 <= launches.count(*launches.cases()["`RandomLight()`"], triton=True)[1] < 1.1


@needs_triton
def test_white_balance_moves_few_bytes():
    case = launches.cases()["`WhiteBalance()`"]
    assert 1 < launches.count(*case, triton=True)[1] <= 8
    assert 1 < launches.count(*case, triton=False)[1] <= 70
