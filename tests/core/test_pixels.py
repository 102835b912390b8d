import pytest
import torch
from torch.testing import assert_close
from torchvision import tv_tensors

import torchcc
import torchcc.functional as F
from torchcc.core import pixels

GAINS = torch.diag(torch.tensor([2.0, 1.0, 1.5]))


def test_the_matrix_acts_on_linear_light(colour):
    image, matrix = torch.rand(3, 5, 7).double(), torch.rand(3, 3).double()
    offset = torch.tensor([0.01, -0.2, 0.0]).double()
    linear = colour.cctf_decoding(image.movedim(0, -1).numpy()) @ matrix.numpy().T + offset.numpy()
    expected = torch.from_numpy(colour.cctf_encoding(linear.clip(0, 1))).movedim(-1, 0)
    assert_close(F.apply_matrix(image, matrix, offset), expected)


def test_only_encoded_outputs_are_clipped_by_default():
    image = torch.full((3, 1, 1), 0.9)
    assert F.apply_matrix(image, GAINS).max() == 1
    assert F.apply_matrix(image, GAINS, clip=False).max() > 1.2
    assert F.apply_matrix(image, GAINS, space="linear").max() == pytest.approx(1.8)
    assert F.apply_matrix(image, GAINS, space="linear", clip=True).max() == 1


@pytest.mark.parametrize("space", ["srgb", "camera"])
def test_a_blown_sky_can_be_kept_white(space):
    image = torch.tensor([1.0, 0.3]).expand(3, 1, 2)
    tinted = F.apply_matrix(image, GAINS / 1.5, space=space)
    kept = F.apply_matrix(image, GAINS / 1.5, space=space, keep_white=True)
    assert tinted[1, 0, 0] < 0.9
    assert_close(kept[..., 0], torch.ones(3, 1))
    assert_close(kept[..., 1], tinted[..., 1])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradient_at_the_ends_of_the_range(dtype):
    image = torch.tensor([-1e-3, 0.0, 1.0], dtype=dtype).repeat(3, 1, 1).requires_grad_()
    F.apply_matrix(image, torch.eye(3)).sum().backward()
    assert_close(image.grad, torch.tensor([0.0, 1.0, 1.0], dtype=dtype).expand(3, 1, 3))


def test_backward_saves_only_the_inputs():
    image, matrix = torch.rand(3, 8, 8, requires_grad=True), torch.rand(3, 3, requires_grad=True)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), lambda x: x):
        F.apply_matrix(image, matrix)
    assert saved == [image.numel(), 9]


def test_higher_derivatives_with_a_matrix_measured_from_the_image():
    def balance(image):
        return F.apply_matrix(image, torch.diag_embed(0.4 / image.mean((-2, -1))))

    image = (0.2 + 0.4 * torch.rand(3, 2, 3, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(balance, image, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(balance, image)


def test_function_transforms():
    images = torch.rand(4, 3, 5, 6, requires_grad=True)
    F.apply_matrix(images, GAINS).sum().backward()
    gradient = torch.func.vmap(torch.func.grad(lambda x: F.apply_matrix(x, GAINS).sum()))
    assert_close(gradient(images.detach()), images.grad)


def test_constants_made_in_inference_mode_still_train():
    with torch.inference_mode():
        F.convert(torch.rand(3, 2, 2), "display-p3", "xyz")
    image = torch.rand(3, 2, 2, requires_grad=True)
    F.convert(image, "display-p3", "xyz", clip=False).sum().backward()
    assert (image.grad > 0).all()


def test_bands_give_the_whole(monkeypatch):
    image = torch.rand(2, 3, 37, 10).double().contiguous(memory_format=torch.channels_last)
    whole = F.apply_matrix(image, GAINS)
    monkeypatch.setattr("torchcc.core.pixels.passes._BAND_PIXELS", 100)
    assert len(pixels.bands(image)) == 8
    banded = F.apply_matrix(image, GAINS)
    assert_close(banded, whole, check_stride=True)


def test_matrices_broadcast_over_images():
    clips, matrices = torch.rand(2, 4, 3, 3, 5), torch.rand(2, 1, 3, 3)
    assert_close(F.apply_matrix(clips, matrices)[1, 2], F.apply_matrix(clips[1, 2], matrices[1, 0]))
    assert F.apply_matrix(clips[0, 0], matrices[:, 0]).shape == (2, 3, 3, 5)
    with pytest.raises(ValueError, match="one for each"):
        F.apply_matrix(clips[0], matrices[:, 0])


def test_functions_keep_torchvision_types():
    assert type(F.apply_matrix(tv_tensors.Video(torch.rand(2, 3, 4, 4)), GAINS)) is tv_tensors.Video


def test_float16_saturates_and_never_overflows():
    image, gains = torch.full((3, 2, 2), 6e4, dtype=torch.float16), 2 * torch.eye(3)
    layer = torchcc.ColorCorrection(gains, space="linear")
    for result in (layer(image), F.apply_matrix(image, gains, space="linear")):
        assert result.unique().tolist() == [65504.0]
