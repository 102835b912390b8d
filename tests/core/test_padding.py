import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import pad
from torch.testing import assert_close
from torchvision.transforms.v2.functional import normalize, rotate

import torchcc
from tests.contract.table import images
from tests.contract.test_contract import for_rows, is_layer
from torchcc.core.padding import as_color, find_picture

GRAY = as_color(114)


def speckled(height=20, width=28):
    """Pictures with the fill's value in every corner, along a line, in a patch and at random."""
    pictures = (255 * images(height, width)).to(torch.uint8)
    pictures.masked_fill_(torch.rand(3, 1, height, width) < 0.1, 114)
    pictures[..., :: height - 1, :: width - 1] = 114
    pictures[..., 5] = 114
    pictures[..., 4:14, 10:20] = 114
    return pictures


@given(st.tuples(*[st.integers(0, 12)] * 4))
def test_a_letterbox_is_found_exactly(sides):
    torch.manual_seed(sum(sides))
    expected = pad(torch.zeros(3, 1, 20, 28), sides, value=1) > 0
    assert torch.equal(~find_picture(pad(speckled(), sides, value=114), GRAY), expected)


def mosaic():
    """Four pictures that meet at one point, and where the fill is."""
    canvas = torch.full((3, 96, 96), 114, dtype=torch.uint8)
    fill = torch.ones(1, 96, 96, dtype=torch.bool)
    boxes = [(20, 10, 50, 44), (0, 44, 50, 70), (50, 25, 80, 44), (50, 44, 71, 96)]
    for top, left, bottom, right in boxes:
        canvas[:, top:bottom, left:right] = (255 * images(bottom - top, right - left)[0]).byte()
        canvas[:, top + 5 : top + 9, left + 5 : left + 9] = 114
        fill[:, top:bottom, left:right] = False
    return canvas, fill


def test_a_mosaic_is_found():
    canvas, fill = mosaic()
    assert torch.equal(~find_picture(canvas, GRAY), fill)
    turned, fill = rotate(canvas, 20, fill=114), rotate(fill.byte(), 20, fill=1) > 0
    found = ~find_picture(turned, GRAY)
    assert not (found & ~fill).any()
    assert found[fill].float().mean() > 0.99  # all but the tips of its corners


def test_fill_between_the_pictures_of_a_mosaic_does_not_vote():
    canvas, fill = mosaic()
    layer = torchcc.WhiteBalance("gray-world", padding=114)
    plain = torchcc.WhiteBalance("gray-world")
    assert_close(layer.estimate(canvas), plain.estimate(canvas, mask=~fill))
    assert not torch.allclose(layer.estimate(canvas), plain.estimate(canvas), atol=1e-3)
    mask = torch.rand(96, 96)
    assert_close(layer.estimate(canvas, mask=mask), plain.estimate(canvas, mask=mask * ~fill))
    assert_close(torchcc.get_estimator("gray-world", padding=114)(canvas), layer.estimate(canvas))


@pytest.mark.parametrize("padding", [114, 114.0, 114 / 255, (114, 114, 114), 114 * 257])
def test_a_value_means_the_same_in_every_dtype(padding):
    canvas, fill = mosaic()
    canvas[:, :, :10], fill[:, :, :10] = 115, False
    floats = canvas / 255
    for image in (canvas, (257 * canvas.int()).to(torch.uint16), floats.half(), floats.bfloat16()):
        assert torch.equal(~find_picture(image, as_color(padding)), fill)


def test_a_colour():
    color = torch.tensor([124, 116, 104], dtype=torch.uint8)
    picture = speckled()[0]
    padded = torch.cat([picture, color.view(3, 1, 1).expand(3, 5, 28)], 1)
    for padding in (color, (0.485, 0.456, 0.406)):
        result = torchcc.RandomIlluminant(3000, tint=0, padding=padding)(padded)
        assert torch.equal(result[:, 20:], padded[:, 20:])
        assert torch.equal(result[:, :20], torchcc.RandomIlluminant(3000, tint=0)(picture))


@for_rows("image", where=lambda row: is_layer(row) and row.covers is not torchcc.Adapter)
def test_every_layer_keeps_its_fill(row):
    _, *rest = row.arguments()
    pictures, sides = speckled() / 255, (0, 3, 0, 9)  # boxes stay where they are
    layer, padded = row.make(), pad(pictures, sides, value=114 / 255)
    expected = pad(row.call(layer, pictures, *rest)[0], sides, value=114 / 255)
    layer.padding = GRAY
    (result,) = row.call(layer, padded, *rest)
    if row.covers in (torchcc.RandomMixedLight, torchcc.RandomLight):  # maps span the padding too
        expected[..., :20, :28] = row.call(row.make(), padded, *rest)[0][..., :20, :28]
    if row.covers is torchcc.RestoreLight:  # whose smoothing reads three pixels into the fill
        assert_close(result, expected, rtol=0, atol=1 / 255)
        expected[..., 17:20, :], expected[..., 25:28] = result[..., 17:20, :], result[..., 25:28]
    assert_close(result, expected, rtol=0, atol=1e-4)
    assert torch.equal(result[..., 20:, :], padded[..., 20:, :])


def test_every_layer_takes_the_option():
    layers = [getattr(torchcc, name) for name in torchcc.__all__]
    needs = {torchcc.MultiColorBalance: [torch.eye(3)], torchcc.ColorCorrection: [torch.eye(3)]}
    others = (torchcc.Adapter, torchcc.Demosaic, torchcc.WienerReflectance)
    for layer in layers:
        if isinstance(layer, type) and issubclass(layer, nn.Module) and layer not in others:
            made = layer(*needs.get(layer, ()), padding=114)
            assert pickle.loads(pickle.dumps(made)).padding == GRAY


def test_statistics_leave_out_the_fill():
    pictures = speckled()
    padded = pad(pictures, (2, 3, 9, 9), value=114)
    assert_close(
        torchcc.ColorStatistics(padding=114).update(padded).measures()[:5],
        torchcc.ColorStatistics().update(pictures).measures()[:5],
    )
    assert_close(
        torchcc.ColorStatistics(padded, padding=114).mean, torchcc.ColorStatistics(pictures).mean
    )
    params = torchcc.RandomColorTransfer().draw(pictures)
    result = torchcc.RandomColorTransfer(padding=114)(padded, params=params)
    expected = torchcc.RandomColorTransfer()(pictures, params=params)
    assert_close(result, pad(expected, (2, 3, 9, 9), value=114), rtol=0, atol=1)


def test_video():
    canvas, fill = mosaic()
    clip, balance = canvas.expand(2, -1, -1, -1), torchcc.WhiteBalance("gray-world")
    expected, state = torchcc.VideoWhiteBalance(balance)(clip, mask=~fill)
    for layer in (
        torchcc.VideoWhiteBalance(balance, padding=114),
        torchcc.VideoWhiteBalance(torchcc.WhiteBalance("gray-world", padding=114)),
    ):
        assert_close(layer(clip), (torch.where(fill, clip, expected), state))


def test_an_estimator_that_takes_no_mask_sees_black():
    class Sum(nn.Module):
        def forward(self, image):
            return image.sum((-2, -1))

    pictures = images()
    light = torchcc.WhiteBalance(Sum(), padding=0.5).estimate(pad(pictures, (9, 9), value=0.5))
    assert_close(light, torchcc.WhiteBalance(Sum()).estimate(pictures))


@pytest.mark.parametrize("padded_first", [False, True])
def test_a_normalised_batch_through_attach(padded_first):
    mean, std, pictures = [0.485, 0.456, 0.406], [0.229, 0.224, 0.225], images()
    pictures[..., 9, 9] = torch.tensor(mean)
    reference = images()[0]

    def store(x):
        if padded_first:
            return normalize(pad(x, (0, 9, 0, 4)), mean, std)
        return pad(normalize(x, mean, std), (0, 9, 0, 4))

    adapter = torchcc.Adapter(torchcc.ColorTransfer(reference, padding=0), mean=mean, std=std)
    result = torchcc.attach(nn.Identity(), adapter)(store(pictures))
    assert_close(result, store(torchcc.ColorTransfer(reference)(pictures)), rtol=0, atol=1e-4)
    assert torch.equal(result[..., 28:], store(pictures)[..., 28:])


def test_it_compiles():
    layer, (canvas, _) = torchcc.WhiteBalance("gray-world", padding=114), mosaic()
    adapter = torchcc.Adapter(layer, order="bgr", white=255)
    compiled = torch.compile(adapter, fullgraph=True, backend="eager")
    assert_close(compiled(canvas.float()), adapter(canvas.float()), rtol=0, atol=0.01)


@pytest.mark.parametrize("padding", ["gray", True, (1, 2), -1, float("nan")])
def test_other_values_are_refused(padding):
    with pytest.raises((TypeError, ValueError), match="padding must be"):
        torchcc.WhiteBalance(padding=padding)


@pytest.mark.parametrize(("width", "is_fill"), [(7, False), (8, True)])
def test_fill_that_is_no_bar_must_be_eight_pixels_wide(width, is_fill):
    image = torch.full((3, 30, 30), 50, dtype=torch.uint8)
    image[:, :5, 10 : 10 + width] = 114
    assert (~find_picture(image, GRAY)).sum() == 5 * width * is_fill
