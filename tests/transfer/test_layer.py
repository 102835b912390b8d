import itertools

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torchvision.transforms.v2.functional import to_pil_image

import torchcc.functional as F
from tests.transfer.scenes import assert_same_statistics, photograph, statistics
from torchcc import ColorStatistics, ColorTransfer
from torchcc.core.choices import METHODS
from torchcc.transfer.sheet import transfer_sheet

NAMES = ("astronaut", "coffee", "chelsea", "rocket")
PAIRS = [(photograph(a), photograph(b)) for a, b in itertools.permutations(NAMES, 2)]
IMAGE, REFERENCE = PAIRS[0]
THETAS = torch.tensor([-180.0, -60.0, 0.0, 25.0, 60.0])


def equation_19(image, reference, rho, theta):
    (mx, cx), (my, cy) = statistics(image), statistics(reference)
    (lx, ux), (ly, uy) = ([x[..., ::-1].copy() for x in np.linalg.eigh(c)] for c in (cx, cy))
    ux[:, 0] *= np.sign(ux[:, 0].sum())
    ux[:, 2] *= np.sign(np.linalg.det(ux))
    uy *= np.sign((ux * uy).sum(0))
    mz, lz, uz = ((1 - rho) * x + rho * y for x, y in ((mx, my), (lx, ly), (ux, uy)))
    c, s = np.cos(np.radians(theta)), np.sin(np.radians(theta))
    turn = np.array([[1, 0, 0], [0, c, -s], [0, s, c]])
    return affine(image, uz @ np.diag(lz**0.5) @ turn @ np.diag(lx**-0.5) @ ux.T, mx, mz)


def affine(image, matrix, start, end):
    pixels = image.flatten(1).double().numpy().T
    return torch.from_numpy((pixels - start) @ matrix.T + end).T.reshape(image.shape).float()


@pytest.mark.parametrize("method", ["pca", "ica", "monge-kantorovich"])
def test_rho_one_reaches_the_reference_at_every_theta(method):
    for image, reference in PAIRS:
        for result in F.color_transfer(image, reference, method=method, theta=THETAS, clip=False):
            assert_same_statistics(result, reference)


@pytest.mark.parametrize("method", METHODS)
def test_rho_zero_is_the_identity(method):
    codes = (IMAGE * 255).round().to(torch.uint8)
    for image in (codes, codes[:1].expand_as(codes), torch.full_like(codes, 90)):
        assert torch.equal(F.color_transfer(image, REFERENCE, method=method, rho=0.0), image)
    assert_close(F.color_transfer(IMAGE, REFERENCE, method=method, rho=0.0), IMAGE)


@given(st.sampled_from(PAIRS), st.floats(0, 1), st.floats(-180, 180))
def test_matches_equation_19(pair, rho, theta):
    expected = equation_19(*pair, rho, theta)
    for share in (rho, torch.tensor(rho)):
        result = F.color_transfer(*pair, rho=share, theta=theta, clip=False)
        assert_close(result, expected, atol=2e-4, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_moves_without_jumps_or_collapse(method):
    for image, reference in PAIRS[::2]:
        image = image[:, ::3, ::3]
        path = F.color_transfer(image, reference, method=method, rho=torch.linspace(0, 1, 41))
        steps = path.diff(dim=0).abs().mean((1, 2, 3))
        assert steps.max() < 3 * steps.mean()
        ends, middle = ([np.linalg.det(statistics(x)[1]) for x in xs] for xs in (path[::40], path))
        assert min(middle) > 0.2 * min(ends)


def test_monge_kantorovich_matches_its_closed_form():
    for image, reference in PAIRS:
        (mx, cx), (my, cy) = statistics(image), statistics(reference)
        root = scipy.linalg.sqrtm(cx)
        matrix = np.linalg.inv(root) @ scipy.linalg.sqrtm(root @ cy @ root) @ np.linalg.inv(root)
        result = F.color_transfer(image, reference, method="monge-kantorovich", clip=False)
        assert_close(result, affine(image, matrix, mx, my), atol=5e-4, rtol=0)


def test_reinhard_matches_the_paper():
    cones = np.array([[0.3811, 0.5783, 0.0402], [0.1967, 0.7244, 0.0782], [0.0241, 0.1288, 0.8444]])
    axes = np.diag([3**-0.5, 6**-0.5, 2**-0.5]) @ [[1, 1, 1], [1, 1, -2], [1, -1, 0]]
    image, reference = 0.02 + 0.9 * IMAGE, 0.02 + 0.9 * REFERENCE
    x, y = (
        np.log10(i.flatten(1).double().numpy().T @ cones.T) @ axes.T for i in (image, reference)
    )
    z = (x - x.mean(0)) * y.std(0) / x.std(0) + y.mean(0)
    expected = torch.from_numpy(10 ** (z @ axes) @ np.linalg.inv(cones).T).T.reshape(image.shape)
    result = F.color_transfer(image, reference, method="reinhard", clip=False)
    assert_close(result, expected.float(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_noise_of_gray_and_flat_images_is_not_amplified(method):
    noise = torch.randn(3, 64, 64) / 255
    flat = F.color_transfer(0.5 + noise, REFERENCE, method=method, theta=40.0)
    assert flat.std((1, 2)).max() < 4 / 255  # stretched in full, it would be about 60

    ramp = torch.linspace(0.2, 0.8, 64).expand(3, 64, 64)
    gray = F.color_transfer(ramp + noise, REFERENCE, method=method, theta=40.0)
    assert gray.std(1).mean() < 4 / 255
    loud = F.color_transfer(ramp + noise, REFERENCE, method=method, theta=40.0, noise=0.0)
    assert loud.std(1).mean() > 10 / 255


@pytest.mark.parametrize("method", METHODS)
def test_degenerate_references(method):
    flat = torch.ones(3, 4, 5)
    red, gray = flat * torch.eye(3)[0].view(3, 1, 1), torch.rand(4, 5).expand(3, 4, 5)
    references = torch.stack([0 * flat, torch.rand(3, 4, 5), flat, red, gray]).requires_grad_()
    masks = torch.ones(5, 4, 5)
    masks[1] = 0
    image = IMAGE.clone().requires_grad_()
    result = F.color_transfer(image, references, method=method, theta=30.0, reference_mask=masks)
    assert_close(result[:2], IMAGE.expand(2, -1, -1, -1))
    assert (result.mean((1, 2, 3)) > 0.1).all()
    gradients = torch.autograd.grad((result * torch.rand_like(result)).sum(), [image, references])
    assert all(x.isfinite().all() for x in gradients)
    unseen = F.color_transfer(IMAGE, REFERENCE, method=method, mask=torch.zeros(IMAGE.shape[1:]))
    assert_close(unseen, IMAGE)


@pytest.mark.parametrize("method", METHODS)
def test_masks_leave_out_padding(method):
    def padded(image, fill):
        pad = torch.nn.functional.pad
        return pad(image, (0, 0, 0, 30), value=fill), pad(image[0] >= 0, (0, 0, 0, 30))

    (image, mask), (reference, other) = padded(IMAGE, 0.0), padded(REFERENCE, torch.nan)
    result = F.color_transfer(image, reference, method=method, mask=mask, reference_mask=other)
    expected = F.color_transfer(IMAGE, REFERENCE, method=method)
    assert_close(result[:, :-30], expected, atol=1e-3, rtol=0)


def test_one_reference_for_each_image_of_any_size():
    references = [photograph(name) for name in NAMES[1:]]
    rho, theta = torch.tensor([0.2, 0.6, 1.0]), torch.tensor([10.0, -40.0, 0.0])
    expected = [
        F.color_transfer(IMAGE, reference, rho=r, theta=t)
        for reference, r, t in zip(references, rho, theta, strict=True)
    ]
    batch = IMAGE.expand(3, -1, -1, -1)
    for given_as in (references, [ColorStatistics(x) for x in references]):
        layer = ColorTransfer(given_as, rho=rho, theta=theta)
        assert_close(list(layer(batch)), expected)
        assert_close(layer(list(batch)), expected)
    assert_close(list(ColorTransfer(rho=rho, theta=theta)(batch, reference=references)), expected)
    with pytest.raises(ValueError, match=r"reference has leading dimensions \(3,\).*\(2,\)"):
        ColorTransfer(references)(batch[:2])


def test_a_pil_reference():
    codes = (REFERENCE * 255).round().to(torch.uint8)
    assert_close(ColorTransfer(to_pil_image(codes))(IMAGE), F.color_transfer(IMAGE, REFERENCE))


def test_rho_and_theta_can_be_learned():
    image = IMAGE[:, ::4, ::4]
    goal = F.color_transfer(image, REFERENCE, rho=0.7, theta=20.0)
    layer = ColorTransfer(REFERENCE, rho=0.4, learnable=True)
    optimizer = torch.optim.Rprop(layer.parameters(), lr=0.1)
    for _ in range(50):
        optimizer.zero_grad()
        (layer(image) - goal).square().mean().backward()
        optimizer.step()
    assert (layer.rho.item(), layer.theta.item()) == pytest.approx((0.7, 20.0), rel=0.02)


def test_a_reference_that_trains_is_measured_in_each_call():
    layer = ColorTransfer(torch.nn.Parameter(REFERENCE.clone()), clip=False)
    for _ in range(2):
        layer(IMAGE).mean().backward()
    assert_close(layer.reference.grad.sum(), torch.tensor(2.0), atol=1e-3, rtol=0)


@pytest.mark.parametrize("placeholder", [None, torch.zeros(3, 1, 1), torch.rand(5, 3, 2, 2)])
def test_state_loads_over_any_reference(placeholder):
    fitted, layer = ColorTransfer(REFERENCE), ColorTransfer(placeholder)
    layer.load_state_dict(fitted.state_dict())
    assert torch.equal(layer(IMAGE), fitted(IMAGE))


def test_bad_arguments():
    with pytest.raises(ValueError, match="'monge-kantorovich'; got 'mkl'"):
        ColorTransfer(REFERENCE, method="mkl")
    with pytest.raises(ValueError, match="rho must be from 0 to 1; got 50"):
        ColorTransfer(REFERENCE, rho=50)
    with pytest.raises(ValueError, match="reference is empty"):
        ColorTransfer()(IMAGE)
    with pytest.raises(ValueError, match=r"reference must have shape.*movedim"):
        ColorTransfer(REFERENCE.movedim(0, -1))
    with pytest.raises(ValueError, match=r"reference should lie in 0\.\.1"):
        F.color_transfer(IMAGE, REFERENCE * 255)


def test_each_tile_of_the_sheet_is_its_setting():
    image = IMAGE[:, :40, :80]
    sheet = transfer_sheet(image, REFERENCE)
    tile = sheet[:, -44 - 2 * 44 :, -84 - 84 :][:, :40, :80] / 255
    expected = F.color_transfer(image, REFERENCE, rho=0.5, theta=30.0)
    assert_close(tile, expected, atol=0.51 / 255, rtol=0)


def test_a_sheet_takes_other_ranges():
    image = torch.rand(3, 80, 96)
    sheet = F.transfer_sheet(image, REFERENCE, rho=[0.1, 0.9], theta=[5, 15, 170])
    expected = F.color_transfer(image, REFERENCE, rho=0.9, theta=170.0)
    assert (sheet[:, -84:-4, -100:-4] / 255 - expected).abs().max() <= 0.51 / 255
    with pytest.raises(ValueError, match="rho must be"):
        F.transfer_sheet(image, REFERENCE, rho=[2])
