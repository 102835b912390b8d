import kornia.augmentation as K
import pytest
import torch
from kornia.constants import DataKey
from torch.testing import assert_close

import torchcc
from tests.contract.table import images
from tests.contract.test_contract import for_rows
from torchcc.integrations.kornia import Augmentation

# The newest kornia for Python 3.10 lacks the name that says which frame the boxes are in.
BOXES = "bbox_xyxy_edge" if hasattr(DataKey, "BBOX_XYXY_EDGE") else "bbox_xyxy"


def copies(*batch):
    return images()[0].expand(*batch, -1, -1, -1).contiguous()


def distinct(batch):
    return len(batch.flatten(1).unique(dim=0))


@for_rows("image", where=lambda row: row.random)
def test_replay(row):
    pipeline = K.AugmentationSequential(Augmentation(row.make()), K.RandomHorizontalFlip(p=1))
    batch = images().repeat(3, 1, 1, 1)
    result = pipeline(batch)
    assert not torch.equal(result.flip(-1), batch)
    assert torch.equal(pipeline(batch, params=pipeline._params), result)
    assert not torch.equal(pipeline(batch), result)


@pytest.mark.parametrize(("same_on_frame", "count"), [(True, 2), (False, 6)])
def test_same_on_frame(same_on_frame, count):
    step = Augmentation(torchcc.RandomIlluminant())
    result = K.VideoSequential(step, same_on_frame=same_on_frame)(copies(2, 3))
    assert distinct(result.flatten(0, 1)) == count
    assert distinct(result[:, 0]) == 2


def test_same_on_batch_from_either_side():
    for step in (
        Augmentation(torchcc.RandomIlluminant(same_on_batch=True)),
        Augmentation(torchcc.RandomIlluminant(), same_on_batch=True),
        K.AugmentationSequential(Augmentation(torchcc.RandomIlluminant()), same_on_batch=True),
    ):
        assert distinct(step(copies(4))) == 1


def test_p_leaves_some_images_alone():
    batch = copies(32)
    unchanged = (Augmentation(torchcc.RandomIlluminant(), p=0.5)(batch) == batch).flatten(1).all(1)
    assert 8 <= unchanged.sum() <= 24


def test_masks_and_boxes_pass():
    layer = torchcc.WhiteBalance("gray-world")
    pipeline = K.AugmentationSequential(Augmentation(layer), data_keys=["image", "mask", BOXES])
    batch, masks, boxes = images(), images(), torch.tensor([[[1.0, 2, 8, 9]]] * 3)
    assert_close(list(pipeline(batch, masks, boxes)), [layer(batch), masks, boxes])


def test_the_pair_for_any_light_changes_the_image_alone():
    batch, mask, first = images(), torch.rand(3, 1, 20, 28), Augmentation(torchcc.RandomLight())
    steps = first, Augmentation(torchcc.NormalizeLight())
    result, kept = K.AugmentationSequential(*steps, data_keys=["input", "mask"])(batch, mask)
    assert_close(result, torchcc.NormalizeLight()(first(batch, params=first._params)))
    assert torch.equal(kept, mask)
