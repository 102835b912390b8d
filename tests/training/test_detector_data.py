import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torch.testing import assert_close
from torchvision.ops import masks_to_boxes

from tests.training.detection_files import COLORS, scenes, write_coco, write_yolo
from torchcc.io.objects import read_annotations
from training.detector import cubes
from training.detector.batches import random_view, view_of_object
from training.detector.photos import Photos


def assert_is_the_scenes(path):
    photos = Photos(read_annotations(path), list(COLORS), 32)
    assert len(photos) == 4
    for index, (_, name, box) in enumerate(scenes(4)):
        image, target = photos[index]
        assert image.shape == (3, 24, 32)
        assert_close(target["boxes"], torch.tensor([box]) / 2)
        assert target["labels"].tolist() == [1 + list(COLORS).index(name)]
        assert tuple(image[:, box[1] // 2 + 4, box[0] // 2 + 4].tolist()) == COLORS[name]


def test_layouts(tmp_path):
    assert_is_the_scenes(write_yolo(tmp_path / "a"))
    write_yolo(tmp_path / "b", images="images/train", labels="labels/train")
    assert_is_the_scenes(tmp_path / "b/images/train")
    assert_is_the_scenes(write_coco(tmp_path / "c").parent)
    official = {"images": "val2017", "annotations": "annotations/instances_val2017.json"}
    assert_is_the_scenes(write_coco(tmp_path / "d", **official))


def test_yolo_as_other_tools_save_it(tmp_path):
    folder = write_yolo(tmp_path)
    (tmp_path / "data.yaml").write_text("names:\n  1: blue\n  0: red\n", encoding="utf-8-sig")
    left, top, right, bottom = np.array(next(scenes(1))[2]) / (64, 48, 64, 48)
    polygon = f"0 {left} {top} {right} {top} {right} {bottom}\r\n\r\n"
    (folder / "labels/0.txt").write_text(polygon, encoding="utf-8-sig")
    (folder / "images/._0.png").write_bytes(b"resource fork")
    assert_is_the_scenes(folder)
    (folder / "labels/1.txt").write_text("")
    (folder / "labels/2.txt").unlink()
    assert [len(photo.boxes) for photo in read_annotations(folder)] == [1, 0, 0, 1]


@pytest.mark.parametrize(
    "line", ["0 30 20 18 18", "5 0.5 0.5 0.1 0.1", "red 0.5 0.5 0.1 0.1", "0 1"]
)
def test_bad_yolo_lines_are_named(tmp_path, line):
    (write_yolo(tmp_path) / "labels/1.txt").write_text(line)
    with pytest.raises(ValueError, match=rf"1\.txt.*{line}"):
        read_annotations(tmp_path / "train")


def test_bad_coco_files_are_named(tmp_path):
    path = write_coco(tmp_path)
    exif = Image.Exif()
    exif[274] = 6
    next(scenes(1))[0].save(path.with_name("0.png"), exif=exif)
    with pytest.raises(ValueError, match="EXIF orientation"):
        Photos(read_annotations(path), ["red"], 32)[0]
    path.with_name("1.png").unlink()
    with pytest.raises(ValueError, match=r"names 1\.png"):
        read_annotations(path)
    path.write_text(json.dumps({"images": []}))
    with pytest.raises(ValueError, match="expected COCO"):
        read_annotations(path)


@given(st.integers(0, 1000), st.sampled_from([32, 56, 96]))
def test_boxes_follow_their_pixels(seed, crop):
    image = torch.zeros(3, 48, 64, dtype=torch.uint8)
    image[:, 10:30, 14:38] = 255
    target = {"boxes": torch.tensor([[14.0, 10, 38, 30]]), "labels": torch.tensor([1])}
    target["iscrowd"] = torch.tensor([False])
    view, moved = random_view(image, target, crop, np.random.default_rng(seed))
    assert view.shape == (3, crop, crop)
    if crop == 96 or len(moved["boxes"]):
        found = masks_to_boxes(view[:1] > 127) + torch.tensor([0, 0, 1, 1])
        assert_close(moved["boxes"], found, rtol=0, atol=1)


@given(st.integers(0, 1000), st.sampled_from([(24, 56), (40, 32), (96, 96)]))
def test_a_view_of_an_object_shows_it_where_its_box_is(seed, crop):
    image = torch.zeros(3, 48, 64, dtype=torch.uint8)
    image[:, 36:42, 50:58] = 255
    target = {"boxes": torch.tensor([[50.0, 36, 58, 42]]), "labels": torch.tensor([1])}
    target["iscrowd"] = torch.tensor([False])
    view, moved = view_of_object(image, target, crop, np.random.default_rng(seed))
    assert view.shape == (3, *crop)
    found = masks_to_boxes(view[:1] > 127) + torch.tensor([0, 0, 1, 1])
    assert_close(moved["boxes"], found, rtol=0, atol=1)


def test_no_photograph_is_in_two_splits(shared):
    root = shared.absolute() / "detection"
    rows = (root / "rubyrizz/photo_groups.tsv").read_text().splitlines()[1:]
    groups = {root / "rubyrizz" / row.split("\t")[0]: row.split("\t")[1] for row in rows}
    splits = cubes.rubyrizz(root / "rubyrizz").values()
    used = [groups[photo.source] for split in splits for photo in split.photos]
    assert len(set(used)) == len(used) > 100
    splits = cubes.lazycube(root / "lazycube").values()
    shots = [photo.source.name.split(".rf.")[0] for split in splits for photo in split.photos]
    assert len(set(shots)) == len(shots) == 132


def test_lazycubes_neighbouring_shots_stay_in_one_split(monkeypatch, tmp_path):
    shots = [cubes.Photo(tmp_path / f"{i:03}.jpg", torch.zeros(0, 4), (), ()) for i in range(64)]
    folders = dict(zip(cubes.FOLDERS, (shots[::3], shots[1::3], shots[2::3]), strict=True))
    monkeypatch.setattr(cubes, "read_annotations", lambda folder: folders[folder.name])
    splits = cubes.lazycube(tmp_path)
    dealt = {int(x.source.stem): name for name, split in splits.items() for x in split.photos}
    assert set(dealt.values()) == {"train", "valid", "test"}
    assert all(dealt[i] == dealt[i - i % 4] for i in range(64))
