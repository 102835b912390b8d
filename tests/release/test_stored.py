"""What users stored with the release opens, and gives the results that it gave then."""

import copy
import json
import shutil
import tarfile
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchcc
from tests.cli.commands import contents, manifest, pixels
from tests.cli.commands import torchcc as run
from tests.release import cases


def unpacked(release, folder):
    with tarfile.open(Path(__file__).with_name(f"{release}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return unpacked("0.1.0", tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def results(stored):
    return torch.load(stored / "results.pt")


@pytest.fixture
def workspace(stored, tmp_path, monkeypatch):
    """A copy of the stored files, as the working folder."""
    skipped = shutil.ignore_patterns("*.pickle", "*.state")
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy", ignore=skipped))
    return Path.cwd()


def assert_results(layer, results, kind, name):
    found, expected = cases.result(layer, results["image"]), results[kind][name]
    assert_close(found, expected, rtol=0, atol=1e-4, msg=lambda text: f"{name}: {text}")


def assert_holds(new, old, place=""):
    """Everything in ``old`` is in ``new``, which may have more keys."""
    if isinstance(old, dict):
        for key in old.keys() - {"seconds_per_image"}:
            assert_holds(new[key], old[key], f"{place}/{key}")
    elif isinstance(old, list):
        for one, expected in zip(new, old, strict=True):
            assert_holds(one, expected, place)
    else:
        assert new == (pytest.approx(old, 1e-3, 1e-3) if isinstance(old, float) else old), place


def assert_same_picture(path, expected):
    assert abs(pixels(path).astype(int) - expected).max() <= 1


def test_whole_pickles(stored, results):
    for name in results["layers"]:
        layer = torch.load(stored / f"{name}.pickle", weights_only=False)
        again = copy.deepcopy(layer)
        again.load_state_dict(torch.load(stored / f"{name}.state"))
        assert type(layer).__name__ in repr(layer)
        assert_results(layer, results, "layers", name)
        assert_results(again, results, "layers", name)


def test_a_pickle_has_every_attribute_of_a_new_layer(stored):
    missing = set()
    for name, layer in (cases.layers(stored) | cases.default_layers()).items():
        old = dict(torch.load(stored / f"{name}.pickle", weights_only=False).named_modules())
        for path, module in layer.named_modules():
            if type(old.get(path)) is type(module):
                names = [*vars(module), *module._buffers, *module._parameters, *module._modules]
                kind = type(module).__name__
                missing |= {f"{kind}.{x}" for x in names if not hasattr(old[path], x)}
    assert not missing, "list these in LATER_ATTRIBUTES"


def test_a_pickled_model_gives_up_its_layer(stored, results):
    layer = torchcc.detach(torch.load(stored / "default attached.pickle", weights_only=False))
    assert_results(layer, results, "layers", "default")
    assert_results(
        lambda x: torchcc.functional.apply_matrix(x, layer.matrix(x)), results, "layers", "default"
    )


def test_state_dicts(stored, results):
    torch.manual_seed(1)  # the stored layers had other tensors
    for name, layer in cases.layers(stored).items():
        layer.load_state_dict(torch.load(stored / f"{name}.state"))
        assert_results(layer, results, "layers", name)


def test_state_dicts_of_default_layers(stored):
    for name, layer in cases.default_layers().items():
        state = torch.load(stored / f"{name}.state")
        layer.load_state_dict(state)
        assert_close({key: layer.state_dict()[key] for key in state}, dict(state))


@pytest.mark.parametrize("method", cases.TRAINED)
def test_fitted_weights(stored, results, method):
    assert_results(cases.fitted(stored, method), results, "weights", method)
    layer = torchcc.WhiteBalance(method)
    layer.load_state_dict(torch.load(stored / f"fitted {method}.state"))
    assert_results(layer, results, "layers", f"fitted {method}")


def test_fitted_weights_suit_the_default_estimator(stored, results):
    estimator = torchcc.get_estimator("auto", weights=stored / "learned.safetensors")
    assert_results(estimator, results, "weights", "learned")
    layer = torchcc.WhiteBalance()
    layer.load_state_dict(torch.load(stored / "fitted learned.state"))
    assert_results(layer.estimate, results, "weights", "learned")


def test_chart_corrections(stored, results):
    for name in results["corrections"]:
        layer = torchcc.ColorCorrection.load(stored / f"{name}.correction.json")
        assert_results(layer, results, "corrections", name)


@pytest.mark.parametrize("name", cases.FOLDERS)
def test_a_folder_is_resumed(workspace, name):
    folder = workspace / name
    before, rows, lost = contents(folder), manifest(folder), pixels(folder / "1.png")
    (folder / "1.png").unlink()
    outcome = run(*cases.FOLDERS[name], "--workers", 1)
    assert outcome.status == 0, outcome.err
    assert contents(folder)["0.png"] == before["0.png"]
    assert_same_picture(folder / "1.png", lost)
    for image, row in rows.items():
        del row["checksum"], row["version"]
        for column, cell in row.items():
            found = manifest(folder)[image][column]
            assert found == cell or float(found) == pytest.approx(float(cell), 1e-2, 1e-3), column


def test_a_default_folder_is_refused_or_finished_as_it_began(workspace):
    folder = workspace / "default"
    lost, began = pixels(folder / "1.png"), manifest(folder)["0.png"]["settings"]
    (folder / "1.png").unlink()
    before = contents(folder)
    for arguments in ([], ["--adaptation", "diagonal"], ["--dry-run"]):
        outcome = run(*cases.DEFAULT_FOLDER, *arguments)
        assert (outcome.status, "Add --estimator learned" in outcome.err) == (2, True)
        assert contents(folder) == before
    assert run(*cases.DEFAULT_FOLDER, "--estimator", "learned", "--workers", 1).status == 0
    assert contents(folder)["0.png"] == before["0.png"]
    assert_same_picture(folder / "1.png", lost)
    assert run(*cases.DEFAULT_FOLDER, "--overwrite", "--workers", 1).status == 0
    assert not {row["settings"] for row in manifest(folder).values()} & {began}


def test_fitted_weights_keep_their_estimator_and_form_on_the_command_line(workspace):
    assert run("balance", "photos/0.png", "a.png", "--weights", "learned.safetensors").status == 0
    layer = torchcc.WhiteBalance(cases.fitted(workspace, "learned"), adaptation="diagonal")
    expected = layer(torchcc.io.read_image("photos/0.png").pixels)
    assert_same_picture("a.png", expected.permute(1, 2, 0).numpy())
    found = run("estimate", "photos", "--weights", "learned.safetensors", "--json").out
    assert json.loads(found)["estimator"] == "learned"


@pytest.mark.parametrize("name", cases.JSON)
def test_json_keeps_its_fields(workspace, name):
    old = json.loads((workspace / f"{name}.json").read_text())
    new = run(*cases.JSON[name], "--json").out.replace(f"{workspace.as_posix()}/", "")
    assert_holds(json.loads(new), old)


def test_a_detector_checkpoint_and_its_scores(workspace, results):
    before = contents(workspace / "detector")
    with cases.detector_experiment(workspace / "data", workspace / "detector") as experiment:
        assert experiment.runs("illuminant", "learnable", "valid") == results["detector"]["scores"]
        outputs = cases.detector_result(experiment, results["image"])
    assert_close(outputs, results["detector"]["outputs"], rtol=1e-3, atol=1e-4)
    assert contents(workspace / "detector") == before
