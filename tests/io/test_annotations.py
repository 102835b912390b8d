"""Telling annotations from photographs, by their pixels and by their place."""

import io
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageOps

from tests.io.files import color_mask, encoded, kitti_flow, scene, segments
from torchcc.io import read_image
from torchcc.io.annotations.content import annotation_kind
from torchcc.io.annotations.layout import Evidence, evidence, place_of

NONE, SUSPECTED, PAIRED, CERTAIN = Evidence


def kind(picture, found=NONE, name="png"):
    return annotation_kind(read_image(encoded(np.asarray(picture), name)), found)


def compressed(picture, quality):
    return Image.open(io.BytesIO(encoded(np.asarray(picture), quality=quality)))


def on_white(picture, size):
    page = Image.new("RGB", (240, 180), "white")
    page.paste(picture.resize(size), (50, 40))
    return page


@pytest.mark.parametrize("count", [2, 18, 120])
@pytest.mark.parametrize("seed", range(3))
def test_masks_in_any_colour_code(count, seed):
    numbers = segments(count, seed=seed)
    for mask in (
        color_mask(count, seed=seed),
        (numbers[..., None] + 5_000_000 >> [0, 8, 16]) & 255,  # COCO panoptic
        numbers[..., None] * [1, 0, 0],
        numbers[..., None] % 19 * [1, 2, 3],
        np.stack([numbers % 20] * 3, -1),
    ):
        assert "mask" in kind(mask.astype(np.uint8))


def test_thin_lines_an_empty_mask_flow_and_normals():
    lanes = Image.new("RGB", (200, 150))
    assert "mask" in kind(lanes)
    for start, color in ((20, "red"), (90, "lime"), (170, "blue")):
        ImageDraw.Draw(lanes).line((start, 149, 100, 30), color)
    assert "mask" in kind(lanes)
    assert "flow" in annotation_kind(read_image(kitti_flow()))
    x, y = np.meshgrid(*[np.linspace(-0.7, 0.7, 50)] * 2)
    normals = np.stack([x, y, np.sqrt(1 - x**2 - y**2)], -1)
    assert "normals" in kind((127.5 * (normals + 1)).round().astype(np.uint8))


def test_soft_edges_count_only_with_a_telling_place():
    resized = Image.fromarray(color_mask(6, (200, 300))).resize((225, 150), Image.BILINEAR)
    blob = Image.new("RGB", (200, 150))
    ImageDraw.Draw(blob).ellipse((40, 30, 150, 120), "white")
    for picture, name, needed in (
        (resized, "png", SUSPECTED),
        (blob, "jpeg", SUSPECTED),
        (color_mask(6, (200, 300)), "jpeg", PAIRED),
    ):
        assert kind(picture, NONE, name) is None
        assert "mask" in kind(picture, needed, name)


FLATTENED = {
    "as it is": lambda p: p,
    "compressed": lambda p: compressed(p, 20),
    "dark": lambda p: compressed(p.point(lambda v: v // 16), 75),
    "foggy": lambda p: compressed(p.point(lambda v: 150 + v // 12), 75),
    "small on white": lambda p: on_white(p, (40, 30)),
    "on white": lambda p: on_white(p, (140, 100)),
    "posterised": lambda p: ImageOps.posterize(p, 4),
    "once a GIF": lambda p: p.quantize(64).convert("RGB"),
    "enlarged": lambda p: p.resize((48, 48)).resize((192, 192), Image.NEAREST),
    "out of focus": lambda p: p.resize((5, 5)).resize((200, 200), Image.BICUBIC),
    "gray": lambda p: p.convert("L").convert("RGB"),
}


@pytest.mark.parametrize("change", FLATTENED)
def test_flat_photographs_are_not_masks_even_as_png_under_a_telling_name(change):
    for name in ("coffee", "astronaut", "rocket", "retina", "hubble_deep_field"):
        picture = FLATTENED[change](Image.fromarray(scene(name)))
        assert kind(picture) is kind(picture, SUSPECTED) is None, name


def test_a_gray_card_is_not_a_mask():
    assert kind(Image.new("RGB", (40, 30), (150, 128, 90))) is None


def test_public_photographs_and_a_public_mask(shared):
    assert "mask" in annotation_kind(read_image(shared / "formats" / "coco_panoptic_mask.png"))
    for pattern in ("photos/*.jpg", "sfu/*.tif", "illuminants/gehler/**/*00.png"):
        for path in shared.glob(pattern):
            image = read_image(path)
            image = replace(image, metadata=replace(image.metadata, format="png"))
            assert annotation_kind(image, SUSPECTED) is None, path


@pytest.mark.parametrize(
    ("name", "other", "expected"),
    [
        ("gtFine/train/aachen/aachen_0_19_gtFine_color.png", "", CERTAIN),
        ("VOC2012/SegmentationClass/2007_32.png", "", CERTAIN),
        ("annotations/panoptic_val2017/139.png", "", CERTAIN),
        ("training/flow_occ/000000_10.png", "", CERTAIN),
        ("flow_viz/alley_1/frame_1.png", "clean/alley_1/frame_1.png", CERTAIN),
        ("scene/7_depth.png", "scene/7_rgb.png", CERTAIN),
        ("depth/7.exr", "rgb/7.png", CERTAIN),
        ("masks/7.jpg", "images/7.jpg", PAIRED),
        ("train/ADE_1_seg.png", "train/ADE_1.jpg", PAIRED),
        ("case1/mask.png", "case1/image.png", PAIRED),
        ("masks/7.png", "images/8.jpg", SUSPECTED),
        ("a/7.png", "b/7.jpg", SUSPECTED),
        ("mask/7.jpg", "face/7.jpg", SUSPECTED),
        ("with_mask/7.png", "faces/7.jpg", SUSPECTED),
        ("lava_flow/7.png", "river/7.jpg", SUSPECTED),
        ("normal/7.png", "images/7.png", SUSPECTED),
        ("GT/7.png", "images/7.png", SUSPECTED),
        ("depth/images/7.png", "images/7.png", NONE),
        ("depth/rgb/7.png", "images/7.png", NONE),
        ("depth/train/image_2/7.png", "images/7.png", NONE),
        ("gtFine/leftImg8bit/a_leftImg8bit.png", "", NONE),
        ("images/7.png", "masks/7.png", NONE),
        ("flowers/7.png", "images/7.png", NONE),
    ],
)
def test_what_a_place_says(name, other, expected):
    path = PurePosixPath(name)
    places = [place_of(PurePosixPath(one)) for one in (name, other) if one]
    assert evidence(path, [place for place in places if place.name == places[0].name]) == expected
