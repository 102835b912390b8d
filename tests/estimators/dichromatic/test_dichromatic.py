import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import label
from torch.nn.functional import interpolate, normalize, pad
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from benchmarks.untrained.report import sfu_errors, xy_error
from benchmarks.untrained.scenes import dim_scene, glossy_scene
from tests.contract.rows.estimators import SENSITIVITIES
from torchcc.core.sampling import sample
from torchcc.core.spaces import SPACES
from torchcc.estimators.dichromatic.highlights import average_cells
from torchcc.estimators.dichromatic.intersection import meeting_point
from torchcc.estimators.dichromatic.surface_lines import Lines
from torchcc.estimators.segmentation import connected_regions, find_regions
from torchcc.metrics import angular_error

METHODS = (F.dichromatic, F.dichromatic_planes)
LIGHT = torch.tensor([0.45, 0.3, 0.15])
BODIES = torch.tensor([[4, 1, 1], [1, 4, 1], [1, 1, 4], [4, 1, 4], [1, 4, 4]]) / 10


def stripes(bodies, lights):
    """A stripe of each body colour, with a random share of body and of highlight in each pixel."""
    labels = torch.arange(len(bodies)).repeat_interleave(6)[:, None].expand(-1, 30)
    body, gloss = torch.rand(2, *labels.shape, 1)
    image = (0.5 + 0.5 * body) * bodies[labels] + gloss * lights.expand_as(bodies)[labels]
    return image.movedim(-1, 0), labels


@given(st.integers(0, 1000))
def test_regions_are_those_of_scikit_image(seed):
    torch.manual_seed(seed)
    values = (4 * interpolate(torch.rand(1, 1, 7, 9), (40, 56), mode="bilinear")[0, 0]).long()
    ours, theirs = connected_regions(values).numpy(), label(values.numpy() + 1, connectivity=1)
    assert len(np.unique(ours)) == theirs.max() == len(np.unique(ours * 10_000 + theirs))


def test_the_meeting_point_is_the_weighted_least_squares_solution():
    angle, center, weight = 6 * torch.rand(7), torch.randn(7, 2), torch.rand(7)
    lines = Lines(center, torch.stack([angle.cos(), angle.sin()], -1), weight, weight, weight)
    root = weight.sqrt()[:, None]
    expected = torch.linalg.lstsq(root * lines.normal(), root * lines.offset()[:, None]).solution
    assert_close(meeting_point(lines, weight), expected[:, 0])


@pytest.mark.parametrize("light", ["D65", "A"])
@pytest.mark.parametrize("seed", [100, 101])
def test_glossy_objects_give_the_light_within_a_hundredth(light, seed):
    scene = glossy_scene(F.chart_reflectances(), F.light_spectrum(light), seed)
    assert (scene.image == 255).any(0).float().mean() > 0.002
    for name in ("dichromatic", "dichromatic-planes"):
        estimate, confidence = torchcc.get_estimator(name).estimate(scene.image)
        assert xy_error(estimate, scene.light, SPACES["srgb"]) < 0.01
        assert confidence > 0.2
    given = F.dichromatic(scene.image, segments=scene.surfaces)
    assert xy_error(given, scene.light, SPACES["srgb"]) < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("robust", [False, True])
def test_segments_of_any_numbering_give_the_exact_light(method, robust):
    image, labels = stripes(BODIES[1:3], LIGHT)
    for segments in (labels, 70_000 * labels + 3, labels.to(torch.uint8), labels > 0):
        light = method(image, space="camera", segments=segments, robust=robust)
        assert angular_error(light, LIGHT) < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_false_line_is_outvoted_masked_or_unlabelled(method):
    lights = torch.cat([LIGHT.expand(4, 3), torch.tensor([[0.1, 0.05, 0.5]])])
    image, labels = stripes(BODIES, lights)

    def error(**options):
        return angular_error(
            method(image, space="camera", **{"segments": labels, **options}), LIGHT
        )

    assert error(robust=False) > 2
    assert error() < 0.1
    assert error(robust=False, mask=labels < 4) < 0.01
    assert error(robust=False, segments=labels.where(labels < 4, -1)) < 0.01


@pytest.mark.parametrize("name", ["dichromatic", "dichromatic-planes"])
def test_one_glossy_colour_or_matte_ones_get_gray_world_and_no_confidence(name):
    estimator = torchcc.get_estimator(name, space="camera")
    for image, labels in (stripes(BODIES[:1].repeat(3, 1), LIGHT), stripes(BODIES, 0 * LIGHT)):
        light, confidence = estimator.estimate(image, segments=labels)
        assert confidence == 0
        assert_close(light, F.gray_world(image, space="camera"))


@pytest.mark.parametrize("method", METHODS)
def test_gradients_through_the_lines(method):
    image, labels = stripes(BODIES, LIGHT)
    image = (image + 0.002 * torch.rand(image.shape)).double().requires_grad_()
    assert angular_error(method(image, space="camera", segments=labels), LIGHT) < 0.5
    assert torch.autograd.gradcheck(
        lambda x: method(x, space="camera", segments=labels), image, eps=1e-7, fast_mode=True
    )


def test_padding_moves_no_segment_and_each_pixel_may_have_its_own():
    image, labels = stripes(BODIES, LIGHT)
    image = image + 0.002 * torch.rand(image.shape)
    image[:, 0] = image[:, 0].roll(1, 0)  # an edge along the border of the first segment
    padded = F.dichromatic(pad(image, (0, 9, 0, 4)), segments=pad(labels, (0, 9, 0, 4)))
    assert_close(padded, F.dichromatic(image, segments=labels))
    apart = torch.arange(labels.numel()).view_as(labels)
    assert_close(F.dichromatic(image, segments=apart), F.gray_world(image))


def test_segments_must_be_labels_of_the_images_size():
    image, labels = stripes(BODIES, LIGHT)
    with pytest.raises(TypeError, match="integer label"):
        F.dichromatic(image, segments=labels.float())
    with pytest.raises(ValueError, match="segments must have shape"):
        F.dichromatic(image, segments=labels[:5])


@pytest.mark.parametrize("name", ["dichromatic", "dichromatic-planes"])
def test_lines_that_darken_toward_their_crossing_are_no_highlights(name):
    image, labels = stripes(BODIES, LIGHT)
    shadows = 0.1 * image / image.sum(0) ** 2  # the same chromaticities
    estimator = torchcc.get_estimator(name, space="camera")
    assert estimator.estimate(image, segments=labels).confidence > 0.5
    light, confidence = estimator.estimate(shadows, segments=labels)
    assert confidence < 0.01
    assert angular_error(light, F.gray_world(shadows, space="camera")) < 1
    assert angular_error(light, LIGHT) > 10


@pytest.mark.parametrize("name", ["dichromatic", "dichromatic-planes"])
def test_the_answer_moves_to_gray_worlds_as_the_confidence_falls(name):
    seconds = torch.lerp(BODIES[1], BODIES[2], torch.linspace(0.02, 0.5, 25)[:, None])
    scenes = [stripes(torch.stack([BODIES[1], second]), LIGHT) for second in seconds]
    images, labels = (torch.stack(part) for part in zip(*scenes, strict=True))
    light, confidence = torchcc.get_estimator(name, space="camera").estimate(images, None, labels)
    share = (confidence / 0.1).clamp(max=1)
    assert ((share > 0.1) & (share < 0.9)).sum() >= 3
    assert share.max() == 1
    expected = torch.lerp(
        F.gray_world(images, space="camera"), normalize(LIGHT, dim=0), share[:, None]
    )
    assert angular_error(light, expected).max() < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_noise_in_one_channel_does_not_turn_the_lines(method):
    labels = torch.arange(3).repeat_interleave(50)[:, None].expand(-1, 150)
    image = (BODIES[labels] + torch.linspace(0, 0.3, 150)[:, None] * LIGHT).movedim(-1, 0)
    image[2] += 0.02 * torch.randn(150, 150)
    options = {"space": "camera", "segments": labels, "line_ratio": 2, "robust": False}
    assert angular_error(method(image, **options), LIGHT) < 1
    assert angular_error(method(image, variant="paper", **options), LIGHT) > 5


def test_the_mixed_pixels_of_an_edge_join_a_region_only_in_the_papers_variant():
    mixtures = torch.tensor([0.0] * 10 + [0.05, 0.95] + [1.0] * 10)
    image = torch.lerp(*BODIES[:2, :, None, None], mixtures).expand(3, 12, -1)
    for paper in (False, True):
        regions = find_regions(sample(image, "linear"), SPACES["linear"], None, 25.0, 0.0, paper)
        assert regions.weight[0, 5, [5, 10, 11, 16]].tolist() == [1, paper, paper, 1]


def test_cells_are_the_means_of_their_pixels_and_of_one_segment():
    image = 0.2 + 0.7 * torch.rand(3, 320, 480)
    cells, _ = average_cells(sample(image, "linear", size=640), None)
    assert_close(cells.pixels, image.view(3, 160, 2, 160, 3).mean((2, 4)))
    codes = (1.0 + (torch.arange(480) >= 4)).expand(1, 320, -1)
    cells, cell_codes = average_cells(sample(image, "linear", size=640), codes)
    assert cell_codes[0, 0, :3].tolist() == [1, 2, 2]
    assert_close(cells.pixels[:, 0, 1], image[:, :2, 4:6].mean((1, 2)))


def test_a_cameras_matrix_changes_nothing_and_a_crop_or_a_mirror_little():
    camera, lights = torchcc.Spectra(SENSITIVITIES), F.planck_spectrum([4000.0])
    scenes = [dim_scene(F.chart_reflectances(), lights, camera, seed) for seed in (2, 5, 8, 11)]
    images = torch.stack([scene.image for scene in scenes])
    light = F.dichromatic(images, space="camera")
    assert angular_error(light, F.gray_world(images, space="camera")).mean() > 3
    assert_close(F.dichromatic(images, space=torchcc.camera_space(camera)), light)
    for changed in (images[..., 1:, 1:], images.flip(-1)):
        assert angular_error(F.dichromatic(changed, space="camera"), light).mean() < 1.5


def test_on_laboratory_photographs_it_is_steady_and_beats_gray_world(shared):
    ours, gray_world = (sfu_errors(shared, name) for name in ("dichromatic", "gray-world"))
    assert max(ours.values()) - min(ours.values()) < 1.5
    assert max(ours.values()) < min(gray_world.values())
