import json
import sys

import pytest

from tests.checking.scenes import GREEN_DUSK, scenes, write_coco, write_images
from tests.cli.commands import torchcc

MODEL = """
from tests.checking.scenes import detector

def load():
    print("loading")
    return detector
"""


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    images, targets = scenes(12, GREEN_DUSK)
    write_coco(write_images(tmp_path / "new", images) / "labels.json", targets)
    write_images(tmp_path / "train", scenes(12)[0])
    (tmp_path / "my_model.py").write_text(MODEL)


def test_images_alone():
    result = torchcc("check", "new", "--reference", "train", "--report", "page.html")
    assert (result.status, "Checking images" in result.err) == (0, True)
    assert "100% of the images lie outside" in result.out
    assert "    torchcc.integrations.ultralytics.prepare(model, site='new')\n" in result.out
    assert "    augment = torchcc.RandomLight.fit('new', reference='train')" in result.out
    assert torchcc("check", "new", "--report", "page.html").status == 0
    assert "To train" not in torchcc("check", "train", "--reference", "train").out


@pytest.mark.parametrize("model", ["my_model:load", "my_model:detector", "./my_model.py:load"])
def test_a_model_with_labels(model):
    options = ["--reference", "train", "--labels", "new/labels.json", "--json"]
    result = torchcc("check", "new", "--model", model, *options)
    assert json.loads(result.out)["best"] == "ColorTransfer, monge-kantorovich, rho 1.0"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--model", "my_model"], "module:function"),
        (["--model", "my_model:other"], "has no 'other'"),
        (["--model", "no_such_module:load"], "No module named"),
        (["--labels", "new"], "add --model"),
        (["--reference", "nowhere"], "no such file"),
    ],
)
def test_mistakes_get_one_message(options, said):
    result = torchcc("check", "new", *options)
    assert (result.status, said in result.err) == (2, True)
