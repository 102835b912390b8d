"""A tree with every awkward kind of file goes through ``torchcc balance``, and comes out whole."""

import io
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

from tests.cli.commands import contents, manifest, pixels, torchcc
from tests.io.dng import write_dng
from tests.io.files import (
    color_mask,
    encoded,
    kitti_flow,
    mpo,
    scene,
    segments,
    tiff,
    tiff_with_preview,
)
from torchcc import WhiteBalance
from torchcc.dataset import manifest as manifests
from torchcc.dataset.operations.base import checksum
from torchcc.io import read_image

WARM = (scene("astronaut") * [1, 0.85, 0.6]).astype(np.uint8)
INFRARED = scene("chelsea")[..., :1]


def annotations():
    depth = np.where(segments() > 3, segments(), np.nan).astype(np.float32)
    return {
        "annotations/panoptic_val2017/1.png": encoded(color_mask(), "png"),
        "gtFine/a_gtFine_color.png": encoded(
            np.dstack([color_mask(), color_mask()[..., 0]]), "png"
        ),
        "SegmentationClass/1.png": encoded(color_mask(3), "png"),
        "unheard/of.bmp": encoded(color_mask(), "bmp"),
        "unheard/of.png": kitti_flow(),
        "masks/1.jpg": encoded(color_mask(4, (200, 300))),
        "depth/1.exr": b"v/1\x01" + bytes(60),
        "other/instances.tif": tiff(segments().astype(np.int32)),
        "other/heights.tif": tiff(segments().astype(np.int16)),
        "other/distances.tif": tiff(depth),
        "other/gray.pgm": encoded(segments().astype(np.uint8), "ppm"),
        "other/palette.gif": encoded(WARM, "gif"),
        "other/layers.psd": b"8BPS" + bytes(60),
        "other/video.mjpg": encoded(WARM) * 2,
        "other/cube.raw": bytes(range(256)),
    }


def other_files():
    return {
        "labels/1.txt": b"0 0.5 0.5 0.2 0.2\n",
        "other/cube.hdr": b"ENVI\nsamples = 16\n",
        "other/._phone.HEIC": b"\0\5\x16\7",
        "BMW": b"BM is how this text begins",
    }


def photographs():
    planar = {"photometric": "rgb", "planarconfig": "separate"}
    return {
        "images/1.jpg": encoded(WARM, quality=70),
        "images/no suffix": encoded(WARM),
        "images/cut.jpg": encoded(WARM)[:-2],
        "images/turned.jpg": encoded(WARM, xmp=b'<a tiff:Orientation="6"/>'),
        "images/stereo.jpg": mpo(WARM, WARM[::-1]),
        "images/stereo.mpo": mpo(WARM, WARM[::-1]),
        "images/infrared.tif": tiff(
            np.dstack([WARM, INFRARED]), photometric="rgb", extrasamples=[0]
        ),
        "images/planar.tif": tiff(WARM.transpose(2, 0, 1), **planar),
        "images/preview.tif": tiff_with_preview(WARM),
        "images/a.qoi": bytes(imagecodecs.qoi_encode(WARM)),
        "images/a.avif": encoded(WARM, "avif", speed=10),
        "images/a.jp2": encoded(WARM, "jpeg2000"),
        **{f"images/a.{name}": encoded(WARM, name) for name in ("png", "ppm", "tga")},
        "with_mask/1.png": encoded(WARM, "png"),
    }


FAILURES = {
    "bad/half.jpg": (encoded(WARM)[:2000], "truncated"),
    "bad/action.GPR": (tiff(INFRARED), "LibRaw"),
    "bad/sky.hdr": (b"#?RADIANCE\n", "--copy '*.hdr'"),
}


def write(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def balance(source, target, *arguments):
    return torchcc("balance", source, target, "--estimator", "gray-world", *arguments)


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    bad = {name: data for name, (data, _) in FAILURES.items()}
    root = write(tmp_path_factory.mktemp("in"), annotations() | other_files() | photographs() | bad)
    write_dng(root / "images" / "renamed.tif", WARM / 300)
    return root


@pytest.fixture(scope="module")
def output(tree, tmp_path_factory):
    target = tmp_path_factory.mktemp("out")
    return target, torchcc("balance", tree, target)


def test_every_input_is_in_the_output_or_named(tree, output):
    target, run = output
    rows, after = manifest(target), contents(target)
    assert run.status == 1
    assert {name for name, data in contents(tree).items() if name not in after} == set(FAILURES)
    for name, (_, cause) in FAILURES.items():
        assert cause in rows[name]["note"]
        assert f"failed: {name}: " in run.err
    for name, data in (annotations() | other_files()).items():
        assert after[name] == data, name
    for name in annotations():
        assert rows[name]["status"] == "copied", name
        assert f": {rows[name]['note']}\n" in run.out
    for name in [*photographs(), "images/renamed.tif"]:
        assert rows[name]["status"] == "corrected", name
        assert read_image(target / name).pixels.shape == read_image(tree / name).pixels.shape


def test_every_format_gets_the_same_correction_on_its_own_grid(tree, output):
    folder = output[0] / "images"
    expected = pixels(folder / "a.png").astype(float)

    def cast(picture, name):
        """The largest mean difference of a channel from the layer's result, in the upper half."""
        image = read_image(tree / "images" / name).pixels
        right = WhiteBalance(keep_white=True)(image).permute(1, 2, 0).double().numpy()
        return np.abs((picture - right)[:56].mean((0, 1))).max()

    assert cast(WARM, "a.png") > 3
    assert cast(expected, "a.png") < 0.1
    for name in ("a.ppm", "a.tga", "a.qoi", "a.jp2", "preview.tif"):
        np.testing.assert_array_equal(pixels(folder / name), expected)
    for name in ("1.jpg", "no suffix", "cut.jpg", "a.avif"):
        assert cast(pixels(folder / name), name) < 1.5, name
    assert pixels(folder / "turned.jpg").shape == WARM.shape
    np.testing.assert_array_equal(
        tifffile.imread(folder / "planar.tif"), expected.transpose(2, 0, 1)
    )
    with tifffile.TiffFile(folder / "infrared.tif") as file:
        np.testing.assert_array_equal(file.asarray(), np.dstack([expected, INFRARED]))
        assert file.pages[0].extrasamples == (0,)
    for name in ("stereo.jpg", "stereo.mpo"):
        with Image.open(folder / name) as file:
            left, right = (np.asarray(view, float) for view in ImageSequence.Iterator(file))
        assert max(cast(left, name), cast(right[::-1], name)) < 1.5


def test_a_corrected_jpeg_stays_near_its_size(tree, output):
    before, after = (folder / "images" / "1.jpg" for folder in (tree, output[0]))
    assert 0.85 < after.stat().st_size / before.stat().st_size < 1.1


def test_a_dry_run_foretells_the_run_and_writes_only_its_report(tree, output, tmp_path):
    run = torchcc("balance", tree, tmp_path / "out", "--dry-run", "--report", tmp_path / "a.html")
    assert (run.status, list(tmp_path.iterdir())) == (1, [tmp_path / "a.html"])
    verbs = {"corrected": "correct", "copied": "copy", "failed": "refuse"}
    expected = [f"would copy: {name}" for name in other_files()]
    for name, row in manifest(output[0]).items():
        expected.append(f"would {verbs[row['status']]}: {name}: {row['note']}".removesuffix(": "))
    assert sorted(run.out.splitlines()[:-1]) == sorted(expected)

    before = contents(output[0])
    assert "already done: images/1.jpg" in torchcc("balance", tree, output[0], "--dry-run").out
    assert contents(output[0]) == before
    run = torchcc("balance", tree / "images" / "1.jpg", tmp_path / "new" / "a.jpg", "--dry-run")
    assert run.out.startswith("would correct: ")
    assert list(tmp_path.iterdir()) == [tmp_path / "a.html"]


def test_flags_overrule_and_idle_patterns_are_reported(tmp_path):
    files = {
        "flag.png": encoded(color_mask(), "png"),
        "a.jpg": encoded(WARM),
        "b.dat": encoded(WARM),
    }
    source, target = write(tmp_path / "in", files), tmp_path / "out"
    run = balance(source, target, "--copy", "masks", "--correct", "flags", "--quiet")
    assert run.status == 0
    assert "--copy 'masks' matches nothing" in run.err
    assert "--correct 'flags' matches nothing" in run.err
    run = balance(source, target, "--copy", "a.jpg", "--correct", "*", "--overwrite", "--force")
    assert (run.status, run.err) == (0, "")
    assert [name for name, data in files.items() if contents(target)[name] == data] == ["a.jpg"]
    assert "seems to be a mask" in balance(source / "flag.png", tmp_path / "b.png").err
    mask = write(tmp_path / "masks", {"a.png": files["flag.png"]}) / "a.png"
    assert "copied, as it is a mask" in balance(mask, tmp_path / "c.png").out
    assert (tmp_path / "c.png").read_bytes() == files["flag.png"]
    balance(mask, tmp_path / "d.png", "--correct", "*")
    assert (tmp_path / "d.png").read_bytes() != files["flag.png"]


def test_a_jpeg_that_needs_no_correction_is_copied(tmp_path):
    data = encoded(WARM)
    source = write(tmp_path / "in", {"a.jpg": data})
    for number, (arguments, is_copied) in enumerate(
        [
            ("--strength 0", True),
            ("--strength 0 --space srgb", True),
            ("--illuminant 1.01 1 0.99", True),
            ("--illuminant 1.1 1 0.9", False),
            ("--strength 0 --quality 50", False),
            ("--strength 0 --output-space display-p3", False),
            ("--strength 0 --space display-p3", False),
        ]
    ):
        target = tmp_path / f"{number}.jpg"
        assert torchcc("balance", source / "a.jpg", target, *arguments.split()).status == 0
        assert (target.read_bytes() == data) == is_copied, arguments
    torchcc("balance", source, tmp_path / "out", "--strength", 0)
    row = manifest(tmp_path / "out")["a.jpg"]
    assert (row["status"], row["note"]) == ("copied", "it needs no correction")
    assert (tmp_path / "out" / "a.jpg").read_bytes() == data


def test_one_file_on_another_rank_says_that_it_wrote_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("RANK", "1")
    monkeypatch.setenv("WORLD_SIZE", "2")
    write(tmp_path, {"a.jpg": encoded(WARM)})
    run = torchcc("balance", tmp_path / "a.jpg", tmp_path / "b.jpg", "--quiet")
    assert "nothing was written" in run.err
    assert "RANK=1" in run.err
    assert not (tmp_path / "b.jpg").exists()


def test_a_second_view_is_never_dropped(tmp_path):
    write(tmp_path, {"a.mpo": mpo(WARM, WARM)})
    assert "several pages or frames" in balance(tmp_path / "a.mpo", tmp_path / "b.png").err


@pytest.mark.skipif(sys.platform != "linux", reason="workers must inherit patches")
def test_heic_without_its_extra_fails_by_name(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    source = write(tmp_path / "in", {"a.HEIC": b"\0\0\0\x18ftypheic" + bytes(40)})
    assert "'torchcc[heic]', or pass --copy '*.HEIC'" in balance(source, tmp_path / "out").err


def test_outputs_of_the_first_release_stand_unless_it_spoiled_them(tmp_path):
    four_bands = np.dstack([WARM, INFRARED])
    inputs_and_outputs = {
        "good.jpg": (encoded(WARM), encoded(WARM, quality=95)),
        "mask.png": (encoded(color_mask(), "png"), encoded(color_mask() // 2, "png")),
        "stereo.jpg": (mpo(WARM, WARM), encoded(WARM)),
        "preview.tif": (tiff_with_preview(WARM), tiff(WARM[::8, ::8])),
        "infrared.tif": (photographs()["images/infrared.tif"], encoded(four_bands, "tiff")),
    }
    source = write(tmp_path / "in", {name: pair[0] for name, pair in inputs_and_outputs.items()})
    target = tmp_path / "out"
    balance(source, target, "--force")
    fresh, rows = contents(target), manifest(target)
    write(target, {name: pair[1] for name, pair in inputs_and_outputs.items()})
    for name, row in rows.items():
        row |= {"status": "corrected", "checksum": checksum(source / name, target / name)}
    manifests.write(target, rows.values())

    run = balance(source, target)
    assert (run.status, run.err.count("an earlier version"), "good" in run.err) == (1, 4, False)
    assert balance(source, target, "--overwrite", "--force").status == 0
    for name, (_, old) in inputs_and_outputs.items():
        assert contents(target)[name] == (old if name == "good.jpg" else fresh[name])


def test_public_files_of_many_formats(shared, tmp_path):
    source = shared / "formats"
    run = balance(source, tmp_path, "--force")
    assert (run.status, run.err) == (0, "")
    assert set(manifest(tmp_path)) == {path.name for path in source.iterdir()}
    name = "coco_panoptic_mask.png"
    assert (tmp_path / name).read_bytes() == (source / name).read_bytes()
    with Image.open(io.BytesIO((tmp_path / "frozenpond.mpo").read_bytes())) as file:
        assert [np.asarray(view).shape for view in ImageSequence.Iterator(file)] == [
            (480, 640, 3)
        ] * 2
    alphas = (pixels(folder / "rgb32bf-rgba.bmp")[..., 3] for folder in (source, tmp_path))
    np.testing.assert_array_equal(*alphas)
