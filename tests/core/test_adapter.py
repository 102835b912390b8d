import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms.v2.functional import normalize, to_pil_image

import torchcc
from tests.contract.table import images
from torchcc import Adapter, WhiteBalance

LAYER = WhiteBalance("gray-world")
MEAN, STD = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225]
CODES = {"mean": [255 * x for x in MEAN], "std": [255 * x for x in STD]}

CONVENTIONS = {
    "bgr": ({"order": "bgr"}, lambda x: x.flip(-3)),
    "0..255": ({"white": 255}, lambda x: 255 * x),
    "imagenet": ({"mean": MEAN, "std": STD}, lambda x: normalize(x, MEAN, STD)),
    "halves": ({"mean": 0.5, "std": 0.5}, lambda x: 2 * x - 1),
    "in codes": ({"white": 255, **CODES}, lambda x: normalize(x, MEAN, STD)),
    "in shares": ({"white": 255, "mean": MEAN, "std": STD}, lambda x: normalize(x, MEAN, STD)),
    "caffe": (
        {"order": "bgr", "white": 255, "mean": [103, 116, 123]},
        lambda x: normalize(255 * x.flip(-3), [103, 116, 123], [1, 1, 1]),
    ),
}


def bgr(images):
    return torch.stack(images.unbind(1)[2::-1], 1)


def codes():
    return (255 * images()).to(torch.uint8)


def as_array(image):
    return np.ascontiguousarray(image.movedim(-3, -1).numpy())


@pytest.mark.parametrize("name", CONVENTIONS)
def test_the_layer_sees_the_picture(name):
    (options, store), pictures = CONVENTIONS[name], images()
    adapter = pickle.loads(pickle.dumps(Adapter(LAYER, **options)))
    stored, expected = store(pictures), store(LAYER(pictures))
    assert_close(adapter(stored), expected, rtol=1e-4, atol=1e-4)
    assert_close(adapter(as_array(stored)), as_array(expected), rtol=1e-4, atol=1e-4)
    assert_close(torchcc.attach(nn.Identity(), adapter)(stored), adapter(stored))
    assert torch.equal(Adapter(torchcc.RandomIlluminant(p=0), **options)(stored), stored)


def test_twelve_bits():
    stored = (4095 * images()).round()
    result = Adapter(LAYER, white=4095)(stored.to(torch.uint16))
    assert result.dtype == torch.uint16
    assert_close(result.float(), 4095 * LAYER(stored / 4095), rtol=0, atol=0.51)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16])
def test_further_channels_pass(dtype):
    scale = {torch.uint8: 255, torch.uint16: 65535}.get(dtype, 1)
    whole = (scale * torch.cat([images(), torch.rand(3, 2, 20, 28)], 1)).to(dtype)
    result = Adapter(LAYER, order="bgr")(whole)
    assert torch.equal(result[:, 3:], whole[:, 3:])
    assert torch.equal(bgr(result), LAYER(bgr(whole)))
    assert (Adapter(LAYER, order="bgr")(as_array(whole)) == as_array(result)).all()


def test_arrays_as_opencv_leaves_them():
    picture = codes()[0]
    reversed_view = as_array(picture)[..., ::-1]
    frozen = reversed_view.copy()
    frozen.flags.writeable = False
    for array in (reversed_view, frozen):
        result = Adapter(LAYER, order="bgr")(array)
        assert result.flags.c_contiguous
        assert (result[..., ::-1] == as_array(LAYER(picture))).all()


def test_samples_keep_their_labels():
    adapter, (first, second, _) = Adapter(LAYER, order="bgr"), codes()
    labels = np.zeros((20, 28, 3), np.uint8)
    result = adapter({"mask": labels, "image": as_array(first)})
    assert result["mask"] is labels
    assert (result["image"] == as_array(adapter(first))).all()
    target = {"masks": second}
    image, kept = adapter(tv_tensors.Image(first), target)
    assert type(image) is tv_tensors.Image
    assert torch.equal(image, adapter(first))
    assert kept is target
    assert_close(adapter([first, second[:, :9]]), [adapter(first), adapter(second[:, :9])])
    assert adapter(to_pil_image(first)) == LAYER(to_pil_image(first))


def test_any_layer_runs():
    pictures, mask = images(), torch.rand(3, 20, 28)
    stored = pictures.flip(1)
    assert_close(Adapter(LAYER, order="bgr")(stored, mask=mask).flip(1), LAYER(pictures, mask=mask))
    for layer in (LAYER.estimator, torchcc.WienerReflectance()):
        assert_close(Adapter(layer, order="bgr")(stored), layer(pictures))
        assert_close(Adapter(layer, order="bgr")(stored[0]), layer(pictures[0]))
    video = torchcc.VideoWhiteBalance(LAYER)
    adapter = Adapter(video, order="bgr")
    frame, state = adapter(as_array(stored[1]), adapter(as_array(stored[0]))[1])
    assert_close(frame, as_array(video(pictures[:2])[0][1].flip(0)))
    assert_close(state, video(pictures[:2])[1])


def test_a_layer_that_starts_as_the_identity_can_learn():
    layer = torchcc.LearnableWhiteBalance(strength=0.0, space="linear")
    Adapter(layer, white=255)(255 * images()).sum().backward()
    assert_close(layer.residual.grad[0], layer.residual.grad[1])
    assert layer.residual.grad.min() > 255


@pytest.mark.parametrize(
    ("options", "image", "message"),
    [
        ({"order": "hsv"}, None, "'rgb', 'bgr'"),
        (CODES, None, "white=255"),
        ({"std": 0}, None, "above 0"),
        ({"mean": [0.5, 0.5]}, None, "each channel"),
        ({"mean": 0.5}, torch.ones(3, 8, 8, dtype=torch.uint8), "are floats"),
        ({}, np.ones((3, 8, 8), np.uint8), "from_numpy"),
        ({}, np.ones((8, 8), np.uint8), "one channel, or three"),
        ({}, torch.ones(8, 8, 4), "movedim"),
    ],
)
def test_mistakes_are_named(options, image, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Adapter(LAYER, **options)(image)


class Doubling(nn.Module):
    def forward(self, image):
        return image * torch.tensor([2.0, 1.0, 1.0]).view(3, 1, 1)


def test_a_change_to_one_channel_comes_back_and_integers_do_not_wrap():
    image = torch.tensor([40, 200], dtype=torch.uint8).expand(3, 1, 2)
    assert Adapter(Doubling(), white=200)(image)[:, 0].tolist() == [[80, 255], [40, 200], [40, 200]]
