import numpy as np
import pytest

from tests.cli.commands import contents, manifest, photo, torchcc
from tests.io.dng import write_dng
from torchcc.dataset.pooling import shared, smoothed

WARM, COOL = np.array([0.7, 0.6, 0.4]), np.array([0.45, 0.6, 0.66])


def lights(folder):
    rows = manifest(folder)
    return {name: np.array([float(row[c]) for c in "rgb"]) for name, row in rows.items()}


def test_smoothing_removes_noise_and_keeps_a_change_of_light():
    truth = np.repeat([WARM, COOL], 60, axis=0)
    noisy = truth + np.random.default_rng(0).normal(0, 0.012, truth.shape)
    result = smoothed(np.c_[noisy, np.full(120, 0.5)])[:, :3]
    assert np.abs(result - truth).max() < 0.012
    assert np.abs(np.diff(result[:60], axis=0)).mean() < 0.001


def test_a_light_without_confidence_hardly_counts():
    measured = np.array([[*WARM, 0.9], [*COOL, 0.0]])
    assert np.abs(shared(measured)[:, :3] - WARM).max() < 0.001


@pytest.mark.parametrize("option", ["--shared-light", "--smoothed-light"])
def test_the_frames_of_a_folder_do_not_flicker(tmp_path, monkeypatch, option):
    monkeypatch.chdir(tmp_path)
    for number in range(1, 21):
        jitter = 1 + 0.02 * (-1) ** number * np.array([1, 0, -1])
        photo(tmp_path / f"in/a/{number}.png", number, jitter * (WARM if number < 10 else COOL))
    photo(tmp_path / "in/b/1.png", cast=(0.6, 1.0, 0.6))
    command = "--estimator", "gray-world", option
    torchcc("balance", "in", "each", *command[:2])
    assert torchcc("balance", "in", "out", *command).status == 0
    own, pooled = lights(tmp_path / "each"), lights(tmp_path / "out")
    np.testing.assert_allclose(pooled["b/1.png"], own["b/1.png"], atol=1e-5)
    before, after = (
        np.linalg.norm(np.diff([x[f"a/{n}.png"] for n in range(1, 21)], axis=0), axis=1)
        for x in (own, pooled)
    )
    if option == "--shared-light":
        assert not after.any()
    else:  # the light changes between 9 and 10, which are no neighbours in the alphabet
        assert after[8] > 0.8 * before[8]
        assert np.delete(after, 8).mean() < 0.15 * np.delete(before, 8).mean()
    assert "21 already done" in torchcc("balance", "in", "out", *command).out
    assert "other options" in torchcc("balance", "in", "out", *command[:2]).err
    for rank in (0, 1):
        monkeypatch.setenv("WORLD_SIZE", "2")
        monkeypatch.setenv("RANK", str(rank))
        torchcc("balance", "in", "ranks", *command)
    assert contents(tmp_path / "ranks") == contents(tmp_path / "out")


def test_raw_files_do_not_share_a_light_with_jpegs(tmp_path):
    photo(tmp_path / "in/a.jpg")
    write_dng(tmp_path / "in/b.dng", np.random.default_rng(0).random((48, 64, 3)) * (0.3, 0.6, 0.4))
    torchcc("balance", tmp_path / "in", tmp_path / "each")
    torchcc("balance", tmp_path / "in", tmp_path / "out", "--shared-light")
    np.testing.assert_allclose(
        *([*lights(tmp_path / x).values()] for x in ("each", "out")), atol=1e-5
    )
