import base64
import io
import os
import pickle
import zlib

import albumentations as A
import numpy as np
import pytest
import torch
from torch import nn

import torchcc
from tests.contract.test_contract import for_rows, is_layer
from torchcc.integrations.albumentations import Transform
from torchcc.integrations.stored import layer_from_dict, layer_to_dict

PICTURE = np.random.default_rng(0).integers(30, 200, (12, 16, 3), dtype=np.uint8)


def draws(pipeline, count=3):
    return [pipeline(image=PICTURE)["image"].tobytes() for _ in range(count)]


@pytest.mark.parametrize("generator", [None, torch.Generator()])
def test_the_pipelines_seed_decides(generator):
    layer, before = torchcc.RandomIlluminant(generator=generator), torch.get_rng_state()
    first, again, other = (draws(A.Compose([Transform(layer)], seed=n)) for n in (1, 1, 2))
    assert first == again
    assert len({*first, *other}) == 6
    assert torch.equal(torch.get_rng_state(), before)


def test_all_images_of_a_sample_share_a_draw():
    step = Transform(torchcc.RandomMixedLight())
    pipeline = A.Compose([step], additional_targets={"right": "image"})
    result = pipeline(image=PICTURE, right=PICTURE, mask=PICTURE)
    assert (result["image"] == result["right"]).all()
    assert (result["image"] != PICTURE).any()
    assert (result["mask"] == PICTURE).all()
    first, second = pipeline(images=np.stack([PICTURE, PICTURE]))["images"]
    assert (first == second).all()


def test_replay_shows_and_repeats_the_draw():
    result = A.ReplayCompose([Transform(torchcc.RandomIlluminant(tint=0))])(image=PICTURE)
    assert (
        A.ReplayCompose.replay(result["replay"], image=PICTURE)["image"] == result["image"]
    ).all()
    kelvin = result["replay"]["transforms"][0]["params"]["draw"]["temperature"]
    expected = torchcc.Adapter(torchcc.RandomIlluminant(kelvin, tint=0))(PICTURE)
    assert np.abs(expected.astype(int) - result["image"]).max() <= 1


@pytest.mark.parametrize("kind", ["json", "yaml"])
def test_a_saved_pipeline_draws_the_same(kind, tmp_path):
    steps = [
        Transform(torchcc.RandomIlluminant((2500, 4000), padding=114), order="bgr", p=0.7),
        Transform(torchcc.Adapter(torchcc.RandomColorBalance(), white=250)),
        Transform(torchcc.WhiteBalance("gray-world", strength=0.5)),
    ]
    pipeline = A.Compose(steps)
    A.save(pipeline, tmp_path / "saved", data_format=kind)
    twins = [pipeline, A.load(tmp_path / "saved", data_format=kind)]
    twins.append(pickle.loads(pickle.dumps(pipeline)))
    for twin in twins:
        twin.set_random_seed(3)
    assert draws(twins[0], 6) == draws(twins[1], 6) == draws(twins[2], 6)


@for_rows(where=is_layer)
def test_every_layer_can_be_stored(row):
    layer, arguments = row.make(), row.arguments()
    loaded = layer_from_dict(layer_to_dict(layer))
    torch.testing.assert_close(row.call(loaded, *arguments), row.call(layer, *arguments))


def test_a_warm_light_is_warm_in_either_order():
    layer, gray = torchcc.RandomIlluminant(2500), np.full((2, 2, 3), 0.5, np.float32)
    red, _, blue = Transform(layer)(image=gray)["image"][0, 0]
    assert red > 0.5 > blue
    blue, _, red = Transform(layer, order="bgr")(image=gray)["image"][0, 0]
    assert red > 0.5 > blue


class Own(nn.Identity):
    pass


def test_only_known_classes_are_stored_or_loaded():
    with pytest.raises(TypeError, match=r"add_safe_globals\(\[Own\]\)"):
        A.to_dict(Transform(Own()))
    with torch.serialization.safe_globals([Own]):
        assert type(A.from_dict(A.to_dict(Transform(Own()))).layer) is Own
    file = io.BytesIO()
    torch.save(os.path.join, file)
    with pytest.raises(TypeError, match="only the modules"):
        Transform({"version": 1, "data": base64.b64encode(zlib.compress(file.getvalue()))})


def test_mistakes_are_named():
    stored = layer_to_dict(nn.Identity())
    for layer, message in [
        ({**stored, "version": 2}, "upgrade"),
        ({**stored, "data": stored["data"][:40]}, "damaged"),
        (nn.Sequential(torchcc.RandomIlluminant()), "on its own"),
        (torchcc.RandomIlluminant, "nn.Module"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            Transform(layer)


def test_the_pair_for_any_light_is_saved_and_replayed():
    augment, normalize = torchcc.RandomLight(), torchcc.NormalizeLight()
    steps = [Transform(A.from_dict(A.to_dict(Transform(x))).layer) for x in (augment, normalize)]
    result = A.ReplayCompose(steps)(image=PICTURE)
    drawn = result["replay"]["transforms"][0]["params"]["draw"]
    expected = normalize(augment(torch.from_numpy(PICTURE).permute(2, 0, 1), params=drawn))
    assert (result["image"] == expected.permute(1, 2, 0).numpy()).all()
    again = A.ReplayCompose.replay(result["replay"], image=PICTURE)
    assert (again["image"] == result["image"]).all()
