import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import torchcc.functional as F
from tests.transfer.scenes import photograph, statistics
from torchcc import ColorStatistics
from torchcc.transfer.ica import independent_axes


def sources(seed, kinds=("uniform", "laplace", "exponential")):
    random = np.random.default_rng(seed)
    values = np.stack([getattr(random, kind)(size=200 * 250) for kind in kinds])
    return (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)


def mixture(mixing, values):
    return torch.from_numpy(0.5 + mixing @ values).float().view(3, 200, 250)


@pytest.mark.parametrize(
    "kinds",
    [("uniform", "laplace", "exponential"), ("uniform",) * 3, ("normal", "uniform", "laplace")],
)
def test_recovers_known_sources_from_a_batch_of_mixtures(kinds):
    truth = sources(0, kinds)
    mixings = 0.1 * np.random.default_rng(1).normal(size=(8, 3, 3))
    images = torch.stack([mixture(mixing, truth) for mixing in mixings])
    for image, axes in zip(images, independent_axes(ColorStatistics(images).shape), strict=True):
        whiten = np.linalg.inv(scipy.linalg.sqrtm(statistics(image)[1]))
        found = axes.numpy().T @ whiten @ image.flatten(1).numpy()
        correlation = np.abs(np.corrcoef(truth, found)[:3, 3:])
        assert correlation.max(1).min() > 0.999


def test_transfer_remixes_the_sources_without_swapping_them():
    ours = np.array([[0.09, 0.05, 0.01], [0.02, 0.08, 0.03], [0.03, 0.01, 0.07]])
    theirs = np.array([[0.05, 0.00, 0.04], [0.04, 0.10, 0.02], [-0.01, 0.04, 0.11]])
    image, expected = mixture(ours, sources(0)), mixture(theirs, sources(0))
    reference = mixture(theirs, sources(1, ("exponential", "uniform", "laplace")))
    error = {
        method: (F.color_transfer(image, reference, method=method, clip=False) - expected).std()
        for method in ("ica", "pca")
    }
    assert error["ica"] < 0.004 < 0.02 < error["pca"]


def test_photographs_keep_their_light_and_dark():
    # The best pairing of two frames leaves a turn of at most 62.8 degrees, whose cosine is 0.457.
    for a, b in itertools.permutations(("astronaut", "coffee", "chelsea", "rocket"), 2):
        result = F.color_transfer(photograph(a), photograph(b), method="ica")
        assert np.corrcoef(result.mean(0).flatten(), photograph(a).mean(0).flatten())[0, 1] > 0.45


def test_an_image_is_unchanged_by_itself():
    image = photograph("coffee")
    assert_close(F.color_transfer(image, image.flip(-1), method="ica"), image, atol=1e-3, rtol=0)
