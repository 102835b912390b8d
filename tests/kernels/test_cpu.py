"""The conditions that the numba kernels must survive."""

import gc
import multiprocessing
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numba
import pytest
import torch

import torchcc.functional as F
from tests.kernels.cases import LAYOUTS, WHITE, needs_kernels
from torchcc.kernels import dispatch, notices
from torchcc.kernels.cpu import caching, jit, threads
from torchcc.kernels.cpu.pixels import lookup

pytestmark = needs_kernels


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_work_is_split_by_torchs_thread_count(two_threads):
    spans = []
    threads.run(lambda *span: spans.append(span), 11, 4)
    torch.set_num_threads(1)
    threads.run(lambda *span: spans.append(span), 11, 4)
    assert sorted(spans) == [(0, 5), (0, 11), (5, 11)]


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
@pytest.mark.parametrize("layout", ["planar", "last"])
def test_threads_change_nothing(two_threads, dtype, layout):
    image = LAYOUTS[layout]((torch.rand(3, 3, 801, 903) * WHITE[dtype]).to(dtype))
    matrices = [torch.diag_embed(0.5 + torch.rand(3, 3)), torch.rand(3, 3, 3)]
    with ThreadPoolExecutor(2) as callers:
        split = list(callers.map(lambda matrix: F.apply_matrix(image, matrix), matrices))
    torch.set_num_threads(1)
    assert all(
        torch.equal(x, F.apply_matrix(image, m)) for x, m in zip(split, matrices, strict=True)
    )


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_work_after_a_fork(two_threads):
    image, matrix = torch.rand(3, 600, 600), torch.rand(3, 3)
    expected = F.apply_matrix(image, matrix).numpy()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(int((F.apply_matrix(image, matrix).numpy() != expected).any()))
    )
    child.start()
    child.join(200)
    child.kill()
    assert child.exitcode == 0


def run_python(code, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


def test_import_is_light_and_a_read_only_install_works():
    # With a locator that fits no file, numba is where it is with no writable folder.
    run_python(
        """
import sys, torch
from torchcc import *
heavy = {"numba", "rawpy", "colour", "matplotlib", "kornia", "cv2", "torchvision"}
heavy &= set(sys.modules)
assert not heavy, heavy
from torchcc.core import algebra
from torchcc.kernels.cpu import pca
assert pca.diagonalize._cache.folder is None
assert algebra.eigh(torch.diag(torch.tensor([1.0, 4.0, 2.0])))[0].tolist() == [4, 2, 1]
""",
        NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator",
    )


@pytest.mark.parametrize(("features", "lanes"), [("+avx2", 32), ("", 0)])
def test_look_up_on_other_processors(features, lanes):
    if lanes > lookup.LANES:
        pytest.skip("this processor has no AVX2")
    run_python(
        f"""
import numpy as np, numba
from torchcc.kernels.cpu.pixels import lookup
assert lookup.LANES == {lanes}
@numba.njit
def both(source, planar, pixels, tables):
    lookup.look_up_plane(source, planar, tables, len(source))
    lookup.look_up_pixels(source, pixels, tables, len(source) // 3)
source, tables = (np.random.default_rng(n).integers(256, size=n, dtype="u1") for n in (3003, 768))
planar, pixels = np.empty_like(source), np.empty_like(source)
both(source, planar, pixels, tables)
assert (planar == tables[source]).all()
assert (pixels == tables[source + 256 * (np.arange(3003) % 3)]).all()
""",
        NUMBA_CPU_NAME="generic",
        NUMBA_CPU_FEATURES=features,
    )


def test_the_cache_follows_every_file_that_a_kernel_is_built_from(tmp_path):
    copy = tmp_path / "torchcc" / "kernels"
    shutil.copytree(Path(dispatch.__file__).parent, copy, ignore=shutil.ignore_patterns("__py*"))
    (copy.parent / "__init__.py").touch()
    (tmp_path / "probe.py").write_text("""
import numpy as np
from torchcc.kernels.cpu import curve, jit
decode = jit.kernel(lambda x: curve.decode(x))
print(float(decode(np.float32(0.02))), len(decode.stats.cache_hits))
""")

    def value_and_hits():
        environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
        output = subprocess.check_output([sys.executable, tmp_path / "probe.py"], env=environment)
        return [float(word) for word in output.split()]

    def edit(path, old, new):
        path.write_text(path.read_text().replace(old, new))

    assert value_and_hits() == pytest.approx([0.02 / 12.92, 0])
    assert value_and_hits() == pytest.approx([0.02 / 12.92, 1])
    edit(copy / "cpu" / "curve.py", "return x * INVERSE_SLOPE", "return x * SLOPE")
    assert value_and_hits() == pytest.approx([0.02 * 12.92, 0])
    edit(copy / "pixel_pass.py", "12.92", "10.00")
    assert value_and_hits() == pytest.approx([0.02 * 10, 0])


BROKEN = {
    "no compiler": "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
    "numpy too new": "import numpy, torch, torchcc; numpy.__version__ = '9.0.0'",
    "numba renamed": "import numba; del numba.core.caching.CompileResultCacheImpl",
    "torch renamed": "import torch; del torch._C._functorch.is_legacy_batchedtensor",
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_fault_beneath_us_costs_one_warning(fault):
    run_python(f"""
{BROKEN[fault]}
import warnings
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always", UserWarning)
    import torch, torchcc
    for _ in range(2):
        result = torchcc.NormalizeLight()(torch.full((3, 8, 8), 0.5))
assert (result - torch.tensor(-0.45).sigmoid()).abs().max() < 1e-5
assert len([x for x in caught if "torchcc" in str(x.message)]) == 1, [str(x) for x in caught]
""")


@pytest.fixture
def new_kernel(tmp_path, monkeypatch):
    """Makes the same kernel again, as each new process would. Its cache is in tmp_path."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(notices, "warned", set())
    (source := tmp_path / "twice.py").write_text("def twice(x):\n    return 2 * x\n")
    return lambda: jit.kernel(runpy.run_path(str(source), run_name=__name__)["twice"])


def is_cached(kernel):
    assert kernel(2) == 4
    return bool(kernel.stats.cache_hits)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_repaired(new_kernel, tmp_path, suffix):
    assert not is_cached(new_kernel())
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    with pytest.warns(UserWarning, match="is damaged") as caught:
        assert not is_cached(new_kernel())
    assert (len(caught), is_cached(new_kernel())) == (1, True)


def test_a_full_disk_only_warns(new_kernel, monkeypatch):
    monkeypatch.setattr(os, "replace", mock.Mock(side_effect=OSError(28, "No space left")))
    with pytest.warns(UserWarning, match="cannot be saved.*No space left"):
        assert not is_cached(new_kernel())
    assert gc.isenabled()


def test_only_a_miss_takes_the_lock(new_kernel, monkeypatch):
    monkeypatch.setattr(caching, "in_turn", lock := mock.Mock(wraps=caching.in_turn))
    assert (is_cached(new_kernel()), lock.call_count) == (False, 1)
    assert (is_cached(new_kernel()), lock.call_count) == (True, 1)


def test_another_users_cache_is_read(new_kernel, monkeypatch):
    assert not is_cached(new_kernel())
    monkeypatch.setattr(tempfile, "TemporaryFile", mock.Mock(side_effect=PermissionError))
    monkeypatch.setattr(os, "access", lambda *_: False)
    kernel = new_kernel()
    assert (kernel._cache.folder, is_cached(kernel)) == (None, True)


@pytest.mark.compiler
def test_after_the_warm_up_the_usual_layers_compile_nothing():
    subprocess.run([sys.executable, "-m", "torchcc", "warm-up"], check=True)
    run_python("""
import torch, torchcc
from torchcc.kernels.cpu import caching
caching.announce = lambda _: exit("it compiles")
codes = torch.randint(200, (2, 3, 50, 60), dtype=torch.uint8)
layers = torchcc.WhiteBalance(), torchcc.RandomLight(), torchcc.NormalizeLight()
for layer in (*layers, torchcc.ColorTransfer(codes)):
    layer(codes), layer(codes / 255)
""")


def test_a_loaders_workers_inherit_numba_and_no_other_fork_imports_it():
    run_python("""
import os, sys, torch, torchcc
if not os.fork():
    os._exit(0)
assert "numba" not in sys.modules
has_it = lambda _: "torchcc.kernels.cpu.camera_pass" in sys.modules
assert list(torch.utils.data.DataLoader([0], num_workers=1, collate_fn=has_it)) == [True]
""")
