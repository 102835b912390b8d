import re
import subprocess
import sys
import tarfile
from pathlib import Path

import cv2
import lightning
import torch
from torch.testing import assert_close

import torchcc
from tests.frameworks.recipes import RECIPES, run_recipe


def test_every_recipe_is_run():
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("test_*.py"))
    run = {(x, int(n or 0)) for x, n in re.findall(r'run_recipe\("([^"]+)"(?:, (\d))?', tests)}
    assert run == {(x, n) for x, blocks in RECIPES.items() for n in range(len(blocks))}


def test_the_package_imports_no_framework():
    names = ["albumentations", "kornia", "lightning", "timm", "transformers", "ultralytics"]
    code = f"import sys, torchcc; sys.exit(any(name in sys.modules for name in {names}))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
    sources = "".join(x.read_text("utf-8") for x in Path(torchcc.__file__).parent.rglob("*.py"))
    # One import is inside the function with which check opens an Ultralytics checkpoint.
    assert re.findall(r"( *)(?:import|from) ultralytics", sources) == [8 * " "]


def test_timm_runs_the_layer_in_every_method():
    recipe = run_recipe("timm")
    model, layer, config = recipe["model"].eval(), recipe["layer"], recipe["config"]
    mean, std = (torch.tensor(config[name]).view(3, 1, 1) for name in ("mean", "std"))
    picture = torchcc.io.read_image("photo.jpg").pixels[None] / 255
    got = [method((picture - mean) / std) for method in (model, model.forward_features)]
    assert torchcc.detach(model.get_submodule(config["first_conv"])) is layer
    balanced = (torchcc.WhiteBalance()(picture) - mean) / std
    assert (balanced - (picture - mean) / std).abs().max() > 0.1
    assert_close(got, [model(balanced), model.forward_features(balanced)], rtol=1e-3, atol=1e-4)


def test_lightning_trains_and_reloads_the_layer():
    classifier = run_recipe("Lightning")["Classifier"]
    model, images = classifier(), torch.rand(2, 3, 32, 32)
    trainer = lightning.Trainer(max_steps=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, torch.utils.data.DataLoader(list(zip(images, [0, 1], strict=True)), 2))
    trainer.save_checkpoint("last.ckpt")
    loaded = classifier.load_from_checkpoint("last.ckpt").eval()
    assert_close(loaded.network(images), model.eval().network(images))
    assert torchcc.detach(loaded.network)[1].strength != 1


def test_albumentations():
    recipe = run_recipe("albumentations")
    recipe["loaded"].set_random_seed(7)
    assert (recipe["loaded"](image=cv2.imread("photo.jpg"))["image"] == recipe["result"]).all()


def test_kornia():
    recipe = run_recipe("kornia")
    assert torch.equal(recipe["again"], recipe["result"])
    assert not torch.equal(recipe["result"], recipe["clips"])


def test_pairs_share_a_draw(monkeypatch):
    rand = torch.rand

    def twins(*shape, **options):
        """The recipe's pairs, as two copies of one picture."""
        return rand(*shape, **options) if options else rand(*shape[1:]).expand(*shape)

    monkeypatch.setattr(torch, "rand", twins)
    recipe = run_recipe("Pairs")
    for name in ("", "s"):
        assert torch.equal(recipe[f"new_left{name}"], recipe[f"new_right{name}"])
        assert not torch.equal(recipe[f"new_left{name}"], recipe[f"left{name}"])
    assert torch.equal(*recipe["pair"].values())


def test_webdataset():
    with tarfile.open("shard.tar", "w") as shard:
        shard.add("photo.jpg")
    expected = torchcc.WhiteBalance()(torchcc.io.read_image("photo.jpg").pixels)
    assert_close(run_recipe("WebDataset and other streams")["balanced"], [expected])


def test_the_meta_device():
    layer = torchcc.detach(run_recipe("Models built on the meta device")["model"])
    picture = torchcc.io.read_image("photo.jpg").pixels
    assert torch.equal(layer(picture), torchcc.WhiteBalance()(picture))
