"""What users stored with release 13c5ca1 opens, and gives the pixels that it gave then."""

import json

import pytest
import torch
from torch.testing import assert_close

import torchcc
from tests.release import cases, third
from tests.release.test_stored import assert_holds, assert_results, unpacked


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked(third.NAME, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def results(stored):
    return torch.load(stored / "results.pt")


def test_whole_pickles_and_state_dicts(stored, results):
    for name, layer in third.layers().items():
        layer.load_state_dict(torch.load(stored / f"{name}.state"))
        for one in (layer, torch.load(stored / f"{name}.pickle", weights_only=False)):
            assert_results(one, results, "layers", name)


def test_models_behind_a_letterbox_get_the_same_pixels(results):
    found = [torchcc.NormalizeLight()(x) for x in third.letterboxes(results["image"])]
    assert_close(found, results["letterboxes"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", third.random_layers())
def test_a_pickled_random_light_draws_as_it_did(stored, results, name):
    third.random_layers()[name].load_state_dict(torch.load(stored / f"{name}.state"))
    layer = torch.load(stored / f"{name}.pickle", weights_only=False)
    # An image now takes more numbers from the generator, so only the first gets the same ones.
    (found,), (expected,) = cases.result(layer, results["image"]), results["layers"][name]
    assert_close(found[0], expected[0], rtol=0, atol=2e-4)
    params = layer.draw(torch.empty(4000, 3, 1, 1))
    assert (params["narrowness"] > 0).float().mean() == pytest.approx(0.22, abs=0.03)
    assert (params["tint"] != 0).all()
    assert not (params["blur"] + params["compression"]).any()


def test_a_draw_replays(stored, results):
    draw, images = torch.load(stored / "draw.pt"), results["image"].repeat(8, 1, 1, 1)
    found = cases.result(lambda x: torchcc.RandomLight()(x, params=draw), images)
    assert_close(found, results["draw"], rtol=0, atol=2e-4)


def test_a_correction_with_a_curve(stored, results):
    layer = torchcc.ColorCorrection.load(stored / "curve.correction.json")
    assert_results(layer, results, "corrections", "curve")


def test_the_json_of_check_keeps_its_fields(stored, results):
    old, new = (
        json.loads((stored / "check.json").read_text()),
        third.check(results["image"]).to_dict(),
    )
    assert len(new["verdicts"]) >= len(old.pop("verdicts"))
    new["corrections"] = [x for x in new["corrections"] if x["name"] != "RestoreLight()"]
    assert_holds(new, old)
