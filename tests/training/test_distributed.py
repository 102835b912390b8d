"""Two gloo processes under torchrun, on the loopback interface."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchcc
from tests.training.detection_files import write_yolo
from tests.training.rank_probe import pixels


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    data = write_yolo(folder)
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command += ["-m", "tests.training.rank_probe", "--train", data, "--valid", data]
    command += ["--out", folder, "--normalize=learnable", "--size=64", "--crop=32", "--steps=4"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = subprocess.run(
        command,
        cwd=Path(__file__).parents[2],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("valid: AP50") == 1
    return [torch.load(folder / f"rank{rank}.pt", weights_only=True) for rank in range(2)]


def test_ranks_seeded_alike_draw_different_augmentations(ranks):
    for first, second in zip(ranks[0]["augmented"], ranks[1]["augmented"], strict=True):
        assert ((first - second).abs().amax((1, 2, 3)) > 1e-3).all()


def test_learnable_layers_move_and_stay_in_step(ranks):
    assert_close(ranks[0]["parameters"], ranks[1]["parameters"], rtol=0, atol=0)
    for name, start in torchcc.LearnableWhiteBalance().named_parameters():
        assert (ranks[0]["parameters"][f"torchcc.layer.{name}"] != start).all()


def test_color_statistics_equal_those_of_one_process(ranks):
    rows = pixels().movedim(1, 0).flatten(1)
    for rank in ranks:
        assert_close(rank["statistics"], torchcc.ColorStatistics().update(pixels()).state_dict())
        assert_close(rank["statistics"]["mean"], rows.mean(1))
        assert_close(rank["statistics"]["covariance"], rows.cov(correction=0))
