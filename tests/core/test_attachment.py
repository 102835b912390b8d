import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint_sequential
from torchvision.models import detection, resnet18
from torchvision.models._utils import IntermediateLayerGetter
from torchvision.models.feature_extraction import create_feature_extractor

import torchcc
from torchcc import Adapter, NormalizeLight, WhiteBalance, attach, detach


def learnable():
    return WhiteBalance("gray-world", strength=nn.Parameter(torch.tensor(0.8)))


def sequential():
    return nn.Sequential(nn.Sequential(nn.Conv2d(3, 4, 3)), nn.ReLU(), nn.Conv2d(4, 2, 1))


def small_fcos():
    backbone = nn.Sequential(nn.Conv2d(3, 32, 8, 8))
    backbone.out_channels = 32
    anchors = detection.anchor_utils.AnchorGenerator(((8,),), ((1.0,),))
    return detection.FCOS(backbone, 3, min_size=64, max_size=64, anchor_generator=anchors)


def ssdlite():
    return detection.ssdlite320_mobilenet_v3_large(
        weights=None, weights_backbone=None, num_classes=3
    )


@pytest.mark.parametrize("make", [small_fcos, ssdlite])
def test_a_detector_trains_the_layer(make):
    layer = learnable()
    model = attach(make(), layer)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    images = [torch.rand(3, 48, w) * torch.tensor([0.9, 0.7, 0.4]).view(3, 1, 1) for w in (64, 56)]
    targets = [{"boxes": torch.tensor([[8.0, 8, 40, 40]]), "labels": torch.tensor([1])}] * 2
    sum(model(images, targets).values()).backward()
    optimizer.step()
    assert layer.strength.grad.isfinite()
    assert layer.strength.grad != 0
    assert layer.strength != 0.8

    seen = []
    model.transform.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    with torch.no_grad():
        assert len(model.eval()(images=images)) == 2
        assert_close(seen[0], layer(images))


@pytest.mark.parametrize("make", [sequential, lambda: nn.Conv2d(3, 2, 1), nn.Sequential])
def test_the_layer_runs_once_in_front_and_can_be_removed(make):
    model, layer, image = make(), learnable(), torch.rand(2, 3, 8, 8)
    plain = copy.deepcopy(model)
    assert attach(model, layer) is model
    assert_close(model(image), plain(layer(image)))
    assert detach(model) is layer
    assert_close(model(image), plain(image))
    assert list(model.state_dict()) == list(plain.state_dict())
    with pytest.raises(ValueError, match="no layer attached"):
        detach(model)


def test_a_sequential_keeps_its_indices():
    model = sequential()
    last = model[-1]
    assert (len(attach(model, learnable())), model[-1]) == (3, last)


def test_checkpoints_from_before_and_after():
    old = sequential().state_dict()
    model = attach(sequential(), learnable())
    model.load_state_dict(old)
    new = model.state_dict()
    assert_close({key: new[key] for key in old}, dict(old))
    (extra,) = set(new) - set(old)
    layer = learnable()
    attach(sequential(), layer).load_state_dict({**new, extra: torch.tensor(0.25)})
    assert layer.strength == 0.25
    assert list(attach(sequential(), WhiteBalance()).state_dict()) == list(old)


def test_the_layer_follows_the_model():
    layer = learnable()
    model = attach(sequential().eval(), layer)
    assert not layer.training
    model.train().to("meta", torch.float64)
    assert (layer.training, layer.strength.is_meta, layer.strength.dtype) == (
        True,
        True,
        torch.float64,
    )


def test_copies_use_their_own_layer():
    layer, image = learnable(), torch.rand(1, 3, 8, 8)
    model = attach(sequential(), layer)
    twins, expected = [copy.deepcopy(model), pickle.loads(pickle.dumps(model))], model(image)
    layer.strength.data.zero_()
    assert_close([twin(image) for twin in twins], [expected] * 2)


def test_an_attached_model_compiles_and_exports():
    model, image = attach(sequential(), learnable()), torch.rand(2, 3, 8, 8) ** 2
    image[:, 0] *= 0.5
    assert_close(torch.compile(model, fullgraph=True, backend="eager")(image), model(image))
    assert_close(torch.export.export(model, (image,)).module()(image), model(image))


def test_a_second_layer_is_refused():
    with pytest.raises(ValueError, match="already has a layer"):
        attach(attach(sequential(), learnable()), learnable())


def test_weights_that_were_trained_behind_the_normalization_do_not_load_without_it():
    def model(layer=None):
        plain = torch.nn.Sequential(torch.nn.Conv2d(3, 2, 1), torch.nn.ReLU())
        return plain if layer is None else attach(plain, layer)

    for layer in (NormalizeLight(), Adapter(NormalizeLight(), order="bgr")):
        state = model(layer).state_dict()
        for other in (model(), model(WhiteBalance("gray-world"))):
            with pytest.raises(RuntimeError, match="attach_it_with_torchcc_attach"):
                other.load_state_dict(state)
        model(layer).load_state_dict(state)
        model(layer).load_state_dict(model().state_dict())  # as earlier releases wrote it
    model().load_state_dict(model(WhiteBalance("gray-world")).state_dict())


BYPASSES = {
    "forward": lambda model: model.forward,
    "extractor": lambda model: create_feature_extractor(model, ["layer1"]),
    "getter": lambda model: IntermediateLayerGetter(model, {"layer1": "out"}),
    "children": lambda model: nn.Sequential(*model.children())[:5],
    "a copy's forward": lambda model: pickle.loads(pickle.dumps(model)).forward,
}


@pytest.mark.parametrize("bypass", BYPASSES.values(), ids=BYPASSES)
def test_no_part_of_a_model_runs_without_the_normalization(bypass):
    plain, image = resnet18().eval(), torch.rand(1, 3, 32, 32)
    model, expected = attach(copy.deepcopy(plain), NormalizeLight()), NormalizeLight()(image)
    with pytest.raises(ValueError, match="must have shape"):
        model(image[:, :2])  # a call that failed must not leave the way open
    assert_close(model(image), plain(expected))
    with pytest.raises(ValueError, match="first move the layer: ") as error:
        bypass(model)(image)
    exec(str(error.value).partition("move the layer: ")[2], {"torchcc": torchcc, "model": model})
    assert_close(bypass(model)(image), bypass(plain)(expected))


def test_a_slice_needs_the_normalization_too_but_a_head_does_not():
    model = attach(sequential(), NormalizeLight())
    with pytest.raises(ValueError, match=r"get_submodule\('0.0'\)"):
        model[:2](torch.rand(1, 3, 8, 8))
    assert model[1:](torch.rand(1, 4, 6, 6)).shape == (1, 2, 6, 6)
    detach(model)
    assert not any(x._forward_pre_hooks or x._forward_hooks for x in model.modules())


@pytest.mark.parametrize("reentrant", [False, True])
def test_the_guard_lets_checkpointing_threads_and_graphs_pass(reentrant):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = sequential()

        def forward(self, image):
            if self.training:
                return checkpoint_sequential(self.body, 2, image, use_reentrant=reentrant)
            return self.body(image)

    model, image = attach(Model(), NormalizeLight()), torch.rand(2, 3, 8, 8, requires_grad=True)
    model(image).sum().backward()
    assert model.body[0][0].weight.grad.any()
    with torch.no_grad(), ThreadPoolExecutor(4) as pool:
        expected = model.eval()(image)
        assert_close(list(pool.map(model, 16 * [image])), 16 * [expected])
        if reentrant:
            graph = torch.compile(model, fullgraph=True, backend="eager")
        else:
            graph = torch.export.export(model, (image,)).module()
        assert_close(graph(image), expected, rtol=0, atol=1e-4)
        with pytest.raises(ValueError, match="trained behind NormalizeLight"):
            model.forward(image)
