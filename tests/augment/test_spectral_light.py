import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from tests.spectral.scenes import camera, mixtures, photograph
from torchcc import RandomSpectralLight, Spectra


@pytest.mark.parametrize("light", ["A", "FL11", "LED-RGB1"])
def test_a_scene_comes_close_to_its_photograph_under_the_light(light):
    surfaces = mixtures()
    day, truth = (photograph(surfaces, name, space="xyz") for name in ("D65", light))
    layer = RandomSpectralLight(light, space="xyz")
    source, target = (F.render(torch.ones(31), name, space="xyz") for name in ("D65", light))
    bradford = F.apply_matrix(day, F.adaptation_matrix(source, target), space="xyz")
    assert (layer(day) - truth).abs().mean() < 0.9 * (bradford - truth).abs().mean()
    assert_close(layer(0.3 * source.view(3, 1, 1)).flatten(), 0.3 * target, atol=1e-4, rtol=0)
    assert not layer(0 * day).any()


def test_the_source_light_changes_nothing():
    image = torch.randint(256, (2, 3, 16, 16), dtype=torch.uint8)
    assert torch.equal(RandomSpectralLight("D65")(image), image)
    assert torch.equal(RandomSpectralLight("A", source="A")(image), image)


def test_draws_differ_and_replay():
    layer, image = RandomSpectralLight(), torch.rand(3, 4, 5).expand(8, 3, 4, 5)
    params = layer.draw(image)
    changed = layer(image, params=params)
    assert len(changed.flatten(1).unique(dim=0)) == 8
    assert torch.equal(layer(image, params=params), changed)


def test_entries_are_equally_likely():
    lamp = Spectra(torch.rand(1, 41) + 0.1, range(380, 781, 10), ["lamp"])
    layer = RandomSpectralLight(["fluorescent", "led", "daylight", lamp])
    params = layer.draw(torch.zeros(4000, 3, 1, 1))
    names = [layer.light_names[i] for i in params["light"].tolist()]
    assert set(names) == set(layer.light_names)
    for prefix in ("FL", "LED", "daylight", "lamp"):
        assert sum(name.startswith(prefix) for name in names) == pytest.approx(1000, abs=100)
    assert not params["blend"].any()


def test_another_camera():
    ours, others, surfaces = camera(), [camera(620.0, 530.0, 450.0), 2 * camera()], mixtures()
    layer = RandomSpectralLight("FL2", sensitivities=ours, cameras=others)
    image = photograph(surfaces, "D65", ours).expand(16, -1, -1, -1)
    params = layer.draw(image)
    assert set(params["camera"].tolist()) == {0, 1}
    for got, index in zip(layer(image, params=params), params["camera"], strict=True):
        truth = photograph(surfaces, "FL2", others[index])
        assert (got / got.mean() - truth / truth.mean()).abs().mean() < 0.025


def test_outside_a_camera_space_another_camera_is_balanced():
    gray = torch.full((3, 1, 1), 128, dtype=torch.uint8)
    unequal = camera() * torch.tensor([[0.5], [1.0], [0.7]])
    assert torch.equal(RandomSpectralLight("D65", cameras=unequal)(gray), gray)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lights": "neon"}, "'FL11'"),
        ({"lights": []}, "at least one"),
        ({"lights": torch.zeros(31)}, "not black"),
        ({"lights": Spectra([1, 1], [450, 650])}, "must cover"),
        ({"cameras": torch.rand(4, 31)}, r"3, L\)"),
        ({"space": "camera"}, "sensitivities"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        RandomSpectralLight(**options)
