"""Every way of computing the pass and the measures, against the float64 definition."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import pad
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests.kernels.cases import LAYOUTS, SPACES, WHITE, images, kernels_of, random_matrices
from torchcc.augment.light_draws import light_of
from torchcc.colorimetry.chromaticity import unit_light
from torchcc.colorimetry.tone import tone_matrix
from torchcc.core import algebra
from torchcc.core.padding import find_picture
from torchcc.core.pixels import PixelMap, apply_pixel_map
from torchcc.core.sampling import sample
from torchcc.core.sampling.cells import measure_cells
from torchcc.core.spaces import get_space
from torchcc.kernels import dispatch
from torchcc.transfer.moments import moments

SHOULDERS = st.sampled_from([0.8, 0.0, (0.3, 0.95)])


@pytest.fixture(
    scope="module",
    autouse=True,
    params=["numba", pytest.param("triton", marks=pytest.mark.compiler), "torch"],
)
def backend(request):
    with kernels_of(request.param):
        yield request.param


@pytest.fixture(scope="module")
def not_in_triton(backend):
    if backend == "triton":
        pytest.skip("a GPU has no kernel for this")


def beneath(image, matrix, shoulder, space, clip):
    if isinstance(shoulder, tuple):
        shoulder = torch.tensor(shoulder, dtype=matrix.dtype)
    space = get_space(space)
    return apply_pixel_map(image, PixelMap(matrix, None, shoulder), space, space, clip, True)


@settings(max_examples=150)
@given(images(), st.booleans(), st.booleans(), SPACES, SPACES, st.booleans(), st.booleans())
def test_pass_matches_the_definition(image, diagonal, shifted, space, output, clip, keep_white):
    matrix, offset = random_matrices(diagonal), 0.1 * torch.randn(3) if shifted else None
    options = {"space": space, "output_space": output, "clip": clip, "keep_white": keep_white}
    got = F.apply_matrix(image, matrix, offset, **options)
    white = WHITE[image.dtype]
    exact = F.apply_matrix(image.double() / white, matrix, offset, **options)
    if white == 1:
        assert_close(got.double(), exact, rtol=2e-6, atol=2e-5)
    else:
        assert_close(got.double(), (exact.clamp(0, 1) * white).round(), rtol=0, atol=1)
    assert got.stride() == torch.empty_like(image).stride() or 1 in image.shape


@pytest.mark.parametrize("gain", [1e-7, 1e-3, 0.3, 1.0, 3.0, 1e3, 1e7, 0.0, -1.0])
def test_gains_of_any_size_across_the_knee(gain):
    ramp = torch.linspace(0, 1, 5000).square().expand(3, 1, -1).contiguous()
    matrix = gain * torch.eye(3)
    assert_close(
        F.apply_matrix(ramp, matrix).double(),
        F.apply_matrix(ramp.double(), matrix),
        rtol=0,
        atol=2e-6,
    )


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_identity_keeps_every_code(dtype):
    codes = torch.arange(WHITE[dtype] + 1).expand(3, 1, -1).to(dtype)
    assert torch.equal(F.apply_matrix(codes, torch.eye(3)), codes)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("clip", [False, True])
def test_wild_values_stay_in_their_pixel(monkeypatch, diagonal, clip):
    image, matrix = torch.rand(2, 3, 40, 60), random_matrices(diagonal)
    image[0, 1, 5, :7] = torch.tensor([np.nan, np.inf, -np.inf, 1e30, -1e30, 300.0, 1e-42])
    got = F.apply_matrix(image, matrix, clip=clip)
    monkeypatch.setattr(dispatch, "enabled", False)
    assert_close(
        got, F.apply_matrix(image, matrix, clip=clip), rtol=1e-5, atol=2e-5, equal_nan=True
    )
    assert got[:, :, 6:].isfinite().all()


@pytest.mark.parametrize("wild", [np.nan, np.inf, -np.inf])
def test_wild_matrices_on_integers(monkeypatch, wild):
    image = torch.randint(1, 256, (3, 9, 90), dtype=torch.uint8)
    matrix = torch.diag(torch.tensor([wild, 1.0, 1.0]))
    got = F.apply_matrix(image, matrix)
    monkeypatch.setattr(dispatch, "enabled", False)
    assert torch.equal(got, F.apply_matrix(image, matrix))


@given(images([torch.float32]), SPACES, SPACES, st.booleans(), st.booleans())
def test_gradients_match_the_definition(image, space, output, clip, shared):
    matrix = random_matrices(False)
    inputs = [image, matrix[0] if shared else matrix, 0.05 * torch.randn(2, 3)]
    upstream = torch.rand(image.shape)
    results = []
    for dtype in (torch.float32, torch.float64):
        leaves = [x.to(dtype).detach().requires_grad_() for x in inputs]
        result = F.apply_matrix(*leaves, space=space, output_space=output, clip=clip)
        results.append([x.float() for x in torch.autograd.grad(result, leaves, upstream.to(dtype))])
    for got, exact in zip(*results, strict=True):
        assert_close(got, exact, rtol=1e-3, atol=1e-4 * float(exact.abs().max()))


@settings(max_examples=40)
@given(images(), SPACES, st.booleans(), st.sampled_from([8, 33, 128]), st.booleans(), st.booleans())
def test_sample_matches_the_definition(image, space, masked, size, stretch, padded):
    if padded:
        image[0, :, :3] = image[0, :, :, -5:] = image[1, :, :, :2] = 0
    if image.is_floating_point():
        image[1, 0, -1, -1] = np.nan
    mask = (torch.rand(2, *image.shape[-2:]) - 0.3).relu() if masked else None
    got = sample(image, space, mask, size, stretch=stretch)
    exact = sample(image.double() / WHITE[image.dtype], space, mask, size, stretch=stretch)
    assert_close(tuple(got), tuple(x.float() for x in exact), rtol=1e-5, atol=1e-6)


@given(images())
def test_moments_match_numpy(image):
    values = (image.double() / WHITE[image.dtype]).flatten(-2).numpy()
    count, mean, covariance = moments(image)
    assert count.tolist() == [values.shape[-1]] * 2
    # The order of a float32 sum follows the width of the registers. In any order, n roundings add
    # up to about the root of n, and a kernel sums up to 2,048 values that lie within 1.3.
    rounding = min(values.shape[-1], 2048) ** 0.5 * 2**-24 + 2**-23
    assert_close(mean.double().numpy(), values.mean(-1), rtol=0, atol=1.3 * rounding)
    expected = np.stack([np.cov(one, bias=True) for one in values])
    assert_close(covariance.double().numpy(), expected, rtol=0, atol=1.3**2 * rounding)


def assert_stands_for(got, exact, atol):
    """``got`` is within ``atol`` of a float64 result, beyond the rounding of its own dtype."""
    white = WHITE[got.dtype]
    assert_close(got.double() / white, exact, rtol=0, atol=atol + (white > 1) * 0.5 / white)


@settings(max_examples=40)
@given(images(), st.sampled_from([(0, 0, 0, 0), (0, 0, 5, 9), (30, 0, 0, 0), (40, 40, 40, 40)]))
def test_normalizing_matches_the_definition(image, bars):
    if any(bars):
        image = pad(image.float(), bars, value=WHITE[image.dtype] // 2).to(image.dtype)
    got = F.normalize_light(image)
    # A variance is a difference of squares, which costs float32 about two of its seven digits.
    assert_stands_for(got, F.normalize_light(image.double() / WHITE[image.dtype]), 1e-4)
    assert got.stride() == torch.empty_like(image).stride() or 1 in image.shape


@settings(max_examples=30)
@given(images([torch.uint8, torch.float32]), st.sampled_from([1, 3, 12]))
def test_restoring_matches_the_definition(image, dimming):
    image = torch.empty_like(image).copy_(image / dimming)
    got = F.restore_light(image)
    # Gains of up to a hundred follow a variance, which is a difference of squares.
    assert_stands_for(got, F.restore_light(image.double() / WHITE[image.dtype]), 5e-4)
    assert got.stride() == torch.empty_like(image).stride() or 1 in image.shape


@settings(max_examples=12)
@given(st.integers(0, 1000), st.floats(0.3, 1.6), st.sampled_from([2, 6, 60]), st.booleans())
def test_doubtful_bars_match_the_definition(seed, noise, step, in_codes):
    torch.manual_seed(seed)
    sides = torch.randint(12, (3,)).tolist()
    image = pad(step * torch.rand(3, 150, 60), [*sides, 130]) + 20
    image = image + noise * torch.randn_like(image)
    image = image.round().byte() if in_codes else image / 255
    exact = measure_cells(image.double() / WHITE[image.dtype], None, get_space("srgb"))
    # A bar is 130 lines times a sum of as many deviations, each of which is rounded at 2e-6.
    assert_close(
        measure_cells(image, None, get_space("srgb"))[1], exact[1].float(), rtol=0, atol=0.02
    )
    assert_close(
        measure_cells(image, None, get_space("srgb"))[0], exact[0].float(), rtol=0, atol=2e-3
    )


@settings(max_examples=40)
@given(images(), st.booleans(), st.sampled_from([(), ("blur",), ("blur", "compression")]))
def test_a_random_light_matches_the_definition(image, shared, faults):
    layer = torchcc.RandomLight(same_on_batch=shared)
    params = layer.draw(image)
    params |= {name: 1.5 * torch.rand_like(params[name]) for name in faults}
    got, exact = (layer(x, params=params) for x in (image, image.double() / WHITE[image.dtype]))
    # uint8 takes curves that are right to 0.02 of a code, before gains and the toe's steep slope.
    assert_stands_for(got, exact, 0.45 / 255 if image.dtype == torch.uint8 else 2e-4)
    assert got.stride() == torch.empty_like(image).stride() or 1 in image.shape
    assert any(dispatch.loaded.values()) == bool(dispatch.BACKENDS and dispatch.enabled)


def test_eigh_matches_the_definition(monkeypatch):
    factors = torch.randn(200, 3, 3, dtype=torch.float64)
    got = algebra.eigh(factors @ factors.mT)
    monkeypatch.setattr(dispatch, "enabled", False)
    assert_close(got, algebra.eigh(factors @ factors.mT))


@settings(max_examples=50)
@given(images(), SHOULDERS, SPACES, st.booleans())
def test_a_shoulder_matches_the_definition(image, shoulder, space, clip):
    matrix, white = random_matrices(False), WHITE[image.dtype]
    got = beneath(image, matrix, shoulder, space, clip).double()
    exact = beneath(image.double() / white, matrix.double(), shoulder, space, clip)
    if white == 1:
        assert_close(got, exact, rtol=1e-4, atol=2e-4)
    else:  # rounding alone makes half a code
        assert_close(got, exact.clamp(0, 1) * white, rtol=0, atol=0.75 if white == 255 else 14)


@given(images([torch.float32]), SHOULDERS | st.none(), SPACES, st.booleans())
def test_gradients_through_blown_pixels(image, shoulder, space, clip):
    matrix, upstream, results = random_matrices(False), torch.rand(image.shape), []
    image = 1 - 0.3 * image
    for dtype in (torch.float32, torch.float64):
        leaves = [x.to(dtype).detach().requires_grad_() for x in (image, matrix)]
        result = beneath(*leaves, shoulder, space, clip)
        results.append([x.float() for x in torch.autograd.grad(result, leaves, upstream.to(dtype))])
    for got, exact in zip(*results, strict=True):
        assert_close(got, exact, rtol=2e-3, atol=5e-4 * float(exact.abs().max()))


@pytest.mark.parametrize("layout", ["planar", "last"])
@pytest.mark.parametrize(("dtype", "step"), [(torch.float16, 2**-10), (torch.bfloat16, 2**-7)])
def test_half_precision_is_rounded_once(layout, dtype, step):
    image, matrix = LAYOUTS[layout](torch.rand(2, 3, 20, 30).to(dtype)), random_matrices(False)
    found = []
    for leaf in (image.detach().requires_grad_(), image.double().requires_grad_()):
        result = F.apply_matrix(leaf, matrix)
        found.append(
            [result, *torch.autograd.grad(result.sum(), leaf), *sample(leaf.detach(), "srgb")]
        )
    assert found[0][0].dtype == found[0][1].dtype == dtype
    assert_close(found[0], found[1], rtol=step, atol=1e-4, check_dtype=False)


def test_the_curve_ends_exactly_at_white():
    near = 1 - torch.arange(3000).view(3, 1, -1) * 2**-24
    for result in (F.convert(near, "srgb", "linear"), F.convert(near, "linear", "srgb")):
        assert result.max() == result[0, 0, 0] == 1


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.booleans(), st.booleans())
def test_borders_match_the_definition(seed, encoded, masked):
    torch.manual_seed(seed)
    # So few pixels and levels that flat lines, stripes, ringing and nested frames all come about.
    levels = torch.tensor([0, 1, 114, 116, 125, 200], dtype=torch.uint8)
    image = levels[torch.randint(6, (1, *torch.randint(1, 6, (2,)).tolist()))].expand(3, -1, -1)
    for level in levels[torch.randint(6, (2,))].tolist():
        image = pad(image, (torch.randint(12, (4,)) * torch.randint(2, (4,))).tolist(), value=level)
    mask = torch.rand(image.shape[1:]) > 0.02 if masked else None
    got, exact = (
        sample(x, "srgb" if encoded else "linear", mask, 8) for x in (image, image.double() / 255)
    )
    assert_close(got, exact, check_dtype=False)


@given(st.tuples(*[st.floats(-0.125, 1, width=32)] * 3), st.sampled_from(["srgb", "display-p3"]))
def test_one_lights_algebra_matches_the_definition(light, space):
    light, space = torch.tensor(light), get_space(space)
    for function, rest in ((unit_light, (space,)), (tone_matrix, (None, space))):
        exact = function(light.double().expand(2, 3), *rest)[0]
        assert_close(function(light, *rest).double(), exact, rtol=1e-4, atol=1e-5)


def test_eigh_in_float32():
    factors = torch.randn(200, 3, 3)
    values, vectors = algebra.eigh(factors @ factors.mT)
    assert_close(values, torch.linalg.eigvalsh(factors @ factors.mT).flip(-1), rtol=0, atol=2e-5)
    assert_close(vectors * values[:, None] @ vectors.mT, factors @ factors.mT, rtol=0, atol=2e-5)


def exactly(layer, image, **options):
    return layer(image.double() / WHITE[image.dtype], **options)


@settings(max_examples=60)
@given(st.integers(0, 10_000), st.sampled_from(list(WHITE)), st.sampled_from(list(LAYOUTS)))
def test_fill_matches_the_definition(seed, dtype, layout):
    torch.manual_seed(seed)
    marks = torch.rand(2, 1, *torch.randint(1, 6, (2,)).tolist()) < 0.6
    for axis in (-2, -1):  # runs on both sides of the least width
        marks = marks.repeat_interleave(torch.randint(1, 14, (marks.shape[axis],)), axis)
    codes = torch.where(marks, 114, torch.randint(113, 116, (2, 3, *marks.shape[-2:])))
    image = LAYOUTS[layout]((codes * (WHITE[dtype] / 255)).add(0.5 * (WHITE[dtype] > 1)).to(dtype))
    picture = find_picture(image, (114 / 255,) * 3)
    assert torch.equal(picture, find_picture(codes.double() / 255, (114 / 255,) * 3))
    result = torchcc.ColorCorrection(torch.zeros(3, 3), padding=114)(image)
    assert torch.equal(result.double(), image.double() * ~picture)


@settings(max_examples=40)
@given(images(), SPACES | st.just("xyz"), st.sampled_from([0.0, 0.3, 0.99, 1.0]))
def test_masked_and_linear_measures_match_the_definition(image, space, hidden):
    mask = torch.rand(2, *image.shape[-2:]) >= hidden
    mask[0, :3] = mask[1, :, -2:] = False
    exact = exactly(F.normalize_light, image, space=space, mask=mask)
    got = F.normalize_light(image, space=space, mask=mask)
    assert_stands_for(got, exact.clamp(max=1.0) if WHITE[image.dtype] > 1 else exact, 4e-4)
    found = (moments(x, mask[:, None]) for x in (image, image.double() / WHITE[image.dtype]))
    assert_close(*found, rtol=0, atol=1e-5, check_dtype=False)


@pytest.mark.usefixtures("not_in_triton")
@given(images(), SPACES, st.sampled_from(["two lights", "n-color", "reinhard", "boxes"]))
def test_blends_match_the_definition(image, space, kind):
    colors, options = 0.2 + 0.6 * torch.rand(2, 4, 3), {}
    if kind == "two lights":
        layer = torchcc.RandomMixedLight(adaptation="bradford", space=space, clip=True)
        options = {"params": layer.draw(image)}
    elif kind == "n-color":
        layer = torchcc.MultiColorBalance(
            colors[0], source=colors, method=kind, space=space, clip=True
        )
    elif kind == "reinhard":
        layer = torchcc.ColorTransfer(0.3 + 0.3 * torch.rand(3, 8, 8), method=kind, noise=0.05)
    else:
        boxes = torch.rand(2, 5, 2, 2).sort(-2).values.flatten(-2) * 90 - 5
        boxes[:, 0] = torch.tensor([0, 0, 9, 9])
        exact = exactly(F.region_colors, image, regions=boxes.double(), space=space)
        assert_close(F.region_colors(image, boxes, space=space).double(), exact, rtol=0, atol=1e-4)
        return
    assert_stands_for(layer(image, **options), exactly(layer, image, **options), 5e-4)


@pytest.mark.usefixtures("not_in_triton")
@given(images(), st.sampled_from(["RGGB", "BGGR", "GRBG", "GBRG"]))
def test_conventions_match_the_definition(image, pattern):
    mosaic = image[:, :1].repeat(1, 1, 4, 4)[..., : 3 + image.shape[-2], : 3 + image.shape[-1]]
    layer = torchcc.Demosaic(pattern, black=WHITE[image.dtype] / 16, white=WHITE[image.dtype])
    assert_close(layer(mosaic).double(), layer(mosaic.double()), rtol=0, atol=2e-6)
    correction = torchcc.ColorCorrection(random_matrices(False))
    reversed_ = torchcc.Adapter(correction, order="bgr")(image).double().flip(-3)
    assert torch.equal(reversed_, correction(image.double().flip(-3).to(image.dtype)).double())
    normalized = torchcc.Adapter(correction, mean=(0.4, 0.5, 0.6), std=(0.2, 0.25, 0.3))
    values = image.float() / WHITE[image.dtype] - 0.5
    assert_close(normalized(values).double(), normalized(values.double()), rtol=0, atol=1e-4)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(0.5, 2.0))
def test_drawing_a_light_matches_the_definition(seed, strength):
    layer, found = torchcc.RandomLight(strength), []
    image = torch.rand(12, 3, 9, 9)
    for wanted in (True, False):
        torch.manual_seed(seed)
        with dispatch.using_kernels(wanted):
            params = layer.draw(image)
            found.append((params, light_of(params, layer.lights, layer.space, image)))
    assert_close(*found, rtol=1e-4, atol=1e-5)


@pytest.mark.usefixtures("not_in_triton")
@given(images([torch.float32]), st.sampled_from([(), ("blur",), ("blur", "compression")]))
def test_the_gradient_of_a_random_light(image, faults):
    layer, upstream, found = torchcc.RandomLight(), torch.rand(image.shape), []
    params = layer.draw(image)
    params |= {name: 0.3 + torch.rand_like(params[name]) for name in faults}
    for leaf in (image.detach().requires_grad_(), image.double().requires_grad_()):
        found += torch.autograd.grad(layer(leaf, params=params), leaf, upstream.to(leaf.dtype))
    # A value that rounding takes across a clip or a knee has another slope, and so has its block.
    apart = (found[0] - found[1]).abs() > 2e-3 * found[1].abs().max()
    assert apart.float().mean() <= 0.02


@pytest.mark.parametrize("make", [torchcc.NormalizeLight, torchcc.RestoreLight])
def test_a_large_image_has_the_same_gradient_in_bands(monkeypatch, make):
    image, found = torch.rand(2, 3, 45, 30, dtype=torch.float64) / 4, []
    for least in (0, 1 << 30):
        monkeypatch.setattr("torchcc.core.pixels.passes._LEAST_RECOMPUTED", least)
        leaf = image.clone().requires_grad_()
        found += torch.autograd.grad(make()(leaf).square().sum(), leaf)
    assert_close(*found)


def test_the_network_for_photographs_matches_the_definition():
    blocks = torch.rand(4, 3, 6, 6).repeat_interleave(9, 2).repeat_interleave(9, 3)
    image = (0.7 * blocks + 0.1 * torch.rand(4, 1, 54, 54)) * torch.tensor([1, 0.8, 0.5]).view(
        3, 1, 1
    )
    image[1], image[2], image[3, :, 20:] = 0, image[2, :1], 0
    estimator = torchcc.get_estimator("photo")
    found = estimator.estimate(image), estimator.estimate(image.double())
    assert_close(*found, rtol=0, atol=2e-4, check_dtype=False)
    assert found[0].illuminant[0, 0] > 1.1 * found[0].illuminant[0, 2]
