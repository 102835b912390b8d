import copy
import logging
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from torch.testing import assert_close
from torchvision.transforms.functional import to_pil_image

import torchcc
from tests.checking.scenes import NAMES, detector, scenes
from tests.frameworks.recipes import run_recipe
from tests.release import third
from tests.release.test_stored import unpacked
from torchcc.checking.models import as_model
from torchcc.integrations import huggingface

SMALL = {
    **{f"{part}_layers": 1 for part in ("encoder", "decoder")},
    **{f"{part}_ffn_dim": 16 for part in ("encoder", "decoder")},
    **{f"{part}_attention_heads": 2 for part in ("encoder", "decoder")},
    "d_model": 16,
    "num_queries": 4,
}
BACKBONE = {"embedding_size": 8, "hidden_sizes": [8] * 4, "depths": [1] * 4, "layer_type": "basic"}


def detr():
    backbone = transformers.ResNetConfig(**BACKBONE, out_features=["stage4"])
    config = transformers.DetrConfig(backbone_config=backbone, **SMALL)
    processor = transformers.DetrImageProcessor(size={"shortest_edge": 48, "longest_edge": 96})
    return processor, transformers.DetrForObjectDetection(config)


def rt_detr():
    backbone = transformers.RTDetrResNetConfig(**BACKBONE, out_indices=[2, 3, 4])
    channels = {"encoder_in_channels": [8] * 3, "decoder_in_channels": [16] * 3}
    config = transformers.RTDetrConfig(
        backbone_config=backbone, encoder_hidden_dim=16, **channels, **SMALL
    )
    processor = transformers.RTDetrImageProcessor(
        size={"max_height": 64, "max_width": 64}, do_pad=True, pad_size={"height": 64, "width": 64}
    )
    return processor, transformers.RTDetrForObjectDetection(config)


@pytest.mark.parametrize("mode", ["L", "P"])
def test_datasets_keep_their_label_maps(mode):
    labels = Image.new(mode, (96, 56), 7)
    if mode == "P":
        labels.putpalette(range(48))
    labels.save("labels.png")
    example = run_recipe("Hugging Face datasets")["example"]
    assert example["annotation"].mode == mode
    assert (np.array(example["annotation"]) == 7).all()
    assert example["image"].tobytes() != Image.open("photo.jpg").tobytes()


@pytest.mark.parametrize("make", [detr, rt_detr])
def test_a_loaded_detector_sees_normalized_pictures_and_its_own_padding(make, reports):
    processor, model = make()
    recipe = run_recipe("Hugging Face models", 1, processor=processor, config=model.config)
    assert "from scratch, the model runs behind NormalizeLight" in reports.text
    assert "LAYER_NOT_LOADED" not in reports.text
    model, inputs = recipe["loaded"], recipe["inputs"]
    seen = []
    model.model.backbone.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    labels = [{"class_labels": torch.tensor([1]), "boxes": torch.full((1, 4), 0.4)}] * 2
    assert model(**inputs, labels=labels).loss.isfinite()

    numbers = (processor.image_mean, processor.image_std) if processor.do_normalize else (0.0, 1.0)
    mean, std = (torch.tensor(x).view(-1, 1, 1) for x in numbers)
    for got, given, mask in zip(seen[0], inputs["pixel_values"], inputs["pixel_mask"], strict=True):
        height, width = mask.any(1).sum(), mask.any(0).sum()
        expected = torch.zeros_like(given)
        picture = given[:, :height, :width] * std + mean
        expected[:, :height, :width] = (torchcc.NormalizeLight()(picture) - mean) / std
        assert not mask.all()
        assert_close(got, expected, rtol=0, atol=1e-4)
    transformers.pipeline("object-detection", model=model, image_processor=processor)("photo.jpg")
    assert len(seen) == 2
    assert seen[1].shape[0] == 1
    model.train()(**inputs, labels=labels)
    assert (seen[2] - seen[0]).abs().mean() > 0.01  # the augmentation


@pytest.mark.parametrize("fitted", [False, True])
def test_a_pretrained_model_is_augmented_and_saved_as_it_was(reports, fitted):
    for part in detr():
        part.save_pretrained("checkpoint")
    recipe, images = run_recipe("Hugging Face models"), torch.randn(8, 3, 32, 32).clamp(-1, 1)
    model, seen = recipe["model"], []
    assert "being pretrained, the model stays as it is" in reports.text
    if fitted:
        layer = torchcc.RandomLight.fit(["photo.jpg"], reference=["reference.jpg"])
        huggingface.attach(model, recipe["processor"], augment=layer).save_pretrained("trained")
    for name in ("config.json", "model.safetensors"):
        assert b"torchcc" not in Path("trained", name).read_bytes()
    model.load_state_dict(huggingface.load("trained").state_dict())
    model.model.backbone.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    model.eval()(images), model.train()(images)
    assert torch.equal(seen[0], images)
    assert (seen[1] - images).abs().mean() > 0.01


def test_where_the_weights_came_from_decides_unless_the_user_does():
    def layers(model, *choice):
        holder = huggingface.attach(model, processor, *choice).torchcc
        return [type(layer).__name__ for layer in holder.layer.layer]

    (processor, model), pair = detr(), ["RandomLight", "NormalizeLight"]
    model.save_pretrained("plain")
    kind, config = type(model), transformers.AutoConfig.from_pretrained("plain")
    assert layers(kind(config)) == pair
    assert layers(kind.from_pretrained("plain").train()) == pair[:1]
    assert layers(copy.deepcopy(kind.from_pretrained("plain"))) == pair[:1]
    chosen = kind.from_pretrained("plain")
    assert layers(chosen, torchcc.NormalizeLight()) == pair
    chosen.save_pretrained("layered")
    assert layers(huggingface.load("layered")) == pair
    huggingface.attach(chosen, processor, augment=torchcc.RandomWhiteBalance())
    assert layers(chosen, torchcc.WhiteBalance()) == ["RandomWhiteBalance", "WhiteBalance"]
    assert layers(chosen, None) == ["RandomWhiteBalance"]
    assert not hasattr(chosen.config, "torchcc")


def test_a_released_folder_keeps_its_layers(tmp_path):
    stored = unpacked(third.NAME, tmp_path / "release")
    results = torch.load(stored / "results.pt")
    found = huggingface.load(stored / "hugging face")(2 * results["image"] - 1).logits
    assert_close(found, results["hugging face"], rtol=1e-4, atol=1e-5)
    plain = transformers.AutoModelForImageClassification.from_pretrained(stored / "hugging face")
    plain.save_pretrained("again")
    with pytest.raises(ValueError, match="saved again after a plain from_pretrained"):
        huggingface.load("again")
    huggingface.attach(plain, transformers.ConvNextImageProcessor())
    assert_close(plain(2 * results["image"] - 1).logits, found, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"attn_implementation": "eager"}])
def test_plain_loading_stops_with_the_fix(options):
    processor, model = detr()
    for part in (processor, huggingface.attach(model, processor)):
        part.save_pretrained("saved")
    huggingface.load("saved", **options).save_pretrained("again")
    for load in (
        type(model).from_pretrained,
        transformers.AutoModel.from_pretrained,
        lambda path, **more: transformers.pipeline("object-detection", path, model_kwargs=more),
    ):
        for path in ("saved", "again"):
            with pytest.raises(ValueError, match=r"open it with torchcc\.integrations"):
                load(path, **options)
    transformers.AutoImageProcessor.from_pretrained("saved")
    transformers.PreTrainedConfig.from_json_file("saved/config.json")  # as Trainer resumes
    with pytest.raises(ValueError, match="trained behind NormalizeLight"):
        model.model(torch.rand(1, 3, 32, 32))


@pytest.fixture
def reports(caplog, monkeypatch):
    """What transformers logs."""
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    return caplog


def test_learned_values_are_saved(reports):
    (processor, model), images = detr(), torch.randn(1, 3, 32, 32).clamp(-1, 1)
    huggingface.attach(model.eval(), processor, torchcc.LearnableWhiteBalance(p=3.0))
    dict(model.named_parameters())["torchcc.layer.layer.1.strength"].data.fill_(0.5)
    model.save_pretrained("saved", max_shard_size="20kB")
    processor.save_pretrained("saved")
    loaded = huggingface.load("saved")
    loaded.load_state_dict(model.state_dict())
    assert_close(huggingface.load("saved")(images).logits, model(images).logits)
    assert len(list(loaded.torchcc.parameters())) == 3
    assert "LAYER_NOT_LOADED" not in reports.text
    assert Path("saved/config.json").stat().st_size < 5000

    torchcc.detach(model)
    model.save_pretrained("bare")
    assert not hasattr(huggingface.load("bare"), "torchcc")
    loaded.config.torchcc["version"] = 3
    loaded.save_pretrained("later")
    with pytest.raises(ValueError, match="upgrade torchcc"):
        huggingface.load("later")


@pytest.mark.parametrize(
    "options",
    [{"do_rescale": False}, {"do_normalize": False}, {"do_rescale": False, "do_normalize": False}],
)
def test_the_processors_convention_is_read(options):
    processor = transformers.DetrImageProcessor(do_resize=False, **options)
    photo, layer = torchcc.io.read_rgb("photo.jpg"), torchcc.WhiteBalance("gray-world")
    model = huggingface.attach(detr()[1].eval(), processor, layer)
    got, expected = (
        processor(x, return_tensors="pt")["pixel_values"] for x in (photo, layer(photo))
    )
    code = (expected.max() - expected.min()) / 200
    assert_close(torchcc.detach(model)(got), expected, rtol=0, atol=code.item())


def timm_processor():
    config = {"input_size": [3, 32, 32], "mean": [0.4, 0.5, 0.6], "std": [0.2, 0.3, 0.25]}
    return transformers.TimmWrapperImageProcessor(config, architecture="resnet18")


@pytest.mark.parametrize(
    "make",
    [
        lambda: transformers.EfficientNetImageProcessor(include_top=True),
        lambda: transformers.VivitImageProcessor(offset=True),
        lambda: transformers.MobileViTImageProcessor(),  # which is BGR
        lambda: transformers.Mask2FormerImageProcessor(
            size={"shortest_edge": 64, "longest_edge": 128}
        ),
        timm_processor,
    ],
)
def test_any_processors_range_order_and_padding_are_measured(make):
    """A known cast before the processor must equal the same cast after it."""
    processor, layer = make(), torchcc.WhiteBalance(temperature=4000)
    pictures = [Image.new("RGB", size, (150, 110, 60)) for size in ((96, 48), (48, 96))]
    given, expected = (
        processor(x, return_tensors="pt")["pixel_values"] for x in (pictures, layer(pictures))
    )
    black, white = (
        processor([Image.new("RGB", (64, 64), x)], return_tensors="pt")["pixel_values"]
        for x in ("black", "white")
    )
    adapter = torchcc.detach(huggingface.attach(detr()[1].eval(), processor, layer))
    assert_close(adapter(given), expected, rtol=0, atol=float((white - black).max()) / 255)


def test_check_takes_a_pair_or_a_pipeline():
    processor, model = detr()
    photo = torchcc.io.read_rgb("photo.jpg")
    outputs = model.eval()(**processor(photo, return_tensors="pt"))
    (own,) = processor.post_process_object_detection(outputs, 0.0, [photo.shape[1:]])
    pipeline = transformers.pipeline("object-detection", model=model, image_processor=processor)
    for given in ((processor, model.train()), pipeline):
        assert torchcc.check(given, [photo], [own]).sensitivity[0].score == pytest.approx(100)
    assert model.training


def test_check_opens_a_folder_with_its_layer_and_refuses_a_model_without_it():
    (processor, model), photo = detr(), torchcc.io.read_rgb("photo.jpg")
    for part in (processor, huggingface.attach(model, processor)):
        part.save_pretrained("saved")
    outputs = model.eval()(**processor(photo, return_tensors="pt"))
    (own,) = processor.post_process_object_detection(outputs, 0.0, [photo.shape[1:]])
    assert torchcc.check("saved", [photo], [own]).sensitivity[0].score == pytest.approx(100)
    with pytest.raises(ValueError, match="loaded without it"):
        torchcc.check((processor, type(model)(model.config)), [photo])
    line = as_model((processor, model)).line_for("torchcc.WhiteBalance()")
    exec(line, {**globals(), "model": model, "processor": processor})
    kinds = [type(x) for x in torchcc.detach(model).layer[0]]
    assert kinds == [torchcc.WhiteBalance, torchcc.NormalizeLight]


def test_check_matches_the_classes_of_a_hub_set_by_name():
    images, targets = scenes(3)
    classes = datasets.List(datasets.ClassLabel(names=NAMES[::-1]))
    boxes = datasets.List(datasets.List(datasets.Value("float32")))
    features = {"image": datasets.Image(), "objects": {"bbox": boxes, "category": classes}}
    rows = [
        {"bbox": [[*x[:2], 12, 12] for x in target["boxes"].tolist()], "category": [2, 1, 0]}
        for target in targets
    ]
    columns = {"image": [*map(to_pil_image, images)], "objects": rows}
    data = datasets.Dataset.from_dict(columns, datasets.Features(features))
    assert torchcc.check(detector, data, classes=NAMES).sensitivity[0].score > 99


class Balanced(transformers.ResNetModel):
    def __init__(self, config):
        super().__init__(config)
        layers = torchcc.RandomIlluminant(3000, tint=0), torchcc.WhiteBalance()
        torchcc.attach(self, torch.nn.Sequential(*layers, torchcc.LearnableWhiteBalance()))


def test_layers_built_in_a_subclass_survive_loading():
    model, images = Balanced(transformers.ResNetConfig(**BACKBONE)), torch.rand(2, 3, 32, 32)
    model.torchcc.layer[2].strength.data.fill_(0.5)
    model.save_pretrained("checkpoint")
    loaded = Balanced.from_pretrained("checkpoint").train()
    assert_close(torchcc.detach(loaded)(images), torchcc.detach(model)(images))
