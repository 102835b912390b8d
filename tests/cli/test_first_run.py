"""Starting up: help needs no torch, a small job no compiler, and a large one says what it does."""

import importlib.metadata
import os
import subprocess
import sys

import pytest

from tests.cli.commands import contents, photo, torchcc
from torchcc.dataset import parallel
from torchcc.kernels import dispatch


def run(*arguments, **variables):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return result


def imported(*arguments):
    lines = run("-X", "importtime", "-m", "torchcc", *arguments).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


@pytest.mark.parametrize("arguments", [["--help"], ["balance", "--help"]])
def test_help_loads_no_torch(arguments):
    modules = imported(*arguments)
    assert "typer" in modules
    assert not modules & {"torch", "numpy"}


def test_a_small_job_loads_no_compiler(tmp_path):
    modules = imported("balance", photo(tmp_path / "in" / "a.jpg").parent, tmp_path / "out")
    assert "torch" in modules
    assert not modules & {"numba", "torchvision", "torch._dynamo", "colour"}


def test_a_program_that_shares_the_commands_name_gets_the_library(tmp_path):
    (tmp_path / "torchcc").write_text("from torchcc import *\nprint(WhiteBalance, io.read_image)")
    assert "WhiteBalance" in run(tmp_path / "torchcc").stdout


def test_a_large_job_compiles_each_kernel_once_and_says_so_once(tmp_path):
    for seed in range(4):
        photo(tmp_path / "in" / f"{seed}.png", seed)
    code = """
from torchcc.cli.app import main
from torchcc.dataset import parallel
parallel.LEAST_FILES = 4
main()
"""
    command = "-c", code, "balance", tmp_path / "in", tmp_path / "out", "--workers", 2
    variables = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    result = run(*command, "--illuminant", 1, 0.8, 0.6, PYTHONUNBUFFERED="1", **variables)
    assert result.stderr.count("is compiling") == 1
    saved = [line for line in result.stdout.splitlines() if "data saved" in line]
    assert len(saved) == len(set(saved)) > 0


@pytest.mark.parametrize(("least", "with_kernels"), [(6, True), (7, False)])
def test_the_last_file_of_a_resumed_run_is_made_as_the_first_was(
    tmp_path, monkeypatch, least, with_kernels
):
    monkeypatch.setattr(parallel, "LEAST_FILES", least)
    chosen, choose = [], parallel.using_kernels
    monkeypatch.setattr(parallel, "using_kernels", lambda x: chosen.append(x) or choose(x))
    for seed in range(6):
        photo(tmp_path / "in" / f"{seed}.png", seed)
    command = "balance", tmp_path / "in", tmp_path / "out", "--force"
    assert torchcc(*command).status == 0
    whole = contents(tmp_path / "out")
    (tmp_path / "out" / "3.png").unlink()
    assert "1 corrected, 5 already done" in torchcc(*command).out
    assert contents(tmp_path / "out") == whole
    assert chosen == [with_kernels] * 2
    assert dispatch.enabled


def test_a_few_large_files_are_a_large_job(tmp_path):
    with (tmp_path / "large.tif").open("wb") as file:
        file.truncate(parallel.LEAST_BYTES // 2)
    for count in (1, 2):
        with parallel.kernels_for([tmp_path / "missing.tif", *[tmp_path / "large.tif"] * count]):
            assert dispatch.enabled == (count == 2)


def test_the_version_is_printed():
    printed = subprocess.check_output([sys.executable, "-m", "torchcc", "--version"], text=True)
    assert printed == f"torchcc {importlib.metadata.version('torchcc')}\n"
