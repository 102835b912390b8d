"""Label sets as tools export them. Each must give the boxes that the scenes were drawn with."""

import json
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchcc
from tests.checking.scenes import NAMES, detector, scenes, write_coco, write_images
from torchcc.io.objects import coco, open_labels
from torchcc.io.objects.matching import match

IMAGES, TARGETS = scenes(4)
FILES = [f"{index}.png" for index in range(4)]
SIZE = np.array([60, 40])
ORDER = NAMES[::-1]  # of the classes in the files


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text if isinstance(text, str) else json.dumps(text), encoding)
    return path


def objects(index):
    return zip(NAMES, TARGETS[index]["boxes"].view(3, 2, 2).numpy(), strict=True)


def box(corners):
    return [*corners.mean(0) / SIZE, *(corners[1] - corners[0]) / SIZE]


def outline(corners):
    (left, top), (right, bottom) = corners / SIZE
    return [left + 0.02, top, right, top + 0.02, right - 0.02, bottom, left, bottom - 0.02]


def write_yolo(folder, values=box, suffix=".txt"):
    for index in range(4):
        rows = [" ".join(map(str, [ORDER.index(x), *values(y)])) for x, y in objects(index)]
        write(folder / f"{index}{suffix}", "\n".join(rows))
    return folder


@pytest.fixture
def root(tmp_path):
    write_images(tmp_path / "set" / "images", IMAGES)
    return tmp_path / "set"


def assert_is_the_scenes(labels, images, names=FILES, classes=NAMES):
    keys, read = open_labels(labels, images, names)
    for index, name in enumerate(names[:4]):
        photo = read(keys[name], images / name)
        assert photo.names == tuple(classes)
        np.testing.assert_allclose(
            photo.boxes.numpy() * np.tile(SIZE, 2), TARGETS[index]["boxes"], atol=1e-3
        )
    assert len(keys) == 4


@pytest.mark.parametrize(
    ("values", "more"),
    [
        (lambda x: [*box(x), 0.9], ""),
        (lambda x: [*box(x), 12], ""),
        (lambda x: [*box(x), 0.9, 1], ""),
        (lambda x: [*box(x), 7, 0.9], ""),
        (lambda x: [*box(x), 0.1, 0.2, 0.3, 0.4], "kpt_shape: [2, 2]"),
        (lambda x: [*box(x), 0.1, 0.2, 2, 0, 0, 0], ""),
        (lambda x: [*box(x), 0.1, 0.2, 2, 0.3, 0.4, 1, 0.9, 5], ""),
        (outline, ""),
        (lambda x: [*outline(x), 0.99], ""),
        (lambda x: [*outline(x), 0.99, 1], ""),
        (lambda x: (np.array([*x, [x[0, 0], x[1, 1] - 1]]) / SIZE).ravel(), ""),
    ],
)
def test_every_kind_of_row(root, values, more):
    write(root / "data.yaml", f"names: {ORDER}\n{more}")
    assert_is_the_scenes(write_yolo(root / "labels", values), root / "images")


@pytest.mark.parametrize(
    "place", ["classes.txt", "obj.names", "labels/classes.txt", "labels/_darknet.labels"]
)
def test_class_lists(root, place):
    write_yolo(root / "labels", suffix=".TXT")
    write(root / place, "\r\n".join(ORDER) + "\r\n\r\n", "utf-8-sig")
    write(root / "notes.json", {"categories": []})
    for labels in (root, root / "labels", root / "images"):
        assert_is_the_scenes(labels, root / "images")


def test_the_sets_own_yaml_decides(root):
    labels = write_yolo(root / "labels")
    write(root / "camera.yaml", "%YAML:1.0\n---\nm: !!opencv-matrix\n  rows: 3")
    write(root / "coco8.yaml", "path: coco8\ntrain: images\nnames: [a, b, c]\ndownload: x")
    assert_is_the_scenes(labels, root / "images", classes="210")
    write(root / "a.yaml", "names: [x, y, z]")
    write(root / "mine.yml", "val: images\nnames: {0: on, 1: off, 2: 007}")
    assert_is_the_scenes(labels, root / "images", classes=["007", "off", "on"])
    write(root / "classes.txt", "\n".join(ORDER))
    with pytest.raises(ValueError, match=r"classes\.txt and .*mine\.yml name different"):
        assert_is_the_scenes(labels, root / "images")


@pytest.mark.parametrize(("kept", "scored"), [(3, 4), (1, 1)])
def test_a_picture_with_no_file_is_a_background_unless_most_have_none(root, kept, scored):
    write_yolo(root / "labels")
    for index in range(kept, 4):
        (root / f"labels/{index}.txt").unlink()
    assert len(open_labels(root / "labels", root / "images", FILES).keys) == scored
    assert ("count as holding no" in str(torchcc.check(None, root, root))) == (scored > kept)


def changed_coco(root, change, encoding="utf-8"):
    content = json.loads(write_coco(root / "a.json", TARGETS).read_text())
    change(content)
    return write(root / "a.json", json.dumps(content, ensure_ascii=False), encoding)


def each(part, **changes):
    def change(content):
        for one in content[part]:
            one |= {key: new(one[key]) for key, new in changes.items()}

    return change


@pytest.mark.parametrize(
    "change",
    [
        each("annotations", image_id=str, category_id=float),
        each("images", file_name="C:\\data\\upload\\{}".format),
        each("images", width=lambda _: None, height=lambda _: 0),
    ],
)
def test_coco_as_tools_write_it(root, change):
    assert_is_the_scenes(changed_coco(root, change), root, [f"images/{x}" for x in FILES])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_coco_with_accents(root, encoding):
    path = changed_coco(root, each("images", file_name="café {}".format), encoding)
    assert_is_the_scenes(path, root, [unicodedata.normalize("NFD", f"café {x}") for x in FILES])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (each("annotations", bbox=lambda x: [v / 60 for v in x]), r"within 0\.\.1"),
        (each("annotations", bbox=lambda x: [*x[:2], -3, 4]), "negative size"),
        (each("annotations", image_id="a{}".format), "no annotation's image_id"),
        (each("annotations", category_id=lambda x: x + 1), "category_id 3 is not"),
        (each("annotations", bbox=lambda _: [10**5 * "x"] * 4), "expected COCO"),
        (each("images", id=lambda x: x // 2), "image id 0 stands 2 times"),
        (lambda content: content.pop("categories"), "'categories' is missing"),
    ],
)
def test_a_faulty_coco_file_is_refused_in_a_few_words(root, change, cause):
    with pytest.raises(ValueError, match=cause) as error:
        assert_is_the_scenes(changed_coco(root, change), root / "images")
    assert len(str(error.value)) < 500


def test_the_limit_on_a_coco_file_is_the_stated_one(root):
    with (root / "a.json").open("wb") as file:
        file.truncate(coco.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 1024 MiB"):
        open_labels(root / "a.json", root, FILES)


def test_a_namesake_in_another_folder_takes_no_labels(root):
    names = [*FILES, "old/0.png"]
    assert_is_the_scenes(write_coco(root / "a.json", TARGETS), root / "images", names)
    with pytest.raises(ValueError, match=r"could be for a/0\.png or b/0\.png"):
        open_labels(root / "a.json", root, ["a/0.png", "b/0.png"])
    assert match(root / "val", FILES[:2], ["train/0.txt", "val/1.txt"]) == {"1.png": "val/1.txt"}


@given(st.sets(st.text("abc", min_size=1, max_size=3), min_size=1), st.sampled_from(["", "x/y/"]))
def test_any_tree_of_namesakes_is_matched_under_any_root(folders, above):
    names = ["/".join([*folder, "0.jpg"]) for folder in folders]
    names = [name for name in names if not any(x.endswith(f"/{name}") for x in names)]
    expected = {name: above + name for name in names}
    assert match(Path("/set"), names, expected.values()) == expected


def test_pascal_voc(root):
    for index in range(4):
        found = "".join(
            f"<object><name> {name}</name><part><name>arm</name></part><bndbox><xmin>{a}</xmin>"
            f"<ymin>{b}</ymin><xmax>{c}</xmax><ymax>{d}</ymax></bndbox></object>"
            for name, ((a, b), (c, d)) in objects(index)
        )
        head = '<?xml version="1.0" encoding="utf-8"?>\n<annotation><size><width>0</width></size>'
        write(root / f"Annotations/{index}.xml", f"{head}{found}</annotation>")
    assert_is_the_scenes(root, root / "images")
    with pytest.raises(ValueError, match="by name alone"):
        torchcc.check(detector, root / "images", root)
    assert torchcc.check(detector, root, root, classes=NAMES).corrections[0].score > 99


def test_labelme(root):
    for index in range(4):
        first, second, third = (corners for _, corners in objects(index))
        shapes = [
            ("red", "rectangle", first[::-1], None),
            ("green", "polygon", [second[0], second[0] + 1, second[0] + 2], 1),
            ("green", "polygon", [second[1], second[1] - 1, second[1] - 2], 1),
            ("blue", "circle", [third.mean(0), third.mean(0) + np.array([6, 0])], None),
            ("nose", "point", [first[0]], None),
        ]
        shapes = [
            {"label": a, "shape_type": b, "points": np.array(c).tolist(), "group_id": d}
            for a, b, c, d in shapes
        ]
        write(root / f"images/{index}.json", {"shapes": shapes})
    assert_is_the_scenes(root / "images", root / "images")


def test_the_hubs_rows(root):
    found = [
        {"bbox": [[*x[:2], 12, 12] for x in target["boxes"].tolist()], "category": [0, 1, 2]}
        for target in TARGETS
    ]
    rows = [{"image": image, "objects": one} for image, one in zip(IMAGES, found, strict=True)]
    assert torchcc.check(detector, rows).corrections[0].score > 99
    lines = [{"file_name": name, "objects": one} for name, one in zip(FILES, found, strict=True)]
    write(root / "images/metadata.jsonl", "\n".join(map(json.dumps, lines)))
    assert_is_the_scenes(root / "images", root / "images", classes="012")
