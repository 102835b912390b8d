"""The table of moved modules and names."""

import importlib
import pickle
import sys

import pytest

import torchcc
from torchcc.core import layer
from torchcc.released import moved


def unpickle(module, name):
    return pickle.loads(f"ctorchcc.{module}\n{name}\n.".encode())


def test_every_row_leads_to_what_is_there_now():
    for old, new in moved.MODULES.items():
        module = importlib.import_module(f"torchcc.{new}")
        for name, value in vars(module).items():
            own = getattr(value, "__module__", None) == module.__name__
            if own and f"{old}.{name}" not in moved.NAMES:
                assert unpickle(old, name) is value
    for old, new in moved.NAMES.items():
        assert unpickle(*old.rsplit(".", 1)) is unpickle(*new.rsplit(".", 1))


def test_a_class_can_leave_a_module_that_stays_or_one_that_goes(monkeypatch):
    for old in ("core.layer.Former", "core.gone.Former"):
        monkeypatch.setitem(moved.NAMES, old, "balance.white_balance.WhiteBalance")
    moved.install()
    try:
        assert unpickle("core.layer", "Former") is torchcc.WhiteBalance
        assert unpickle("core.gone", "Former") is torchcc.WhiteBalance
        assert unpickle("core.layer", "Layer") is layer.Layer
        with pytest.raises(AttributeError, match="Other"):
            unpickle("core.layer", "Other")
        with pytest.raises(ModuleNotFoundError):
            unpickle("core.never", "Former")
    finally:
        del layer.__getattr__, sys.modules["torchcc.core.gone"], torchcc.core.gone
