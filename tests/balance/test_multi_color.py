import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcc.functional as F
from torchcc import MultiColorBalance
from torchcc.balance import multi_color
from torchcc.metrics import angular_error

PRIMARIES = torch.tensor([[0.7, 0.25, 0.2], [0.3, 0.6, 0.25], [0.2, 0.3, 0.65]])
GRAYS = torch.tensor([[0.2], [0.4], [0.7]]) * torch.tensor([1.0, 0.8, 0.5]) + 1e-5 * torch.eye(3)
BOXES = torch.tensor([[0, 0, 5, 6], [5, 0, 10, 6], [10, 0, 15, 6]])
SEEDS = st.integers(0, 10_000)


def chart(colors):
    """Patches of 5 by 6 pixels, side by side."""
    return colors.mT.repeat_interleave(5, -1).unsqueeze(-2).repeat_interleave(6, -2)


@given(SEEDS)
def test_three_colours_are_exact(seed):
    torch.manual_seed(seed)
    source, target = PRIMARIES + 0.15 * torch.rand(4, 3, 3), torch.rand(4, 3, 3)
    assert_close(source @ F.multi_color_matrix(source, target).mT, target, rtol=0, atol=2e-6)


@given(SEEDS)
def test_more_colours_are_weighted_least_squares(seed):
    random = np.random.default_rng(seed)
    source, target, weights = random.random((9, 3)), random.random((9, 3)), random.random(9)
    root = np.sqrt(weights)[:, None]
    fit = F.multi_color_fit(source, target, weights=weights)
    assert_close(fit.matrix.numpy(), np.linalg.lstsq(root * source, root * target)[0].T)
    assert float(fit.condition) == pytest.approx(np.linalg.cond(root * source))


def test_shrinkage_is_ridge_regression_toward_the_diagonal():
    source, target = torch.rand(2, 8, 3, dtype=torch.float64)
    diagonal = torch.diag((source * target).sum(0) / source.square().sum(0))
    pull = 0.2 * source.square().sum() / 3
    expected = (target.T @ source + pull * diagonal) @ (
        source.T @ source + pull * torch.eye(3)
    ).inverse()
    assert_close(F.multi_color_matrix(source, target, shrinkage=0.2), expected)
    assert_close(F.multi_color_matrix(source, target, shrinkage=1e9), diagonal)


def test_three_grays_fall_back_alone_and_visibly():
    source = torch.stack([PRIMARIES, GRAYS]).requires_grad_()
    gains = torch.tensor([0.8, 1.0, 1.6])
    fit = F.multi_color_fit(source, torch.stack([PRIMARIES.flip(0), GRAYS * gains]))
    assert fit.fallback.tolist() == [False, True]
    assert float(fit.condition[1]) == pytest.approx(np.linalg.cond(GRAYS.double()), rel=0.01)
    assert_close(fit.matrix[1], torch.diag(gains))
    assert_close(PRIMARIES @ fit.matrix[0].T, PRIMARIES.flip(0))
    assert torch.autograd.grad(fit.matrix.sum(), source)[0].isfinite().all()


def test_black_source_colours_change_nothing():
    assert torch.equal(F.multi_color_matrix(torch.zeros(3, 3), PRIMARIES), torch.eye(3))


def test_best_three_agrees_with_a_plain_search():
    source = 0.1 + torch.rand(2, 7, 3, dtype=torch.float64)
    target = source @ (torch.eye(3) + 0.2 * torch.rand(3, 3)).double() + 0.05 * torch.rand(2, 7, 3)
    triples = [list(triple) for triple in itertools.combinations(range(7), 3)]
    for have, want, got in zip(source, target, F.best_three(source, target), strict=True):
        errors = [angular_error(have @ have[t].inverse() @ want[t], want).mean() for t in triples]
        assert got.tolist() == triples[int(np.argmin(errors))]


@pytest.mark.parametrize("method", ["matrix", "n-color"])
@pytest.mark.parametrize("space", ["srgb", "camera"])
def test_values_boxes_and_masks_all_reach_the_targets(method, space):
    source = PRIMARIES + 0.15 * torch.rand(2, 3, 3)
    layer = MultiColorBalance(PRIMARIES, method=method, space=space)
    image, expected = chart(source), chart(PRIMARIES).expand(2, -1, -1, -1)
    for given_as in ({"source": source}, {"regions": BOXES}, {"regions": chart(torch.eye(3))}):
        assert_close(layer(image, **given_as), expected, rtol=0, atol=1e-5)
    assert_close(layer(list(image), regions=[BOXES, BOXES]), list(expected), rtol=0, atol=1e-5)


@pytest.mark.parametrize("adaptation", ["diagonal", "bradford"])
def test_n_color_is_exact_for_more_than_three(adaptation):
    source, target = 0.3 + 0.5 * torch.rand(2, 7, 3)
    layer = MultiColorBalance(target, source=source, method="n-color", adaptation=adaptation)
    assert_close(layer(chart(source)), chart(target), rtol=0, atol=1e-4)


def test_n_color_weighs_by_inverse_distance():
    source, target, pixel = 0.2 + torch.rand(4, 3), 0.2 + torch.rand(4, 3), 0.2 + torch.rand(3)
    nearness = 1 / ((source / source.sum(1, keepdim=True) - pixel / pixel.sum())[:, :2]).norm(dim=1)
    expected = pixel * (nearness / nearness.sum() @ (target / source))
    layer = MultiColorBalance(target, source=source, method="n-color", space="xyz")
    assert_close(layer(pixel[:, None, None]).flatten(), expected)


def test_camera_values_go_straight_to_srgb():
    sensor = chart(0.5 * PRIMARIES**2)
    layer = MultiColorBalance((PRIMARIES * 255).byte(), space="camera", output_space="srgb")
    assert_close(layer(sensor, regions=BOXES), chart((PRIMARIES * 255).floor() / 255))


def test_an_empty_region_is_left_out():
    target = torch.cat([PRIMARIES, torch.ones(1, 3)])
    boxes = torch.cat([BOXES, torch.tensor([[90, 90, 99, 99]])])
    assert_close(MultiColorBalance(target)(chart(0.9 * PRIMARIES), regions=boxes), chart(PRIMARIES))


def test_targets_can_be_learned():
    layer = MultiColorBalance(0.8 * PRIMARIES, regions=BOXES, learnable=True, space="linear")
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.5 / 30)
    (layer(chart(PRIMARIES.flip(0))) - chart(PRIMARIES)).square().sum().backward()
    optimizer.step()
    assert_close(layer.target.detach(), PRIMARIES)


def test_mistakes_are_named():
    layer, image = MultiColorBalance(PRIMARIES), chart(PRIMARIES)
    with pytest.raises(ValueError, match="got neither"):
        layer(image)
    with pytest.raises(ValueError, match="got 4 and 3"):
        layer(image, source=torch.rand(4, 3))
    with pytest.raises(ValueError, match="at least 3"):
        MultiColorBalance(PRIMARIES[:2])
    with pytest.raises(ValueError, match=r"0\.\.255"):
        MultiColorBalance(255 * PRIMARIES)


def test_a_constant_source_is_fitted_once_and_again_when_anything_changes(monkeypatch):
    image, source, fits = torch.rand(3, 4, 4), 0.2 + 0.5 * torch.eye(3), []
    fit_matrix, layer = multi_color.fit_matrix, MultiColorBalance(source, source=source * 0.9)
    monkeypatch.setattr(multi_color, "fit_matrix", lambda *x: fits.append(1) or fit_matrix(*x))
    with torch.inference_mode():
        layer(image)
    layer(image.requires_grad_()).sum().backward()
    assert len(fits) == 1
    layer.source.data.copy_(source)
    assert_close(layer(image), image, atol=1e-5, rtol=0)
    layer.source.data.copy_(source.roll(1, 0))
    layer(image)
    layer.shrinkage = 1.0
    assert torch.equal(layer(image), layer(image, source=layer.source.tolist()))
