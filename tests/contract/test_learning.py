"""Every learnable value stays in its domain under any optimizer, and moves at a like rate."""

import copy
import math
import pickle

import pytest
import torch
from torch.nn import Parameter
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests.contract.table import images

COLORS = [[0.6, 0.2, 0.2], [0.3, 0.6, 0.3], [0.2, 0.3, 0.7]]
POSITIVE = (0, math.inf)


def own(value):
    return Parameter(torch.as_tensor(value).clone())


# Each layer, and the domain of each value as its documentation gives it.
LEARNABLE = {
    "transfer": (
        lambda: torchcc.ColorTransfer(images()[0] ** 2, learnable=True, rho=0.5),
        {"rho": (0, 1), "theta": (-360, 360)},
    ),
    "balance": (torchcc.LearnableWhiteBalance, {"strength": (0, 2), "p": (1, 1000)}),
    "multi-color": (
        lambda: torchcc.MultiColorBalance(COLORS, source=COLORS, learnable=True),
        {"target": (0, 1)},
    ),
}
GIVEN = {
    "rho": (lambda: torchcc.ColorTransfer(images()[0] ** 2, rho=own(0.5)), {"rho": (0, 1)}),
    "strength": (lambda: torchcc.WhiteBalance(strength=own(1.0)), {"strength": (0, 2)}),
    "restore": (lambda: torchcc.RestoreLight(own(1.0)), {"strength": (0, 2)}),
    "temperature": (
        lambda: torchcc.WhiteBalance(temperature=own(1010.0), tint=own(0.0)),
        {"temperature": (1000, 1e6), "tint": (-0.1, 0.1)},
    ),
    "lights": (
        lambda: torchcc.WhiteBalance(illuminant=own(COLORS[0]), target=own(COLORS[1])),
        {"illuminant": POSITIVE, "target": POSITIVE},
    ),
    "norm": (lambda: torchcc.get_estimator("shades-of-gray", p=own(2.0)), {"p": (1, 1000)}),
    "wiener": (lambda: torchcc.WienerReflectance(noise=own(0.01)), {"noise": POSITIVE}),
}
OPTIMIZERS = [lambda x: torch.optim.SGD(x, 50.0, 0.9), lambda x: torch.optim.Adam(x, 0.5)]


def train(layer, optimizer, loss, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss(layer).backward()
        optimizer.step()
        yield


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("name", LEARNABLE | GIVEN)
def test_values_stay_in_their_domains(name, sign, optimizer):
    make, domains = (LEARNABLE | GIVEN)[name]
    layer, batch = pickle.loads(pickle.dumps(make())), images() / 2
    weights = sign * torch.randn_like(layer(batch))

    def loss(layer):
        return (layer(batch) * weights).sum() / weights.numel() ** 0.5

    for _ in train(layer, optimizer(layer.parameters()), loss, 15):
        for key, (low, high) in domains.items():
            assert low <= getattr(layer, key).min() <= getattr(layer, key).max() <= high, key
    assert layer(batch).isfinite().all()


@pytest.mark.parametrize("name", LEARNABLE)
def test_one_step_of_any_parameter_changes_the_picture_about_as_much(name):
    layer, batch, changes = LEARNABLE[name][0](), images(), []
    for index in range(len(list(layer.parameters()))):
        moved = copy.deepcopy(layer)
        list(moved.parameters())[index].data.add_(0.01)
        changes.append(float((moved(batch) - layer(batch)).detach().abs().mean()))
    assert 5e-5 < min(changes) <= max(changes) < 0.02


def test_a_transfer_learns_its_settings_from_the_bounds():
    batch, reference = images(), images()[0] ** 2
    wanted = F.color_transfer(batch, reference, rho=0.6, theta=25.0)
    layer = torchcc.ColorTransfer(reference, learnable=True)
    optimizer = torch.optim.Adam(layer.parameters(), 0.03)
    list(train(layer, optimizer, lambda x: -x.rho, 5))
    list(train(layer, optimizer, lambda x: 100 * (x(batch) - wanted).square().mean(), 120))
    assert (layer.rho.item(), layer.theta.item() / 100) == pytest.approx((0.6, 0.25), abs=0.02)


def test_an_angle_in_degrees_keeps_its_meaning_in_a_state_dict():
    batch = images()
    fixed = torchcc.ColorTransfer(batch[0], rho=torch.tensor(0.7), theta=torch.tensor(40.0))
    learner = torchcc.ColorTransfer(learnable=True)
    learner.load_state_dict(fixed.state_dict())
    again = torchcc.ColorTransfer(rho=torch.zeros(()), theta=torch.zeros(()))
    again.load_state_dict(learner.state_dict())
    assert_close([learner(batch), again(batch)], [fixed(batch)] * 2)


@pytest.mark.parametrize(("rho", "bound"), [(-0.1, 0.0), (1.5, 1.0)])
def test_a_tensor_rho_beyond_its_range_is_at_the_bound(rho, bound):
    batch = images()
    found = F.color_transfer(batch, batch[0] ** 2, rho=torch.tensor(rho))
    assert_close(found, F.color_transfer(batch, batch[0] ** 2, rho=bound))
