import pytest
import torch
from torch.nn.functional import interpolate

import torchcc.functional as F
from tests.cli.commands import torchcc
from torchcc import ColorSpace, fit_estimator, get_estimator
from torchcc.io import write_image
from torchcc.metrics import angular_error

MATRIX = ColorSpace.from_camera([[0.7, -0.1, -0.1], [-0.4, 1.2, 0.25], [-0.05, 0.15, 0.6]])


def studio(count):
    """Green things under nearly one light: easy once seen, and misleading until then."""
    lights = torch.tensor([0.6, 1.0, 0.7]) * (1 + 0.02 * torch.randn(count, 3))
    surfaces = interpolate(0.5 + 0.5 * torch.rand(count, 3, 4, 4), (24, 24))
    surfaces = surfaces * torch.tensor([0.5, 0.9, 0.4]).view(3, 1, 1)
    return surfaces * lights[..., None, None] * (0.7 + 0.2 * torch.rand(count, 1, 24, 24)), lights


@pytest.mark.parametrize(
    ("method", "space"),
    [
        ("learned", MATRIX),
        ("learned", "srgb"),
        ("histogram-net", "camera"),
        ("histogram-svr", "xyz"),
    ],
)
def test_fitting_learns_a_new_world(method, space, tmp_path):
    (images, lights), (unseen, truth) = studio(12), studio(8)
    if space == "srgb":
        images, unseen = (
            F.convert(x, space="linear", output_space=space) for x in (images, unseen)
        )
    fit = fit_estimator(images, lights, space=space, method=method, steps=30, holdout=0)
    fit.estimator.save(tmp_path / "weights")
    loaded = get_estimator(method, space=space, weights=tmp_path / "weights")
    assert torch.equal(loaded(unseen), fit.estimator(unseen))
    before = angular_error(get_estimator(method, space=space)(unseen), truth).mean()
    assert angular_error(loaded(unseen), truth).mean() < 0.6 * before


def test_held_out_figures_are_real():
    images, lights = studio(20)
    held = [4, 9, 14, 19]
    rest = [index for index in range(20) if index not in held]
    fit = fit_estimator(images, lights, space="camera", steps=3)
    alone = fit_estimator(images[rest], lights[rest], space="camera", steps=3, holdout=0)
    assert (fit.held_out, alone.before) == (4, None)
    shipped = get_estimator("learned", space="camera")
    for summary, estimator in ((fit.before, shipped), (fit.after, alone.estimator)):
        error = angular_error(estimator(images[held]), lights[held]).mean()
        assert summary.mean == pytest.approx(float(error), abs=0.01)


def test_a_seed_repeats_and_leaves_the_callers_alone():
    images, lights = studio(6)
    state = torch.get_rng_state()

    def weights(seed):
        fit = fit_estimator(list(images), lights, space="camera", steps=2, holdout=0, seed=seed)
        return fit.estimator.weights

    with torch.inference_mode():
        first = weights(0)
    assert torch.equal(first, weights(0))
    assert not torch.equal(first, weights(1))
    assert torch.equal(state, torch.get_rng_state())


def test_weights_fitted_without_a_matrix_ignore_one():
    images, lights = studio(6)
    fitted = fit_estimator(images, lights, space="camera", steps=1, holdout=0).estimator
    assert torch.equal(
        get_estimator("learned", space=MATRIX, weights=fitted.weights)(images), fitted(images)
    )
    with pytest.raises(ValueError, match="one camera's own values"):
        get_estimator("learned", space="linear", weights=fitted.weights)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:3], y[:3]), "at least 5"),
        (lambda x, y: (x, y[:5]), r"shape \(6, 3\)"),
        (lambda x, y: (x, -y), "not negative"),
        (lambda x, y: (x, None), "expected illuminants"),
        (lambda x, y: (x * (torch.arange(6) != 2).view(6, 1, 1, 1), y), "image 2 has only black"),
    ],
)
def test_bad_examples_are_explained(change, message):
    with pytest.raises(ValueError, match=message):
        fit_estimator(*change(*studio(6)), space="camera", steps=1)


@pytest.fixture
def table(tmp_path):
    images, lights = studio(10)
    rows = ["image,r,g,b"]
    for index, (image, light) in enumerate(zip(images, lights.tolist(), strict=True)):
        write_image(tmp_path / f"{index}.png", image, space="camera")
        rows.append(",".join([f"{index}.png", *map(str, light)]))
    (tmp_path / "table.csv").write_text("\n".join(rows))
    return tmp_path / "table.csv"


def test_the_command_writes_weights_that_commands_load(table, tmp_path):
    output = tmp_path / "camera.safetensors"
    result = torchcc("fit", table, output, "--steps", 15)
    assert result.status == 0, result.err
    means = {line.split()[0]: line.split()[1] for line in result.out.splitlines()}
    assert "2 held-out images" in result.out
    assert float(means["after"]) < float(means["before"])
    for name, options in (("plain.png", ()), ("fitted.png", ("--weights", output))):
        done = torchcc(
            "balance", tmp_path / "0.png", tmp_path / name, "--space", "camera", *options
        )
        assert done.status == 0, done.err
    assert (tmp_path / "plain.png").read_bytes() != (tmp_path / "fitted.png").read_bytes()
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([header, *rows[:7]]))
    (tmp_path / "test.csv").write_text("\n".join([header, *rows[7:]]))
    options = "--weights", output, "--test", tmp_path / "test.csv", "--steps", 1, "--overwrite"
    assert "3 held-out images" in torchcc("fit", table, output, *options).out


def test_the_command_refuses_before_it_trains(table, tmp_path):
    (tmp_path / "taken").write_text("mine")
    for arguments, message in [
        ([tmp_path / "taken"], "--overwrite"),
        ([table, "--overwrite"], "one of the inputs"),
        ([tmp_path / "3.png", "--overwrite"], "one of the inputs"),
        ([tmp_path], "is a folder"),
        ([tmp_path / "no/such"], "make it first"),
        ([tmp_path / "new", "--estimator", "gray-world"], "'histogram-svr'"),
        ([tmp_path / "new", "--holdout", 20], "share of the images"),
        ([tmp_path / "new", "--test", table], "is in both"),
        ([tmp_path / "new", "--weights", tmp_path / "taken"], "safetensors"),
    ]:
        result = torchcc("fit", table, *arguments)
        assert (result.status, message in result.err) == (2, True), result.err
    assert (tmp_path / "taken").read_text() == "mine"
    assert not (tmp_path / "new").exists()


def test_weights_that_did_not_help_are_written_only_by_force(table, tmp_path):
    header, *rows = table.read_text().splitlines()
    wrong = [f"{row.partition(',')[0]},0.1,1,0.1" for row in rows[:7]]
    table.write_text("\n".join([header, *wrong]))
    (tmp_path / "test.csv").write_text("\n".join([header, *rows[7:]]))
    output = tmp_path / "camera.safetensors"
    command = "fit", table, output, "--steps", 15, "--test", tmp_path / "test.csv"
    result = torchcc(*command)
    assert (result.status, "did not help" in result.err, output.exists()) == (2, True, False)
    assert (torchcc(*command, "--force").status, output.exists()) == (0, True)
