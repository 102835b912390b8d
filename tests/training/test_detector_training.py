import json
from dataclasses import replace

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close
from typer.testing import CliRunner

import torchcc
from tests.training.detection_files import COLORS, write_coco, write_yolo
from torchcc.io.objects import read_annotations
from training.detector import checkpoint
from training.detector.__main__ import app
from training.detector.batches import Batches
from training.detector.colors import AUGMENTATIONS, make_augmentation
from training.detector.photos import Photos
from training.detector.scoring import evaluate, score
from training.detector.train import Settings, train

TINY = Settings("illuminant", "learnable", steps=4, batch=2, crop=32)


@pytest.fixture
def photos(tmp_path):
    return Photos(read_annotations(write_yolo(tmp_path)), list(COLORS), 64)


def command(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_it_learns_from_yolo_and_is_scored_on_coco(tmp_path):
    learned, scored = write_yolo(tmp_path / "a", 8), write_coco(tmp_path / "b")
    options = ["--size", 64, "--crop", 48, "--steps", 80, "--batch", 4, "--out", tmp_path]
    result = command("--train", learned, "--valid", scored, *options)
    assert result.exit_code == 0, result.output
    assert json.loads((tmp_path / "scores.json").read_text())["scores"]["valid"]["ap50"] > 80


def test_it_runs_with_no_data(tmp_path):
    result = command("--size", 32, "--crop", 32, "--steps", 2, "--out", tmp_path)
    assert result.exit_code == 0, result.output
    assert "LED-B1: AP50" in result.output


def test_a_run_with_the_released_defaults_goes_on_with_them(tmp_path):
    data = ["--train", write_yolo(tmp_path / "a", 8), "--valid", write_coco(tmp_path / "b")]
    common = [*data, "--size", 32, "--crop", 32, "--steps", 1, "--out"]
    released = ["--augment", "illuminant-wide", "--normalize", "edge-bradford"]
    for options in (released, [], ["--recipe", "lamps"]):
        assert command(*common, tmp_path / "old", *options).exit_code == 0
    assert command(*common, tmp_path / "old", "--recipe", "default").exit_code == 1
    assert command(*common, tmp_path / "new").exit_code == 0
    found = checkpoint.settings_of(tmp_path / "new" / "checkpoint.safetensors")
    assert [found[key] for key in ("augment", "normalize", "augment_in")] == [
        *("light-strong", "light", "photo")
    ]
    second = ["--augment", "white-balance", "--normalize", "auto", "--augment-in", "batch"]
    for options in (second, [], ["--recipe", "default"], ["--recipe", "white-balance"]):
        assert command(*common, tmp_path / "second", *options).exit_code == 0
    assert command(*common, tmp_path / "second", "--normalize", "light").exit_code == 1


def test_whole_photographs_are_normalized_in_training_and_by_the_model(
    photos, tmp_path, monkeypatch
):
    seen, forward = [], torchcc.NormalizeLight.forward
    monkeypatch.setattr(
        torchcc.NormalizeLight, "forward", lambda self, x: seen.append(x.shape) or forward(self, x)
    )
    settings = replace(TINY, augment="light", normalize="light", augment_in="photo", steps=1)
    model = train(photos, settings, tmp_path / "checkpoint")
    assert seen == [(2, *photos.image(0).shape)]
    model.eval()(torch.rand(1, 3, 24, 40))
    assert seen[1:] == [(1, 3, 24, 40)]
    with pytest.raises(ValueError, match="learnable learns"):
        train(photos, replace(TINY, augment_in="photo"), tmp_path / "other")


@pytest.mark.parametrize("where", ["batch", "loader"])
def test_a_resumed_run_repeats_the_whole_one(photos, tmp_path, monkeypatch, where):
    settings, save = replace(TINY, augment_in=where), checkpoint.save
    whole = train(photos, settings, tmp_path / "whole")

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "save", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            train(photos, settings, tmp_path / "parts", save_every=2)
    resumed = train(photos, settings, tmp_path / "parts")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    other = train(photos, replace(settings, seed=1), tmp_path / "other")
    assert not torch.equal(other.torchcc.layer.residual, whole.torchcc.layer.residual)


def test_foreign_checkpoints_are_refused(photos, tmp_path):
    path = tmp_path / "checkpoint"
    train(photos, replace(TINY, steps=1), path)
    with pytest.raises(ValueError, match="steps=1, not 4"):
        train(photos, TINY, path)
    for header, message in [
        ({"format": checkpoint.FORMAT, "version": "2"}, "version 2.*upgrade"),
        (None, "another safetensors"),
    ]:
        safetensors.torch.save_file({"x": torch.ones(1)}, path, header)
        with pytest.raises(ValueError, match=message):
            train(photos, TINY, path)
    torch.save({}, path)
    with pytest.raises(ValueError, match="expected a detector checkpoint"):
        train(photos, TINY, path)


def test_a_stock_torchvision_detector(photos, tmp_path):
    settings = replace(TINY, model="ssdlite320_mobilenet_v3_large", steps=1)
    assert 0 <= evaluate(train(photos, settings, tmp_path / "checkpoint"), photos).ap50 <= 100


@pytest.mark.parametrize("name", [name for name in AUGMENTATIONS if name != "none"])
def test_every_augmentation_draws_for_each_image(photos, name):
    copies = photos.image(0).repeat(8, 1, 1, 1)
    result = make_augmentation(name, photos)(copies)
    assert result.dtype == torch.uint8
    assert len(result.unique(dim=0)) > 2


def test_ranks_share_out_the_batch_of_one_process(photos):
    halves = [Batches(photos, 2, 32, 0, rank, 2)[3][0] for rank in range(2)]
    assert torch.equal(torch.cat(halves), Batches(photos, 4, 32, 0)[3][0])


def test_score_of_known_detections():
    boxes = torch.tensor([[0.0, 0, 10, 10], [20, 0, 30, 10]])
    truth = {"boxes": boxes, "labels": torch.tensor([1, 2])}
    # The first overlaps by 0.72, so passes 5 of the 10 thresholds. The second has the wrong class.
    found = {"boxes": boxes * torch.tensor([1, 1, 1, 0.72]), "labels": torch.tensor([1, 1])}
    found["scores"] = torch.tensor([0.9, 0.8])
    assert score([truth], [found], 3) == pytest.approx((50, 25))
    assert score([truth], [{key: value[:0] for key, value in found.items()}], 3) == (0, 0)
