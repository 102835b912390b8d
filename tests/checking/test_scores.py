import numpy as np
import pytest
import torch

from torchcc.checking.labels import Objects
from torchcc.checking.scores import average_precisions, resamples
from training.detector.scoring import score


@pytest.mark.parametrize("seed", range(4))
def test_ap50_is_pycocotools_on_each_resample(seed):
    random, truths, found = np.random.default_rng(seed), [], []
    for _ in range(6):
        corners = random.uniform(0, 50, (random.integers(0, 7), 2))
        boxes, labels = np.c_[corners, corners + 30], random.integers(1, 4, len(corners))
        truths.append(Objects(boxes, labels, 0 * labels, random.random(len(boxes)) < 0.2))
        near = np.tile(boxes, (3, 1)) + random.normal(0, 4, (3 * len(boxes), 4))
        kinds = np.r_[labels, labels, labels % 3 + 1]
        guesses = Objects(near, kinds, random.random(len(near)), kinds < 0)
        found.append(guesses.where(np.argsort(-guesses.scores)))

    def dictionaries(images, row):
        repeated = [one for one, count in zip(images, row, strict=True) for _ in range(int(count))]
        return [
            dict(zip(("boxes", "labels", "scores", "iscrowd"), map(torch.tensor, x), strict=True))
            for x in repeated
        ]

    weights = resamples(6, 3)
    for row, got in zip(
        weights, average_precisions(truths, found, weights, [1, 2, 3]), strict=True
    ):
        expected = score(dictionaries(truths, row), dictionaries(found, row), 3)
        assert got == pytest.approx(expected.ap50, abs=1e-9)
