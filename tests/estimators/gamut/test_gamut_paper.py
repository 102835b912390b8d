"""Kawamura et al.'s two methods, against NumPy statements of their equations.

The paper leaves the clustering and the random numbers open, so those are the package's.
"""

import numpy as np
import pytest
import torch
from scipy.spatial import ConvexHull, Delaunay

import torchcc.functional as F
from benchmarks.untrained.scenes import matte_scene
from torchcc.colorimetry.chromaticity import xyz_to_uv_prime
from torchcc.core.sampling import sample
from torchcc.core.spaces import SPACES
from torchcc.estimators.gamut import gamut_tables, opponent_picks
from torchcc.estimators.gamut.opponent_picks import DRAWS

DOUBLE = torch.zeros((), dtype=torch.float64)


@pytest.fixture(scope="module")
def gamuts(colour):
    """The lights, and the corners of their low- and high-chroma gamuts (equations 3 and 4)."""
    nm, mireds = np.arange(400, 701, 10), np.linspace(47.5, 682, 28)[:, None]
    power = nm**-5.0 / np.expm1(14.388 * mireds / nm)
    observer = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][nm]

    def corners(floor):
        x, y, z = np.einsum("ml,kl,lc->cmk", power, np.where(np.eye(31), 1, floor), observer)
        return np.stack([4 * x, 9 * y], -1) / (x + 15 * y + 3 * z)[..., None]

    return corners(1.0)[:, 0], corners(0.3), corners(0.01)


def scene(seed):
    """An image in XYZ, and its clusters."""
    lights = F.planck_spectrum([3000.0, 4500.0, 6500.0])
    kind = "biased hues" if seed % 4 else "one hue"
    image = matte_scene(F.chart_reflectances(), lights, kind, seed).image.double()
    colors = opponent_picks.cluster(sample(image, "xyz"), SPACES["xyz"])
    return image, colors.uv[colors.odds > 0].numpy()


def opponent(colors, odds, lights):
    """Section 2.1: the mean of the picks when equations 1 and 2 first hold, or None."""
    start, step = lights[:-1], np.diff(lights, axis=0)

    def nearest(point):
        share = np.clip(((point - start) * step).sum(1) / (step * step).sum(1), 0, 1)
        feet = start + share[:, None] * step
        segment = np.linalg.norm(feet - point, axis=1).round(9).argmin()
        return feet[segment], step[segment]

    center, tangent = nearest(odds @ colors / odds.sum())

    def group(point):
        foot, (du, dv) = nearest(point)
        return np.sign([(point - center) @ tangent, (point - foot) @ [-dv, du]])

    groups, picks, means = np.array([group(color) for color in colors]), [], []
    for draw in DRAWS:
        allowed = np.cumsum(odds * (groups == -group(means[-1])).all(1) if means else odds)
        if allowed[-1] == 0:
            return None
        picks.append(colors[np.searchsorted(allowed, draw * allowed[-1])])
        means.append(np.mean(picks, 0))
        if len(means) > 1 and np.linalg.norm(means[-1] - nearest(means[-1])[0]) < 0.02:
            now, before = (np.sqrt(np.var(x, 0).sum()) for x in (means, means[:-1]))
            if abs(now - before) < 0.0005:
                return means[-1]
    return None


def test_opponent_is_one_run_among_equal_clusters(gamuts):
    answers = []
    for seed in range(12):
        image, colors = scene(seed)
        answers.append(opponent(colors, np.ones(len(colors)), gamuts[0]))
        plain = xyz_to_uv_prime(F.gray_world(image, space="xyz"))
        got = xyz_to_uv_prime(F.opponent(image, space="xyz", variant="paper"))
        np.testing.assert_allclose(got, plain if answers[-1] is None else answers[-1], atol=1e-6)
    assert 2 <= sum(answer is None for answer in answers) <= 8


@pytest.mark.parametrize("seed", range(6))
def test_gamut_follows_section_2_2(gamuts, seed):
    (lights, low, _), (image, colors) = gamuts, scene(seed)
    counts = np.array([(Delaunay(corners).find_simplex(colors) >= 0).sum() for corners in low])
    trials = []
    for light in np.lexsort([np.linalg.norm(lights - lights[6], axis=1), -counts])[:5]:
        added = gamut_tables.added_colors(DOUBLE, "paper")[light].numpy()
        odds = np.repeat([0.4 / len(colors), 0.6 / len(added)], [len(colors), len(added)])
        result = opponent(np.vstack([colors, added]), odds, lights)
        if result is not None:
            trials.append((np.linalg.norm(result - lights[light]), *result))
    got = xyz_to_uv_prime(F.gamut(image, space="xyz", variant="paper"))
    np.testing.assert_allclose(got, min(trials)[1:], atol=1e-6)


def test_the_papers_added_colours_fill_the_high_chroma_gamut_and_ours_under_a_tenth(gamuts):
    high = gamuts[2]
    np.testing.assert_allclose(
        gamut_tables.gamut_corners(gamut_tables.HIGH_CHROMA), high, atol=1e-6
    )
    for variant, least, most in (("paper", 0.55, 1.0), ("default", 0.01, 0.1)):
        for corners, added in zip(high, gamut_tables.added_colors(DOUBLE, variant), strict=True):
            assert (Delaunay(corners).find_simplex(added.numpy()) >= 0).all()
            assert least < ConvexHull(added.numpy()).volume / ConvexHull(corners).volume < most
