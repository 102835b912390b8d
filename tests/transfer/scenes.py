"""Images for the transfer tests, and their statistics by NumPy."""

from functools import cache

import numpy as np
import torch
from skimage import data


@cache
def photograph(name):
    return torch.from_numpy(getattr(data, name)()[::4, ::4].copy()).permute(2, 0, 1) / 255


def statistics(image, weights=None):
    pixels = image.detach().flatten(1).double().numpy()
    weights = None if weights is None else weights.flatten().double().numpy()
    return np.average(pixels, 1, weights), np.cov(pixels, bias=True, aweights=weights)


def assert_same_statistics(image, reference, atol=1e-5):
    for ours, theirs in zip(statistics(image), statistics(reference), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=atol, rtol=0)
