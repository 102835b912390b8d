import pickle
from functools import partial
from unittest import mock

import kornia.augmentation as K
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchcc
from tests.augment.samples import Copies, sample
from tests.integrations.test_kornia import BOXES
from tests.transfer.scenes import photograph

IMAGE = photograph("chelsea")[:, ::4, ::4].contiguous()
COPIES = IMAGE.repeat(8, 1, 1, 1)
LAYERS = {
    "illuminant": torchcc.RandomIlluminant,
    "camera": torchcc.RandomWhiteBalance,
    "light": torchcc.RandomLight,
    "mixed": torchcc.RandomMixedLight,
    "balance": torchcc.RandomColorBalance,
    "transfer": partial(torchcc.RandomColorTransfer, [photograph("coffee"), photograph("rocket")]),
}
every_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


def distinct(images):
    return len({image.numpy().tobytes() for image in images})


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@every_layer
def test_each_image_has_its_own_draw(make):
    assert distinct(make()(COPIES)) == distinct(make()(list(COPIES))) == 8
    same = make(same_on_batch=True)
    for results in (same(COPIES), torch.stack(same(list(COPIES)))):
        assert_close(results, results[:1].expand_as(results))
        assert not torch.allclose(results, COPIES)


@every_layer
@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float32])
def test_images_that_are_not_chosen_are_untouched(make, dtype):
    images = v2.functional.to_dtype(COPIES, dtype, scale=True)
    layer = make(p=0.5)
    params = layer.draw(images)
    params["apply"] = torch.arange(8) % 3 == 0
    everything = layer(images, params={**params, "apply": torch.ones(8, dtype=torch.bool)})
    with mock.patch("torchcc.augment.base.is_readable", return_value=False):
        as_on_a_gpu = layer(images, params=params)
    for result in (layer(images, params=params), as_on_a_gpu):
        for i, chosen in enumerate(params["apply"]):
            assert torch.equal(result[i], images[i]) != chosen
            assert_close(result[i], (everything if chosen else images)[i])
    assert torch.equal(make(p=0.0)(images), images)
    assert make().eval()(images) is images


def test_p_is_the_share_of_images_changed():
    images = torch.full((2000, 3, 1, 1), 0.5)
    changed = (torchcc.RandomIlluminant(p=0.3)(images) != images).any(1)
    assert changed.float().mean() == pytest.approx(0.3, abs=0.04)


@every_layer
def test_a_draw_replays(make):
    for images in (IMAGE, COPIES, [IMAGE, IMAGE[:, :9]], [IMAGE]):
        expected = make(p=0.7, generator=seeded(1))(images)
        params = make(p=0.7, generator=seeded(1)).draw(images)
        assert_close(make()(images, params=params), expected, rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"params has leading dimensions \(8,\).*\(2,\)"):
        make()(COPIES[:2], params=make().draw(COPIES))


@every_layer
def test_a_generator_is_the_only_source_and_survives_pickling(make):
    layer, before = make(generator=seeded(5)), torch.get_rng_state()
    first = layer(COPIES)
    twin = pickle.loads(pickle.dumps(layer))
    second = layer(COPIES)
    assert torch.equal(twin(COPIES), second)
    assert not torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), before)


@every_layer
@pytest.mark.parametrize("p", [1.0, 0.6])
def test_a_clip_has_one_draw(make, p):
    clips = tv_tensors.Video(IMAGE.repeat(6, 3, 1, 1, 1))
    clips[:, 1, :, :5] = 0.9  # frames differ, so their own statistics would flicker
    result = make(p=p)(clips)
    assert type(result) is tv_tensors.Video
    assert_close(result[:, 1, :, 8:], result[:, 0, :, 8:])  # beyond a blur, and a block of JPEG
    assert_close(result[:, 2], result[:, 0])
    assert distinct(result) > 2


def test_ranks_that_are_seeded_alike_differ():
    def draw(rank, **options):
        torch.manual_seed(0)
        layer = torchcc.RandomIlluminant(**options)
        with mock.patch.multiple(
            torch.distributed, is_initialized=lambda: True, get_rank=lambda: rank
        ):
            spawned, here = pickle.dumps(layer), layer.draw(COPIES)["temperature"]
        torch.manual_seed(0)
        assert torch.equal(pickle.loads(spawned).draw(COPIES)["temperature"], here)
        return here

    assert len(torch.cat([draw(rank) for rank in range(4)]).unique()) == 32
    assert len(torch.cat([draw(rank, generator=seeded(0)) for rank in range(4)]).unique()) == 32


def epochs(count, **options):
    torch.manual_seed(0)
    flip = v2.RandomHorizontalFlip(1.0)
    layers = [make(generator=g) for make in LAYERS.values() for g in (None, seeded(3))]
    data = Copies(*(v2.Compose([flip, layer]) for layer in layers))
    data[0]  # loads the kernels once, before the fork
    loader = DataLoader(data, batch_size=4, num_workers=2, collate_fn=list, **options)
    return [one for _ in range(count) for batch in loader for one in batch]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning", "ignore:This DataLoader will")
def test_workers_and_epochs_differ_and_repeat():
    forked = epochs(2, multiprocessing_context="fork")
    kept = epochs(2, multiprocessing_context="fork", persistent_workers=True)
    for run in (forked, kept):
        assert distinct(image for one in run for image, _ in one) == 16 * 2 * len(LAYERS)
    assert_close(epochs(2, multiprocessing_context="fork"), forked, rtol=0, atol=0)
    assert_close(epochs(1, multiprocessing_context="spawn"), forked[:8], rtol=0, atol=0)

    _, expected = v2.RandomHorizontalFlip(1.0)(*sample())
    for image, target in forked[0]:
        assert (type(image), type(target["masks"])) == (tv_tensors.Image, tv_tensors.Mask)
        assert_close(target, expected)


@pytest.mark.parametrize("make", [*LAYERS.values(), partial(torchcc.ColorTransfer, 1 - IMAGE)])
def test_inside_kornia(make):
    masks = (COPIES > 0.5).float()
    boxes = torch.tensor([[1.0, 2.0, 5.0, 6.0]]).repeat(8, 1, 1)
    keys = ["input", "mask", BOXES]
    plain = K.AugmentationSequential(K.RandomHorizontalFlip(p=1.0), data_keys=keys)
    ours = K.AugmentationSequential(K.RandomHorizontalFlip(p=1.0), make(), data_keys=keys)
    (flipped, *expected), (images, *labels) = (x(COPIES, masks, boxes) for x in (plain, ours))
    assert_close(labels, expected)
    assert (images != flipped).flatten(1).any(1).all()


def test_bad_options():
    for options, message in [
        ({"temperature": (4000, 3000)}, r"in that order; got \(4000, 3000\)"),
        ({"temperature": (150, 400)}, "in kelvin.*got 150"),
        ({"temperature": (3000, 4000, 5000)}, "a number or a pair"),
        ({"tint": 10}, "in Duv.*got 10"),
        ({"p": 1.5}, "p must be from 0 to 1"),
        ({"space": "camera"}, "unlike illuminants"),
        ({"illuminants": []}, "at least one"),
        ({"illuminants": [[0, 0, 0]]}, "not black"),
    ]:
        with pytest.raises(ValueError, match=message):
            torchcc.RandomIlluminant(**options)
    with pytest.raises(TypeError, match="manual_seed"):
        torchcc.RandomIlluminant(generator=0)
