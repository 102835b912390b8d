"""Multi-color balance when a reference is spoiled or lost, and regions that follow a sample."""

import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchcc
import torchcc.functional as F
from torchcc import MultiColorBalance
from torchcc.metrics import ciede2000

SIX = [12, 13, 14, 15, 18, 21]
COVERS = {
    "skin": (0.6, 0.42, 0.35),
    "paper": (0.9, 0.85, 0.7),
    "blown": (1, 1, 1),
    "black": (0, 0, 0),
}


def chart(light="D65", exposure=1.0):
    """Its patches ``(24, 3)`` from their spectra, so that no matrix is exact."""
    return F.render(F.chart_reflectances().resample(range(400, 701, 10)).values * exposure, light)


def picture(colors):
    return colors.T.reshape(3, 4, 6).repeat_interleave(8, 1).repeat_interleave(8, 2).clamp(0, 1)


def boxes(patches):
    corners = [[8 * (i % 6) + 1, 8 * (i // 6) + 1] for i in patches]
    corners = torch.tensor([[x, y, x + 6, y + 6] for x, y in corners])
    return tv_tensors.BoundingBoxes(corners, format="XYXY", canvas_size=(32, 48))


def difference(first, second):
    return ciede2000(*(F.to_lab(x[:, ::8, ::8].flatten(1).T) for x in (first, second)))


@pytest.mark.parametrize("method", ["matrix", "n-color"])
@pytest.mark.parametrize("light", ["D50", "FL2", "LED-B3"])
@pytest.mark.parametrize("cover", COVERS)
def test_one_spoiled_reference_of_six_moves_no_other_colour(light, cover, method):
    seen, layer = chart(light, 0.6), MultiColorBalance(chart()[SIX], method=method)
    sound = layer(picture(seen), regions=boxes(SIX))
    for place, patch in enumerate(SIX):
        if (cover, patch) == ("paper", 18):  # white on white
            continue
        spoiled = seen.clone()
        spoiled[patch] = torch.tensor(COVERS[cover])
        result, others = layer(picture(spoiled), regions=boxes(SIX)), torch.arange(6) != place
        assert torch.equal(result, layer(picture(spoiled), regions=boxes(SIX), weights=others))
        if method == "matrix":  # n-color balance itself changes more without a reference
            assert difference(result, sound)[torch.arange(24) != patch].mean() < 3
            assert torch.equal(layer.fit(picture(spoiled), regions=boxes(SIX)).used, others)


def test_sound_references_all_count_under_any_matrix():
    target = F.chart_colors(space="linear").clamp(min=0.0)
    target = target[torch.rand(300, 24).argsort(-1)[:, :6]]
    matrices = (torch.eye(3) + 0.4 * torch.rand(300, 3, 3)) * (0.1 + 0.4 * torch.rand(300, 3, 1))
    fit = MultiColorBalance(target, space="linear").fit(source=target @ matrices.mT)
    assert fit.used.all()


def test_two_covered_references_do_not_hide_each_other():
    seen, eight = chart("D50", 0.6), [*SIX, 16, 17]
    seen[[12, 13]] = torch.tensor(COVERS["skin"])
    used = MultiColorBalance(chart()[eight]).fit(source=seen[eight]).used
    assert used.tolist() == [False, False, *[True] * 6]


@pytest.mark.parametrize("color", [(1.0, 0.9, 0.7), (0.01, 0.0, 0.01), (torch.nan, 0.5, 0.5)])
def test_of_four_the_three_sound_ones_stay_exact(color):
    seen, target = chart("FL2", 0.6)[12:16], chart()[12:16]
    seen[3] = torch.tensor(color)
    layer = MultiColorBalance(target)
    assert_close(layer(seen[:3].T[..., None], source=seen)[..., 0].T, target[:3], atol=1e-4, rtol=0)
    matrix, _, fallback = fit = layer.fit(source=seen)
    assert (matrix is fit.matrix, bool(fallback)) == (True, False)
    assert pickle.loads(pickle.dumps(fit)).used.tolist() == [True, True, True, False]


def test_weights_come_with_a_call():
    seen, weights = chart("FL2", 0.6), torch.tensor([[1.0, 2, 3, 0, 1, 1], [1, 1, 1, 1, 1, 0]])
    images, layer = picture(seen).expand(2, -1, -1, -1), MultiColorBalance(chart()[SIX])
    expected = MultiColorBalance(chart()[SIX], weights=weights)(images, source=seen[SIX])
    assert torch.equal(layer(images, source=seen[SIX], weights=weights), expected)
    assert not torch.equal(*expected)
    assert torch.equal(layer.fit(list(images), source=seen[SIX], weights=weights).used, weights > 0)


@pytest.mark.parametrize("output", ["srgb", "xyz"])
def test_with_every_reference_lost_a_picture_keeps_its_colours_alone_as_in_a_batch(output):
    image, here = picture(chart("FL2", 0.6)), boxes(SIX).data
    layer = MultiColorBalance(F.chart_colors(space=output)[SIX], output_space=output)
    alone = layer(image, regions=here + 100)
    assert_close(alone, F.convert(image, "srgb", output), atol=1e-5, rtol=0)
    assert_close(layer([image, image], regions=[here, here + 100])[1], alone)
    fit = layer.fit(image, regions=here + 100)
    assert (bool(fit.fallback), bool(fit.used.any())) == (True, False)


@pytest.mark.parametrize("as_masks", [False, True])
def test_regions_under_a_key_follow_flips_and_crops(as_masks):
    image, regions = tv_tensors.Image(picture(chart("FL2", 0.6))), boxes(SIX)
    expected = MultiColorBalance(chart()[SIX])(image, regions=regions)
    if as_masks:
        regions = tv_tensors.Mask(
            torch.stack([picture(torch.eye(24)[i].expand(3, 24).T)[0] for i in SIX])
        )
    moves = v2.Compose([v2.RandomHorizontalFlip(1.0), v2.CenterCrop((28, 44))])
    layer = MultiColorBalance(chart()[SIX], regions="references")
    sample = v2.Compose([moves, layer])({"image": image, "references": regions})
    assert_close(sample["image"], moves(expected), atol=1e-4, rtol=0)
    pairs = [(image, {"references": regions}), moves(image, {"references": regions})]
    images, _ = layer(*map(list, zip(*pairs, strict=True)))
    assert_close(images, [expected, moves(expected)], atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="no key 'references'; it has 'boxes', 'image'"):
        layer({"image": image, "boxes": regions})


def test_boxes_for_another_canvas_are_refused():
    cropped = picture(chart())[:, 4:]
    for call in (
        MultiColorBalance(chart()[SIX], regions=boxes(SIX)),
        lambda x: MultiColorBalance(chart()[SIX])(x, regions=boxes(SIX)),
        torchcc.WhiteBalance(region=boxes([21])),
        torchcc.WienerReflectance(regions=boxes(range(24))),
    ):
        with pytest.raises(ValueError, match=r'\(32, 48\).*\(28, 48\).*regions="references"'):
            call(cropped)


class Scaled(nn.Module):
    def forward(self, image, weights=1.0, **others):
        return image * weights, others


@pytest.mark.parametrize(
    "wrap", [lambda x: x, torchcc.Adapter, lambda x: nn.Sequential(nn.Identity(), x)]
)
def test_an_attached_layer_gets_its_options_and_the_model_keeps_its_own(wrap):
    images, layer = picture(chart("FL2", 0.6))[None], MultiColorBalance(chart()[SIX])
    model = torchcc.attach(Scaled(), wrap(layer))
    result, others = model(images, regions=boxes(SIX), weights=2.0, flag=1)
    assert torch.equal(result, 2 * layer(images, regions=boxes(SIX)))
    assert others == {"flag": 1}
    assert torchcc.attach(Scaled(), torchcc.WhiteBalance())(images, mask=3)[1] == {"mask": 3}


@pytest.mark.compiler
def test_leaving_out_compiles_and_exports(tmp_path):
    import onnxruntime

    seen = chart("FL2", 0.6).repeat(2, 1, 1)
    seen[1, 13] = torch.tensor(COVERS["skin"])
    images, regions = torch.stack([picture(x) for x in seen]), boxes(SIX).data
    layer = MultiColorBalance(chart()[SIX], regions=regions)
    fit = torch.compile(lambda x: layer.fit(x).used, fullgraph=True, backend="aot_eager")
    assert fit(images).sum(-1).tolist() == [6, 5]
    model = torchcc.attach(nn.Identity(), MultiColorBalance(chart()[SIX]))
    compiled = torch.compile(model, backend="aot_eager")
    assert_close(compiled(images, regions=regions), layer(images), atol=1e-4, rtol=0)
    torch.onnx.export(layer.eval(), (images.flip(0),), tmp_path / "a.onnx", input_names=["x"])
    (found,) = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"x": images.numpy()})
    assert_close(torch.from_numpy(found), layer(images), atol=1e-4, rtol=0)


def test_four_sound_references_cannot_outvote_one_of_them():
    order = torch.rand(100, 18).argsort(-1)
    seen = chart("D50", 0.6)[order[:, :6]].clamp(min=0.1)
    seen[:, :2], seen[:, 2] = 1.0, torch.tensor(COVERS["paper"])
    used = MultiColorBalance(chart()[order[:, :6]]).fit(source=seen).used
    assert used.unique(dim=0).tolist() == [[False, False, True, True, True, True]]


def test_in_linear_values_black_is_relative_to_the_other_references():
    target = 0.1 + 0.6 * torch.eye(4, 3)
    seen = 0.01 * target * torch.tensor([1, 1, 1, 0.01]).unsqueeze(-1)
    used = MultiColorBalance(target, space="linear").fit(source=seen).used
    assert used.tolist() == [True, True, True, False]
