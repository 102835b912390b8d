"""Layers that are built on the meta device, or pass through it, and are then loaded."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchcc
from tests.contract.table import images
from tests.contract.test_contract import for_rows, is_layer


@for_rows(where=is_layer)
def test_loading_restores_all(row):
    layer, arguments = row.make(), row.arguments()
    emptied = copy.deepcopy(layer).to("meta").to_empty(device="cpu")
    for tensor in (*emptied.parameters(), *emptied.buffers()):
        tensor.detach().zero_()  # new memory can hold the old values by chance
    emptied.load_state_dict(layer.state_dict())
    assigned = copy.deepcopy(layer).to("meta")
    assigned.load_state_dict(layer.state_dict(), assign=True)
    for twin in (emptied, assigned):
        assert_close(row.call(twin, *arguments), row.call(layer, *arguments), rtol=0, atol=0)


@pytest.mark.parametrize(
    "make",
    [
        torchcc.WhiteBalance,
        torchcc.LearnableWhiteBalance,
        torchcc.RandomIlluminant,
        torchcc.RandomWhiteBalance,
        torchcc.RandomLight,
        torchcc.RandomMixedLight,
        torchcc.RandomColorBalance,
        torchcc.RandomSpectralLight,
        torchcc.WienerReflectance,
        lambda: torchcc.WhiteBalance(temperature=3000),
        lambda: torchcc.WhiteBalance("combined", adaptation="linear-model"),
    ],
)
def test_a_layer_can_be_built_there(make):
    with torch.device("meta"):
        built = make()
    layer, batch, results = make(), images(), []
    built.to_empty(device="cpu").load_state_dict(layer.state_dict())
    for twin in (built, layer):
        torch.manual_seed(1)
        results.append(twin(batch))
    assert_close(*results, rtol=0, atol=0)


def test_an_older_checkpoint_does_not_vouch_for_lost_values():
    older = nn.Conv2d(3, 2, 1).state_dict()
    model = torchcc.attach(nn.Conv2d(3, 2, 1), torchcc.LearnableWhiteBalance())
    with pytest.raises(RuntimeError, match=r"Missing.*torchcc\.layer\.strength"):
        model.to("meta").to_empty(device="cpu").load_state_dict(older)

    with torch.device("meta"):
        model = torchcc.attach(nn.Conv2d(3, 2, 1), torchcc.LearnableWhiteBalance())
    with pytest.raises(RuntimeError, match="Missing"):
        model.to_empty(device="cpu").load_state_dict(older)

    model = torchcc.attach(nn.Conv2d(3, 2, 1), torchcc.LearnableWhiteBalance())
    model.half().double().share_memory().load_state_dict(older)
    model = torchcc.attach(nn.Conv2d(3, 2, 1, device="meta"), torchcc.LearnableWhiteBalance())
    model.load_state_dict(older, assign=True)
    assert torchcc.detach(model).strength == 1
