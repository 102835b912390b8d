"""What keeps a new release of another library from failing a fresh clone."""

import re
import warnings
from importlib import metadata
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from torchcc.core.checks import warn


@pytest.mark.parametrize("python", ["3.10", "3.11", "3.12", "3.13", "3.14"])
def test_every_requirement_has_one_pin_that_it_allows(python):
    lines = Path(__file__).parents[1].joinpath("constraints.txt").read_text().splitlines()
    versions = {"python_version": python, "python_full_version": f"{python}.0"}
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    pins = [pin for pin in pins if pin.marker is None or pin.marker.evaluate(versions)]
    for wanted in map(Requirement, metadata.requires("torchcc")):
        if wanted.marker and "python" in str(wanted.marker) and python == "3.10":
            continue  # on macOS, Ultralytics allows no NumPy that we and that Python do
        (pin,) = (x for x in pins if x.name == canonicalize_name(wanted.name))
        assert re.fullmatch(r"==(.*)", str(pin.specifier))[1] in wanted.specifier, wanted


def test_our_warnings_fail_a_test_and_those_of_other_libraries_do_not():
    with pytest.raises(UserWarning, match="ours"):
        warn("ours")
    with warnings.catch_warnings(record=True) as listed:
        torch.tensor(torch.ones(1))  # which torch advises against
        warnings.warn("a new name", FutureWarning, stacklevel=1)
    assert [x.category for x in listed] == [UserWarning, FutureWarning]
