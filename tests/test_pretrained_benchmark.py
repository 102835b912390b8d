"""The benchmark of a frozen detector, with detectors that need no download."""

import numpy as np
import pytest
import torch
import torchvision
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.pretrained import __main__ as benchmark
from benchmarks.pretrained import bootstrap, detectors
from torchcc.checking.scores import resamples
from torchcc.metrics import angular_error
from training.detector.scoring import score


def scene():
    corners = 50 * torch.rand(4, 2)
    boxes = torch.cat([corners, corners + 10 + 20 * torch.rand(4, 2)], 1)
    truth = {"boxes": boxes, "labels": torch.randint(1, 4, (4,))}
    guesses = boxes.repeat(2, 1) + 2 * torch.randn(8, 4)
    labels = truth["labels"].repeat(2).where(torch.rand(8) < 0.8, 7)
    return truth, {"boxes": guesses, "labels": labels, "scores": torch.rand(8)}


@given(st.integers(0, 1000))
def test_a_weighted_score_is_that_of_the_repeated_images(seed):
    torch.manual_seed(seed)
    truths, found = zip(*(scene() for _ in range(5)), strict=True)
    weights = resamples(5, 3)
    for row, got in zip(weights, bootstrap.average_precisions(truths, found, weights), strict=True):
        drawn = np.arange(5).repeat(row.astype(int))
        expected = score([truths[i] for i in drawn], [found[i] for i in drawn], 7).ap
        assert got == pytest.approx(expected, abs=1e-6)


def test_a_detector_that_casts_blind_gains_from_balance(shared, capsys):
    images, truths = benchmark.read_set(shared / "detection/coco/sample.json", 1)

    def detect(image):
        mean, usual = (x.float().mean((1, 2)) for x in (image, images[0]))
        alike = image.shape == images[0].shape and angular_error(mean, usual) < 5
        found = truths[0] | {"scores": torch.ones(len(truths[0]["labels"]))}
        return {name: value if alike else value[:0] for name, value in found.items()}

    benchmark.compare(detect, shared, 1)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[3:]]
    assert [row[2] for row in rows if row[1] == "None"] == ["100.0", "0.0", "0.0", "0.0"]
    assert [row[4] for row in rows if row[1] == "The true light"] == ["100%", "100%"]


def test_a_torchvision_detector_by_name(monkeypatch, tmp_path):
    build, asked = torchvision.models.get_model, []

    def untrained(name, weights):
        asked.append(weights)
        return build(name, weights=None, weights_backbone=None)

    monkeypatch.setattr(torchvision.models, "get_model", untrained)
    with detectors.open_detector("ssdlite320_mobilenet_v3_large", tmp_path) as detect:
        found = detect(torch.randint(256, (3, 40, 60), dtype=torch.uint8))
    assert asked == ["DEFAULT"]
    assert found["boxes"][:, 2].max() <= 60 > found["boxes"][:, 3].max()
    with (
        pytest.raises(ValueError, match="make ssd"),
        detectors.open_detector(detectors.SSD, tmp_path / "no"),
    ):
        pass
