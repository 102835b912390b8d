"""The files beside a data set's pictures lead to the corrected ones, and leak nothing."""

import json
from xml.etree import ElementTree

import pytest
import yaml

from tests.cli.commands import contents, manifest, photo, torchcc


@pytest.fixture
def source(tmp_path):
    photo(tmp_path / "set/images/a.png")
    return tmp_path / "set"


def balance(source, target, *options):
    return torchcc("balance", source, target, "--temperature", 5000, "--workers", 1, *options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "path: {source}  # the root\ntrain: images\n",
        "path: '{source}/'\ntrain: [images]\n",
        "train: {source}/images\n",
        "path: {source.parent}\ntrain:\n  - set/images\n",
        "path: {source.parent}/link\ntrain: images\n",
        "path: set\ntrain: images\n",
    ],
)
def test_a_data_yaml_leads_into_the_output(source, tmp_path, monkeypatch, text, encoding):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "link").symlink_to(source)
    rest, target = "val: /elsewhere/set\nnames: [on, off]  # two\n", tmp_path / "a: #1"
    (source / "data.yaml").write_text(text.format(source=source) + rest, encoding)
    assert balance(source, target).status == 0
    written = (target / "data.yaml").read_text("utf-8")
    data = yaml.safe_load(written)
    train = data["train"][0] if isinstance(data["train"], list) else data["train"]
    assert tmp_path / data.get("path", "") / train == target / "images"
    assert written.endswith(rest)
    assert "2 already done" in balance(source, target).out


def test_other_yaml_is_copied_as_it_is(source, tmp_path):
    texts = {
        "a": "path: .\ntrain: images\n",
        "b": "%YAML:1.0\nm: !!opencv-matrix\n",
        "c": "",
        "d": "- 1",
    }
    for name, text in texts.items():
        (source / f"{name}.yaml").write_text(text)
    assert balance(source, tmp_path / "out").status == 0
    assert {name: (tmp_path / f"out/{name}.yaml").read_text() for name in texts} == texts


def test_lists_and_labels_with_absolute_paths_lead_into_the_output(source, tmp_path):
    old, target = source / "images/a.png", source / 'R&D "2"'
    others = f"{source}2/b.png\n/mnt{source}/c.png\n{target}/d.png\n"
    (source / "train.txt").write_text(f"{old}\n{others}")
    (source / "coco.json").write_text(json.dumps({"images": [{"file_name": str(old)}]}))
    (source / "a.xml").write_text(f"<annotation><path>{old}</path></annotation>")
    (target).mkdir()
    (target / "train.txt").write_bytes((source / "train.txt").read_bytes())  # an earlier release's
    assert balance(source, target).status == 0
    new = str(target / "images/a.png")
    assert (target / "train.txt").read_text() == f"{new}\n{others}"
    assert json.loads((target / "coco.json").read_text())["images"][0]["file_name"] == new
    assert ElementTree.parse(target / "a.xml").findtext("path") == new


def test_labelme_loses_its_old_picture_unless_that_is_the_only_one(source, tmp_path):
    labels = {"shapes": [{"label": "é"}], "imageData": "iVBORw0KGgo=", "imageWidth": 32}
    paths = {"one": "images\\a.png", "images/a": "C:\\old\\x.png", "lone": "gone.png"}
    for name, path in paths.items():
        (source / f"{name}.json").write_text(json.dumps(labels | {"imagePath": path}))
    result = balance(source, tmp_path / "out")
    for name, path in (("one", "images/a.png"), ("images/a", "a.png")):
        found = json.loads((tmp_path / f"out/{name}.json").read_bytes())
        assert found == labels | {"imagePath": path, "imageData": None}
    assert (result.status, "failed: lone.json" in result.err) == (1, True)
    assert balance(source, tmp_path / "out", "--copy", "lone.json").status == 0
    assert contents(tmp_path / "out")["lone.json"] == contents(source)["lone.json"]


def test_only_pictures_and_labels_come_through_a_link_that_leads_outside(source, tmp_path):
    outside = photo(tmp_path / "outside/picture.png").parent
    files = {
        "key": "private",
        "notes.txt": "private 1\nprivate 2",
        "c.json": '{"token": "private"}',
    }
    labels = {"blob": "0 0.5 0.5 0.2 0.2\n", "empty.txt": "", "coco.json": '{"images": []}'}
    for name, text in (files | labels).items():
        (outside / name).write_text(text)
    (source / "linked").symlink_to(outside)
    (source / "gtFine").mkdir()
    for name in ("0.txt", "gtFine/0.png"):
        (source / name).symlink_to(outside / "key")
    assert balance(source, tmp_path / "out").status == 1
    written = contents(tmp_path / "out")
    assert not any(b"private" in data for data in written.values() if data)
    assert {f"linked/{name}" for name in (*labels, "picture.png")} <= written.keys()
    assert "linked from outside" in manifest(tmp_path / "out")["linked/key"]["note"]
    balance(source, tmp_path / "out", "--copy", "notes.txt")
    assert (tmp_path / "out/linked/notes.txt").exists()
