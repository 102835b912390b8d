import json
import re
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from tests.checking.scenes import GREEN_DUSK, scenes, write_coco, write_images
from tests.cli.commands import torchcc
from torchcc import checking
from torchcc.cli.app import app
from torchcc.io import sources as sources_of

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
    again = "check", "new", "--report", "page.html", "--no-pictures"
    assert (torchcc(*again).status, torchcc(*again, "--overwrite").status) == (2, 0)
    assert "image/jpeg" not in Path("page.html").read_text()
    assert torchcc("balance", "new", "out", "--report", "page.html").status == 2
    assert "Nothing needs doing" in torchcc("check", "train", "--reference", "train").out


def test_no_message_advises_an_option_that_the_command_lacks():
    Path("new/damaged.png").write_bytes(Path("new/0.png").read_bytes()[:16] + 40 * b"\x7f")
    sources = [*Path(checking.__file__).parent.glob("*.py"), Path(sources_of.__file__)]
    said = torchcc("check", "new").out + "".join(path.read_text() for path in sources)
    known = {name for x in get_command(app).commands["check"].params for name in x.opts}
    assert "damaged.png" in said
    assert set(re.findall(r"--[a-z][a-z-]+", said)) <= known


@pytest.mark.parametrize("model", ["my_model:load", "my_model:detector", "./my_model.py:load"])
def test_a_model_with_labels(model):
    options = ["--reference", "train", "--labels", "new/labels.json", "--json"]
    result = torchcc("check", "new", "--model", model, *options)
    assert json.loads(result.out)["best"] == "ColorTransfer, monge-kantorovich, rho 1.0"


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--model", "my_model"], "no such model file"),
        (["--model", "best.pt"], "no such model file"),
        (["--model", "new"], "a Hugging Face folder"),
        (["--model", "my_model:other"], "has no 'other'"),
        (["--model", "no_such_module:load"], "No module named"),
        (["--labels", "new"], "add --model"),
        (["--reference", "nowhere"], "no such file"),
    ],
)
def test_mistakes_get_one_message(options, said):
    result = torchcc("check", "new", *options)
    assert (result.status, said in result.err) == (2, True)
