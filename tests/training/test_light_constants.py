from argparse import Namespace
from dataclasses import replace

import pytest
import torch
from scipy.linalg import hadamard

import torchcc
from training import light
from training.detector import tasks


def test_other_constants_reach_the_kernels_and_leave_the_package_alone():
    gray, before = torch.full((3, 8, 8), 0.5), torchcc.NormalizeLight()(torch.full((3, 8, 8), 0.5))
    layer = light.with_constants(light.NORMALIZE, {"_CENTER": 1.0})["NormalizeLight"]()
    torch.testing.assert_close(layer(gray), torch.ones(3, 8, 8).sigmoid())
    assert torch.equal(torchcc.NormalizeLight()(gray), before)
    with pytest.raises(ValueError, match="no constant _OTHER"):
        light.with_constants(light.AUGMENT, {"_OTHER": 1})


def test_a_known_effect_is_found():
    design = hadamard(light.RUNS)[:, 1:]
    table = light.effects(design, [{"score": 30 + 1.5 * row[1]} for row in design])
    assert "`random_light._LAMPS` | 0.1 to 0.6 | +3.0 |" in table
    assert table.count("+0.0") == len(light.FACTORS) - 1


def test_a_run_takes_every_constant(shared, tmp_path, monkeypatch):
    task = tasks.TASKS["cubes"]
    monkeypatch.setitem(
        tasks.TASKS, "cubes", task._replace(settings=replace(task.settings, steps=1))
    )
    monkeypatch.setattr(light.colors, "NORMALIZATIONS", dict(light.colors.NORMALIZATIONS))
    options = Namespace(data=shared, out=tmp_path, weights=None, fit=True)
    found = light.scores(options, "cubes", 0, hadamard(light.RUNS)[1, 1:])
    assert list(found) == ["clean", "rubyrizz", "lamps"]
