from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from ultralytics import YOLO, settings
from ultralytics.data.augment import LetterBox
from ultralytics.models.yolo.detect import DetectionTrainer
from ultralytics.nn.autobackend import AutoBackend

import torchcc
from tests import exporters
from tests.frameworks.recipes import run_recipe

SMALL = {"epochs": 1, "imgsz": 64, "batch": 2, "workers": 0, "plots": False, "close_mosaic": 0}


@pytest.fixture(autouse=True)
def _small_training(_photographs, tmp_path, monkeypatch):
    """Four labelled pictures, and one short epoch wherever a recipe trains."""
    settings.update(sync=False, runs_dir=str(tmp_path / "runs"))
    for folder in ("images", "labels"):
        Path(folder).mkdir()
    for number in range(4):
        Image.open("photo.jpg").save(f"images/{number}.jpg")
        Path(f"labels/{number}.txt").write_text("0 0.4 0.5 0.5 0.8\n")
    Path("data.yaml").write_text(f"path: {tmp_path}\ntrain: images\nval: images\nnames: [person]\n")
    train, small = YOLO.train, {**SMALL, "project": str(tmp_path / "runs")}
    monkeypatch.setattr(YOLO, "train", lambda self, **options: train(self, **small, **options))


@pytest.fixture
def calls(monkeypatch):
    """Whether the layer was training, its images and its result, for each call on a picture."""
    seen, forward = [], torchcc.WhiteBalance.forward

    def record(layer, given):
        result = forward(layer, given)
        before, after = (x["img"] if isinstance(x, dict) else x for x in (given, result))
        if not torch.jit.is_tracing() and (before[:, 0] - before[:, 2]).mean() > 0.01:
            seen.append((layer.training, before.clone(), after))  # plotting rescales it in place
        return result

    monkeypatch.setattr(torchcc.WhiteBalance, "forward", record)
    # The warm-up passes uninitialised memory, which can hold an earlier picture.
    monkeypatch.setattr(AutoBackend, "warmup", lambda *_, **__: None)
    return seen


def letterboxed():
    array = LetterBox(64)(image=cv2.imread("photo.jpg"))
    return torch.from_numpy(array[..., ::-1].copy()).permute(2, 0, 1)[None] / 255


def responsive_yolo():
    """An untrained network gives the same output for any image until its statistics are set."""
    yolo = YOLO("yolo11n.yaml")
    for module in yolo.model.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.momentum = 1.0
    with torch.no_grad():
        yolo.model.train()(torch.cat([letterboxed(), torch.rand(7, 3, 64, 64)]))
    yolo.model.eval()
    return yolo


def test_the_recipe_runs_the_layer_once_for_each_batch(calls):
    recipe = run_recipe("Ultralytics")
    # Two steps; validation after the epoch, of the saved file, and by val(); one prediction.
    expected = [(True, 2)] * 2 + [(False, 4)] * 3 + [(False, 1)]
    assert [(training, len(before)) for training, before, _ in calls] == expected
    for _, before, after in calls[2:]:
        assert not torch.equal(after, before)
        bars = (before == 114 / 255).all(3).all(1).all(0)
        assert bars.any()
        assert torch.equal(after[..., bars, :], before[..., bars, :])
    fill = torch.cat([(before == 114 / 255).all(1) for _, before, _ in calls[:2]])
    kept = torch.cat([(after == before).all(1) for _, before, after in calls[:2]])
    assert fill.float().mean() > 0.05
    assert kept[fill].float().mean() > 0.98  # the mosaic's

    images, model = letterboxed(), recipe["best"].model.eval()
    with torch.no_grad():
        expected = model(images)[0]
    assert_close(exporters.load_onnx(recipe["exported"])(images), [expected], rtol=1e-3, atol=1e-3)
    assert isinstance(torchcc.detach(model), torchcc.WhiteBalance)


@pytest.mark.parametrize("kind", ["onnx", "openvino", "torchscript"])
def test_an_exported_network_holds_the_layer(kind):
    yolo, images = responsive_yolo(), letterboxed()
    with torch.no_grad():
        without = yolo.model(images)[0]
        expected = torchcc.attach(yolo.model, torchcc.WhiteBalance(padding=114))(images)[0]
    exported = AutoBackend(yolo.export(format=kind, imgsz=64))
    if kind == "openvino":  # which would choose bfloat16 on a processor that has it
        got = exporters.load_openvino(next(Path().glob("*_openvino_model/*.xml")))(images)[0]
    else:
        with torch.jit.optimized_execution(False):
            got = exported(images)
    assert (got - expected).abs().max() < 0.01 * (without - expected).abs().max()


def test_a_trained_network_takes_a_layer(calls):
    yolo = run_recipe("Ultralytics", 1, YOLO=YOLO, torchcc=torchcc)["yolo"]
    assert len(calls) == 1
    with pytest.raises(ValueError, match=r"without the layer.*get_model"):
        yolo.train(data="data.yaml")
    torchcc.detach(yolo.model)
    assert "torchcc" not in {f.__module__[:7] for group in yolo.callbacks.values() for f in group}


def test_a_layer_that_would_never_run_is_refused(calls):
    yolo, layer = YOLO("yolo11n.yaml"), torchcc.WhiteBalance()
    with pytest.raises(TypeError, match=r"attach to its \.model.*get_model"):
        torchcc.attach(yolo, layer)
    yolo.predict("photo.jpg", imgsz=64)
    with pytest.raises(ValueError, match="predictor = None"):
        torchcc.attach(yolo.model, layer)
    yolo.predictor = None
    torchcc.attach(yolo.model, layer)
    yolo.predict("photo.jpg", imgsz=64)
    assert len(calls) == 1


def test_a_warm_light_trains_as_warm(monkeypatch):
    for path in Path("images").iterdir():
        Image.fromarray(np.full((56, 96, 3), 160, np.uint8)).save(path)
    seen, preprocess, cast = [], DetectionTrainer.preprocess_batch, torchcc.RandomWhiteBalance
    monkeypatch.setattr(
        DetectionTrainer,
        "preprocess_batch",
        lambda self, batch: seen.append(batch["img"]) or preprocess(self, batch),
    )
    monkeypatch.setattr(
        torchcc, "RandomWhiteBalance", lambda p, padding: cast(2500, padding=padding)
    )
    run_recipe("Ultralytics", 2, YOLO=YOLO, torchcc=torchcc)
    red, _, blue = torch.cat(seen).float().mean((2, 3)).T
    assert (red > blue + 3).all()
