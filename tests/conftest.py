import importlib
import os
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

os.environ.setdefault("NO_ALBUMENTATIONS_UPDATE", "1")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if not torch.cuda.is_available():  # Triton's kernels then run on CPU tensors, in Python
    os.environ.setdefault("TRITON_INTERPRET", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

DATA = Path(os.environ.get("TORCHCC_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared():
    """The folder of public data sets, which is not part of the repository."""
    if not DATA.is_dir():
        reason = f"no public data at {DATA}; set TORCHCC_DATA"
        if os.environ.get("CI"):
            pytest.fail(reason)
        pytest.skip(reason)
    return DATA


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def colour():
    """colour-science, the tests' reference, without its change to NumPy's printing."""
    with np.printoptions(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return importlib.import_module("colour")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A machine with a GPU may have no more than torch's own image, and no registry."""
    try:
        return (yield)
    except ModuleNotFoundError as error:
        if error.name == "colour" and item.name.startswith("test_cuda"):
            pytest.skip("colour-science is not installed")
        raise
