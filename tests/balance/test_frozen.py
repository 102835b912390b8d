import numpy as np
import pytest
import torch
from skimage import data
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from torchcc.core import sampling

PHOTO = torch.from_numpy(data.astronaut()[::4, ::4].copy()).movedim(-1, 0)
WARM = F.apply_matrix(PHOTO, torch.diag(torch.tensor([1.0, 0.7, 0.35])))
METHODS = ["pca", "ica", "reinhard", "monge-kantorovich"]
LAYERS = [
    torchcc.WhiteBalance(),
    torchcc.WhiteBalance(strength=0.5, padding=114, output_space="display-p3"),
    torchcc.WhiteBalance("gray-world", adaptation="linear-model"),
    torchcc.WhiteBalance(temperature=3000, keep_white=True),
    torchcc.LearnableWhiteBalance(),
    *(torchcc.ColorTransfer(PHOTO, method=method, rho=0.8, padding=114) for method in METHODS),
]


@pytest.mark.parametrize("layer", LAYERS, ids=range(len(LAYERS)))
@torch.no_grad()
def test_one_image_gives_the_layers_own_pixels_and_so_do_its_tiles(layer, monkeypatch):
    boxed = torch.nn.functional.pad(WARM, (0, 0, 9, 9), value=114)
    for image in (boxed / 255, boxed[None], WARM):
        frozen, expected = layer.freeze(image), layer(image)
        assert torch.equal(frozen(image), expected)
    assert not torch.equal(expected, WARM)
    monkeypatch.setattr(sampling.grid, "_read_grid", None)
    tiles = frozen(list(WARM.split(48, -1)))
    assert_close(torch.cat(tiles, -1), expected, rtol=0, atol=1)


def test_lights_are_averaged_without_black_frames():
    lights = torch.tensor([[0.6, 0.4, 0.2], [0.1, 0.1, 0.1], [0.0, 0.0, 0.0]])
    frozen = torchcc.WhiteBalance("gray-world", space="linear").freeze(
        lights[..., None, None].expand(3, 3, 4, 4)
    )
    between = (lights[:2] / lights[:2].norm(dim=1, keepdim=True)).mean(0)
    gray = frozen(between.view(3, 1, 1))
    assert_close(gray, gray[1].expand(3, 1, 1))


def test_a_transfer_pools_the_pixels_of_all_frames():
    layer = torchcc.ColorTransfer(PHOTO, method="monge-kantorovich")
    assert_close(layer.freeze(list(WARM.split(50, -1)))(WARM), layer(WARM), rtol=0, atol=1)


def test_through_an_adapter_and_a_state_dict():
    layer = torchcc.Adapter(torchcc.WhiteBalance(), order="bgr", white=4095)
    frame = (WARM.flip(0).movedim(0, -1).numpy() * (4095 / 255)).astype(np.uint16)
    other = layer.freeze([frame[..., ::-1]] * 2)
    assert (other(frame) != layer(frame)).any()
    other.load_state_dict(layer.freeze(frame).state_dict())
    assert (other(frame) == layer(frame)).all()


def test_what_cannot_be_frozen_is_refused():
    for layer, images, said in [
        (torchcc.WhiteBalance(), [], "at least one image"),
        (torchcc.ColorTransfer(PHOTO), [], "at least one image"),
        (torchcc.WhiteBalance(strength=[0.5, 1.0]), WARM, "for each image"),
        (torchcc.ColorTransfer([PHOTO, WARM]), WARM, "for each image"),
    ]:
        with pytest.raises(ValueError, match=said):
            layer.freeze(images)
    with pytest.raises(TypeError, match="cannot be frozen"):
        torchcc.Adapter(torchcc.NormalizeLight()).freeze(WARM)


def test_the_traps_point_to_freeze():
    with pytest.raises(ValueError, match=r'"tone".*freeze'):
        torchcc.WhiteBalance().matrix(WARM)
    with pytest.raises(TypeError, match=r"VideoWhiteBalance.*freeze"):
        torchcc.attach(torch.nn.Identity(), torch.nn.Sequential(torchcc.VideoWhiteBalance()))
