"""The estimator for finished photographs, and ``auto``."""

import csv
import statistics
from collections import defaultdict

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage import data
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from torchcc import get_estimator
from torchcc.estimators.learned.weight_files import FOLDER
from torchcc.metrics import angular_error

WHITE = torch.ones(3)
PHOTO = torch.from_numpy(data.astronaut()[::4, ::4].copy()).permute(2, 0, 1) / 255


def cast(image, kelvin, tint=0.0):
    """The image under a light, and the colour that a middle gray then has."""
    camera = torchcc.RandomWhiteBalance(
        kelvin, tint=tint, exposure=0, sensor=1, shoulder=0.7, lamp=0
    )
    return camera(image), F.convert(camera(torch.full((3, 1, 1), 0.48)), "srgb", "linear").flatten()


def test_the_weights_are_small():
    assert (FOLDER / "photo.safetensors").stat().st_size < 1_000_000


@pytest.mark.parametrize(("kelvin", "tint"), [(2800, 0), (4200, 0), (15000, 0), (5500, 0.02)])
def test_it_finds_a_cast(kelvin, tint):
    image, light = cast(PHOTO, kelvin, tint)
    assert angular_error(F.photo(image), light) < min(5.0, 0.5 * angular_error(WHITE, light))


@pytest.mark.parametrize("space", ["srgb", "display-p3"])
def test_black_and_white_and_vivid_walls_stay_as_they_are(space):
    layer = torchcc.WhiteBalance(space=space)
    gray = (PHOTO[1:2] * 255).to(torch.uint8).expand(3, -1, -1)
    assert torch.equal(layer(gray), gray)
    walls = torch.tensor([[0.8, 0.08, 0.08], [0.1, 0.6, 0.15], [0.6, 0.1, 0.6]])[..., None, None]
    assert angular_error(layer.estimate(walls.expand(3, 3, 40, 40)), WHITE).max() < 1


@given(st.integers(0, 1000), st.floats(2500, 20000), st.booleans())
def test_the_kernel_matches_the_definition(seed, kelvin, masked):
    torch.manual_seed(seed)
    top, left = torch.randint(80, (2,)).tolist()
    image = cast(PHOTO[:, top:, left:], kelvin)[0]
    mask = torch.rand(image.shape[1:]).square() if masked else None
    estimator = get_estimator("photo")
    exact = tuple(x.float() for x in estimator.estimate(image.double(), mask))
    assert_close(tuple(estimator.estimate(image, mask)), exact, rtol=0, atol=2e-4)


def test_the_same_photograph_in_another_space_has_the_same_light():
    image = cast(PHOTO * 0.8, 3500)[0]
    light = F.photo(image)
    assert_close(
        F.photo(F.convert(image, "srgb", "linear"), space="linear"), light, atol=0.01, rtol=0
    )
    wide = F.photo(F.convert(image, "srgb", "display-p3"), space="display-p3").view(3, 1, 1)
    back = F.convert(F.convert(wide, "linear", "srgb"), "display-p3", "linear").flatten()
    assert angular_error(back, light) < 0.5


def test_a_mask_that_grows_with_brightness_moves_it_little():
    images = torch.stack([cast(PHOTO, kelvin)[0] for kelvin in (3000, 4500, 6504, 12000)])
    assert angular_error(F.photo(images, mask=images.mean(1)), F.photo(images)).mean() < 2


def test_sensor_values_are_refused():
    with pytest.raises(ValueError, match="finished photographs"):
        get_estimator("photo", space="camera")


def test_auto_chooses_by_space_prior_and_weights(tmp_path):
    image = cast(PHOTO, 3500)[0]
    for options in ({}, {"prior": "balanced"}, {"space": "display-p3"}):
        expected = F.photo(image, space=options.get("space", "srgb"))
        assert_close(get_estimator("auto", **options)(image), expected)
    for options in ({"space": "linear"}, {"space": "camera"}, {"prior": "none"}):
        assert_close(get_estimator("auto", **options)(image), F.learned(image, **options))
    for name in ("photo", "learned"):
        estimator = get_estimator(name)
        estimator.save(tmp_path / name)
        for weights in (tmp_path / name, estimator.weights):
            assert_close(get_estimator("auto", weights=weights)(image), estimator(image))


def test_a_default_layer_loads_the_fitted_state_of_either_network():
    image = cast(PHOTO, 3500)[0]
    for name in ("learned", "photo"):
        weights = 1.02 * get_estimator(name).weights
        weights[-1] /= 1.02  # for learned, the kind of image
        fitted, default = (
            torchcc.WhiteBalance(get_estimator(name, weights=weights)),
            torchcc.WhiteBalance(),
        )
        assert not torch.equal(default(image), fitted(image))
        default.load_state_dict(fitted.state_dict())
        assert torch.equal(default(image), fitted(image))


def test_fitting_teaches_it_a_cast_that_it_does_not_know(tmp_path):
    # In these close-ups every surface is pink, and the light is a mild green.
    pink = torch.tensor([0.7, 0.45, 0.5]).view(3, 1, 1)
    images, light = cast(pink * (0.6 + 0.4 * torch.rand(10, 1, 24, 24)), 6504, 0.012)
    fit = torchcc.fit_estimator(images, light.expand(10, 3), method="photo", steps=30)
    assert fit.after.mean < 0.5 * fit.before.mean
    fit.estimator.save(tmp_path / "pink.safetensors")
    assert_close(F.photo(images, weights=tmp_path / "pink.safetensors"), fit.estimator(images))


def test_on_cameras_own_jpegs_it_is_close_and_knows_how_close(shared):
    with (shared / "camera_jpegs/illuminants.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    images = [torchcc.io.read_image(shared / "camera_jpegs" / row["image"]).pixels for row in rows]
    lights, confidence = get_estimator("auto").estimate(images)
    errors = angular_error(lights, [[float(row[c]) for c in "rgb"] for row in rows])
    by_camera = defaultdict(list)
    for row, error in zip(rows, errors.tolist(), strict=True):
        by_camera[row["camera"]].append(error)
    assert statistics.fmean(map(statistics.fmean, by_camera.values())) < 2.7
    assert abs(confidence.mean() - (errors < 3).float().mean()) < 0.15
