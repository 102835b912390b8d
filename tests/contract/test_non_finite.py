"""A NaN or an infinity in a float image stays in its own pixel."""

import pytest
import torch
from torch.testing import assert_close

import torchcc
import torchcc.functional as F
from tests.contract.table import images
from tests.contract.test_contract import CLOSE, for_rows

FAULTS = torch.tensor([torch.nan, torch.inf, -torch.inf])


def spoiled(batch, faults=FAULTS, y=2, x=3):
    """Each of three images with one bad value, in another channel, and the pixels that are left."""
    batch, others = batch.clone(), torch.ones(batch.shape[-2:], dtype=torch.bool)
    batch[range(3), range(3), y, x], others[y, x] = faults.to(batch.dtype), False
    return batch, others


@for_rows("image", "measure")
def test_a_bad_value_stays_in_its_pixel(row):
    (image, *rest), operation = row.arguments(), row.make()
    bad, others = spoiled(image)
    first, second, blackened, clean = (
        [
            x[..., others] if x.shape[-2:] == others.shape else x
            for x in row.call(operation, x, *rest)
        ]
        for x in (bad, spoiled(image, FAULTS.roll(1))[0], image * others, image)
    )
    assert_close(first, second, **CLOSE)
    # The pixel is left out, as an estimator leaves out a black one. It is only one in 560, so any
    # other result must be near that of the clean image.
    for got, without, expected in zip(first, blackened, clean, strict=True):
        change = (got.float() - expected.float()).abs().mean()
        assert (
            torch.allclose(got, without, **CLOSE) or change <= 0.02 * expected.float().abs().mean()
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
@pytest.mark.parametrize("as_masks", [False, True])
def test_a_region_is_the_mean_of_its_finite_pixels(as_masks, dtype):
    image = images().to(dtype)
    bad, others = spoiled(image)
    boxes, masks = [[0, 0, 6, 5], [10, 8, 15, 12], [3, 2, 4, 3]], torch.zeros(3, 20, 28)
    for mask, (left, top, right, bottom) in zip(masks, boxes, strict=True):
        mask[top:bottom, left:right] = 1
    got = F.region_colors(bad, masks if as_masks else boxes, space="linear")
    expected = [image[..., (mask > 0) & others].float().mean(-1) for mask in masks[:2]]
    assert_close(got, torch.stack([*expected, torch.zeros(3, 3)], 1))


@pytest.mark.parametrize("method", ["pca", "ica", "reinhard", "monge-kantorovich"])
def test_transfer_treats_a_bad_pixel_as_masked_in_the_image_and_the_reference(method):
    image, reference = images(), images()
    (bad, others), (bad_reference, _) = spoiled(image), spoiled(reference)
    expected = F.color_transfer(image, reference, method=method, mask=others, reference_mask=others)
    got = torchcc.ColorTransfer(bad_reference, method=method)(bad.requires_grad_())
    assert_close(got[..., others], expected[..., others], **CLOSE)


@for_rows("image", "measure")
def test_a_bad_value_spoils_no_other_gradient(row):
    image, *rest = row.arguments()
    (bad, others), operation = spoiled(image), row.make()
    rest = [x.requires_grad_(x.is_floating_point()) for x in rest]
    outputs = row.call(operation, bad.requires_grad_(), *rest)
    kept = [
        x[..., others] if x.shape[-2:] == others.shape else x for x in outputs if x.requires_grad
    ]
    sum((x * torch.rand(x.shape)).sum() for x in kept).backward()
    assert bad.grad is None or bad.grad[..., others].isfinite().all()
    learned = operation.parameters() if isinstance(operation, torch.nn.Module) else ()
    assert all(x.grad.isfinite().all() for x in (*rest, *learned) if x.grad is not None)
