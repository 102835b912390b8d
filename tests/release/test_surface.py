"""A program written against the release keeps working."""

import ast
import importlib.metadata
import io
import json
import pickle
from pathlib import Path

import pytest
import torch

import torchcc
from tests.release import cases, surface


@pytest.fixture(params=["0.1.0", "5c29e60", "13c5ca1"])
def released(request):
    return json.loads(Path(__file__).with_name(f"{request.param}.json").read_bytes())


def test_no_name_argument_or_flag_is_lost(released):
    now = surface.python_calls() | surface.command_calls()
    assert surface.losses(released["calls"], now) == []


def test_every_kind_of_loss_is_seen():
    old = {"f": surface.call(lambda a, b=1, *, c=2, d=3: 0), "g": {}}
    assert (
        surface.losses(old, {"f": surface.call(lambda a, b=1, e=0, *, d=3, c=2: 0), "g": {}}) == []
    )
    assert surface.losses(old, {"f": surface.call(lambda a, *, b=1, c: 0)}) == [
        "f lost d",
        "f no longer begins with ['a', 'b']",
        "f now needs c",
        "g is gone",
    ]


def test_an_estimator_takes_its_options(released):
    for name, defaults in released["estimator options"].items():
        named = {key: value for key, value in defaults.items() if "inspect._empty" not in value}
        options = {key: ast.literal_eval(value) for key, value in named.items()}
        lights = torchcc.get_estimator(name, **options)(cases.images())
        torch.testing.assert_close(lights.norm(dim=-1), torch.ones(2), msg=name)


def test_pickle_finds_public_functions_and_classes_by_their_released_names(released):
    public, find = surface.public(), pickle.Unpickler(io.BytesIO()).find_class
    for name, stored in released["pickled names"].items():
        expected = surface.returned(public[name[:-2]]) if name.endswith("()") else public[name]
        assert find(*stored) is expected


def test_the_version_is_the_installed_one():
    assert torchcc.__version__ == importlib.metadata.version("torchcc")
