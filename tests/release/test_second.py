"""What users stored with release 5c29e60 opens, and gives the pixels that it gave then."""

import albumentations as A
import pytest
import torch
from torch.testing import assert_close

from tests.release import second
from tests.release.test_stored import assert_results, unpacked


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked(second.NAME, tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def results(stored):
    return torch.load(stored / "results.pt")


def test_whole_pickles(stored, results):
    for name in results["layers"]:
        layer = torch.load(stored / f"{name}.pickle", weights_only=False)
        assert_results(layer, results, "layers", name)


def test_the_same_calls_with_their_state_dicts_and_the_weights_of_photo(stored, results):
    for name, layer in second.layers(stored).items():
        layer.load_state_dict(torch.load(stored / f"{name}.state"))
        assert_results(layer, results, "layers", name)


@pytest.mark.parametrize("kind", second.PIPELINES)
def test_a_saved_albumentations_pipeline(stored, results, kind):
    steps = A.load(stored / f"pipeline.{kind}", data_format=kind)
    found = second.pipeline_result(steps, results["image"])
    assert_close(found, results["pipeline"], rtol=0, atol=2)  # a code for each of its two steps
