import pickle

import pytest
import torch

import torchcc
from torchcc import MultiColorBalance, WhiteBalance
from torchcc.released.layers import LATER_ATTRIBUTES


def test_a_state_dict_carries_the_options_and_a_version():
    state = WhiteBalance(illuminant=[1.0, 0.8, 0.5]).state_dict()
    layer = WhiteBalance(illuminant=[1.0, 1.0, 1.0])
    layer.load_state_dict(state)
    assert layer.illuminant.tolist() == pytest.approx([1.0, 0.8, 0.5])
    assert state._metadata[""]["version"] == 1
    state._metadata[""]["version"] = 2
    with pytest.raises(ValueError, match=r"version 2.*upgrade"):
        layer.load_state_dict(state)


def test_a_layer_owns_its_options():
    target = torch.rand(3, 3)
    layer, before = MultiColorBalance(target), target.clone()
    target.zero_()
    assert torch.equal(layer.target, before)


def test_half_precision_models_leave_colours_alone():
    layer = MultiColorBalance(torch.rand(3, 3), learnable=True)
    assert layer.bfloat16().target.dtype == torch.float32
    assert layer.double().target.dtype == torch.float64


def test_an_old_pickle_gets_later_attributes(monkeypatch):
    layer = torchcc.LearnableWhiteBalance(clip=False)
    stored = pickle.dumps(layer)
    monkeypatch.setitem(LATER_ATTRIBUTES, torchcc.WhiteBalance, {"curve": 0.5, "clip": True})
    monkeypatch.setitem(LATER_ATTRIBUTES, type(layer), {"bias": None, "residual": None})
    old = pickle.loads(stored)
    assert (old.curve, old.bias, old.clip) == (0.5, None, False)
    assert torch.equal(old.residual, layer.residual)
