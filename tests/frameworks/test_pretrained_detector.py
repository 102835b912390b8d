"""The benchmark's YOLOv5n, with random weights in the form of the real ones."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close
from ultralytics.nn.tasks import DetectionModel

from benchmarks.lights import pretrained
from benchmarks.lights.pretrained import Arm, Run
from training.detector import objects, sites
from training.detector.yolov5 import Yolov5, body_weights


@pytest.fixture
def weights():
    """Every cell finds a car with its first anchor at stride 32, and nothing else."""
    safetensors.torch.save_file(DetectionModel("yolov5n.yaml", verbose=False).state_dict(), "body")
    tensors = body_weights(Path("body")) | {"model.24.anchors": torch.full((3, 3, 2), 2.0)}
    for level, channels in enumerate((64, 128, 256)):
        bias = torch.zeros(3, 7)
        bias[:, 4:] = -20
        bias[0, 4] = bias[0, 6] = 20 if level == 2 else -20
        tensors[f"model.24.m.{level}.weight"] = torch.zeros(21, channels, 1, 1)
        tensors[f"model.24.m.{level}.bias"] = bias.flatten()
    safetensors.torch.save_file(tensors, sites.WEIGHTS, {"names": json.dumps(["person", "car"])})
    return Path(sites.WEIGHTS)


def test_a_known_class_keeps_its_weights_and_a_box_is_its_anchor(weights):
    model = Yolov5(weights, ["car", "person"]).eval()
    (found,) = model(torch.rand(1, 3, 30, 20))
    assert_close(found["boxes"], torch.tensor([[-16.0, -16, 48, 48]]))
    assert found["labels"].tolist() == [1]


def test_the_losses_are_least_for_the_box_and_class_that_it_finds(weights):
    def losses(box, label):
        target = {"boxes": torch.tensor([box]), "labels": torch.tensor([label])}
        return model(torch.rand(1, 3, 32, 32), [target])

    model = Yolov5(weights, ["car", "person"]).train()
    right = losses([-16.0, -16, 48, 48], 1)
    assert right["box"] < losses([-10.0, -20, 40, 50], 1)["box"]
    assert right["class"] < losses([-16.0, -16, 48, 48], 2)["class"]


@pytest.mark.parametrize(
    "arm", [*(Arm(x) for x in pretrained.AUGMENTATIONS), Arm("light", "light")]
)
def test_a_run_is_scored_once(weights, monkeypatch, arm):
    home, away = objects.render(4, 64, 0), objects.render(4, 64, 1, "A")
    task = sites.Site(home, [away], {"day": home, "night": away})
    monkeypatch.setattr(pretrained, "site", lambda *_: task)
    short = replace(sites.SETTINGS["streets"], steps=2, batch=2, crop=64)
    monkeypatch.setitem(sites.SETTINGS, "streets", short)
    run, folders = Run("streets", arm, 0), sites.Folders(Path(), Path())
    found = pretrained.scores(run, folders, Path("out"))
    assert list(found) == ["day", "night"]
    monkeypatch.setattr(pretrained, "fine_tune", None)
    assert pretrained.scores(run, folders, Path("out")) == found


def test_labelled_nights_are_a_third_of_the_training_set():
    home, away = objects.render(12, 16, 0), objects.render(5, 16, 1)
    photos = pretrained.with_labelled(sites.Site(home, [away], {}), 2, 0).train.photos
    assert (len(photos), len({id(photo) for photo in photos})) == (18, 14)
