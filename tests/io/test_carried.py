"""What a file holds beside its picture is there again after it is rewritten."""

import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from PIL import Image

from tests.cli.commands import manifest, photo, torchcc
from torchcc.io import read_image, write_image
from torchcc.io.formats import heif_items

PICTURE = np.random.default_rng(0).uniform(30, 220, (64, 96, 3)) * (1.0, 0.85, 0.6)
VIDEO = b"\0\0\0\x18ftypmp42" + bytes(range(256))
GRAY_WORLD = ("--estimator", "gray-world")


def balanced(source, *options):
    target = source.with_stem("out")
    result = torchcc("balance", source, target, *GRAY_WORLD, "--overwrite", *options)
    assert (result.status, result.err) == (0, "")
    assert target.read_bytes() != source.read_bytes()
    return target


def segment(code, body):
    return bytes([0xFF, code]) + struct.pack(">H", len(body) + 2) + body


def test_a_jpeg_keeps_every_segment_and_its_trailer_once(tmp_path):
    path = photo(tmp_path / "a.jpg", xmp=b"<x:xmpmeta/>")
    parts = [
        segment(0xE1, b"http://ns.adobe.com/xmp/extension/\0" + b"depth" * 9),
        segment(0xE2, b"urn:iso:std:iso:ts:21496:-1\0\0\0\0\0"),
        segment(0xE6, b"GoPro\0data"),
    ]
    data = path.read_bytes()
    path.write_bytes(data[:20] + b"".join(parts) + data[20:] + VIDEO)
    write_image(tmp_path / "b.jpg", read_image(path).pixels, like=read_image(path))
    for written in (balanced(path).read_bytes(), (tmp_path / "b.jpg").read_bytes()):
        assert [written.count(part) for part in (*parts, VIDEO, b"<x:xmpmeta/>")] == [1] * 5
        assert written.index(b"<x:xmpmeta/>") < written.index(parts[0])
        assert written.endswith(b"\xff\xd9" + VIDEO)
    assert torchcc("balance", path, tmp_path / "c.png").status == 2
    forced = torchcc("balance", path, tmp_path / "c.png", "--force")
    assert (forced.status, "only its picture was kept" in forced.err) == (0, True)


def test_png_webp_and_jpeg_2000_keep_what_they_do_not_know(tmp_path):
    path, body = photo(tmp_path / "a.png"), b"npTcmaker's own"
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    path.write_bytes(path.read_bytes()[:33] + chunk + path.read_bytes()[33:] + VIDEO)
    assert balanced(path).read_bytes().count(chunk) == 1
    assert balanced(path).read_bytes().endswith(VIDEO)

    path, chunk = photo(tmp_path / "a.webp", xmp=b"<x/>"), b"MAKE\3\0\0\0odd\0"
    data = path.read_bytes() + chunk
    path.write_bytes(b"RIFF" + struct.pack("<I", len(data) - 8) + data[8:])
    assert balanced(path).read_bytes().endswith(chunk)
    with Image.open(balanced(path)) as image:
        assert image.info["xmp"] == b"<x/>"

    path, box = photo(tmp_path / "a.jp2"), b"\0\0\0\x0cjp2imine"
    path.write_bytes(path.read_bytes() + box)
    assert box in balanced(path).read_bytes()


def heic(array, mode, **tags):
    buffer = io.BytesIO()
    pillow_heif.encode(mode, array.shape[1::-1], array.astype(np.uint8).tobytes(), buffer, **tags)
    return buffer.getvalue()


def test_a_heic_keeps_its_depth_map_and_video(tmp_path):
    main, depth = (
        heif_items._parse(x)
        for x in (heic(PICTURE, "RGB", xmp=b"<mine/>"), heic(PICTURE[..., 0], "L"))
    )
    item = depth.items[depth.primary]
    item.properties.append(
        (True, heif_items._box(b"auxC", bytes(4), b"urn:mpeg:hevc:2015:auxid:2\0"))
    )
    main.items[9] = item
    main.references.append((b"auxl", 9, [main.primary]))
    video = heif_items._box(b"mpvd", VIDEO)
    (path := tmp_path / "a.heic").write_bytes(heif_items._serialize(main) + video)
    written = balanced(path).read_bytes()
    before, after = (pillow_heif.open_heif(one) for one in (path, io.BytesIO(written)))
    maps = [np.asarray(one.info["depth_images"][0]) for one in (before, after)]
    assert len(after) == written.count(b"<mine/>") == 1
    assert np.array_equal(*maps)
    assert np.ptp(np.asarray(after).mean((0, 1))) < np.ptp(np.asarray(before).mean((0, 1))) / 5
    assert written.endswith(video)


@pytest.mark.parametrize(
    ("dtype", "white", "value"),
    [
        ("f4", 1, -10000),
        ("f4", 1, np.nan),
        ("f4", 1, 0),
        ("u1", 255, 0),
        ("u1", 255, 255),
        ("u2", 65535, 30000),
    ],
)
def test_nodata_does_not_vote_stays_exact_and_is_never_produced(tmp_path, dtype, white, value):
    scene = np.dstack([PICTURE, PICTURE[..., 0]]) / 255 * white
    scene[0, :3, :3] = np.array([[1, 1, 1], [250, 250, 250], [1, 100, 250]]) / 255 * white
    scene = np.where(scene.astype(dtype) == value, scene + 1, scene).astype(dtype)
    holed = np.concatenate([scene, np.full_like(scene, value)])
    holed[70:100, :, 1:] = scene[:30, :, 1:]  # a hole in red alone
    options = {"photometric": "rgb", "extrasamples": [0]}
    tifffile.imwrite(tmp_path / "a.tif", holed, extratags=[(42113, "s", 0, str(value))], **options)

    def holes(array, value):
        return np.isnan(array) if np.isnan(value) else array == value

    result = tifffile.imread(balanced(tmp_path / "a.tif"))
    assert np.array_equal(holes(result, value), holes(holed, value))
    tifffile.imwrite(tmp_path / "b.tif", scene, **options)
    plain = tifffile.imread(balanced(tmp_path / "b.tif"))
    assert np.abs(result[:64] - plain.astype(float)).max() <= white / 255
    with tifffile.TiffFile(balanced(tmp_path / "a.tif", "--bits", 16)) as deep:
        stated = float(deep.pages.first.tags[42113].value)
        assert np.array_equal(deep.asarray() == stated, holes(holed, value))


def test_a_dark_pixel_does_not_become_a_hole(tmp_path):
    scene = np.ones((8, 8, 3), np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif", scene * np.uint8([1, 90, 90]), extratags=[(42113, "s", 0, "0")]
    )
    torchcc("balance", tmp_path / "a.tif", tmp_path / "b.tif", "--illuminant", 20, 1, 1)
    assert (tifffile.imread(tmp_path / "b.tif")[..., 0] == 1).all()


@pytest.mark.parametrize("tile", [(32, 48), None])
def test_a_mask_is_alpha_and_tiles_and_overviews_stay(tmp_path, tile):
    picture, valid = PICTURE.astype(np.uint8)[:60, :92], np.arange(92) < np.full((60, 1), 51)
    picture[~valid] = 0, 200, 0
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for step, kind in ((1, 0), (2, 1), (4, 1)):
            file.write(picture[::step, ::step], subfiletype=kind, tile=tile, metadata=None)
            mask = valid[::step, ::step]
            file.write(mask, subfiletype=kind + 4, photometric=4, tile=tile, metadata=None)
    assert np.array_equal(read_image(tmp_path / "a.tif").alpha, 255 * valid)
    with tifffile.TiffFile(balanced(tmp_path / "a.tif")) as file:
        assert [page.subfiletype for page in file.pages] == [0, 4, 1, 5, 1, 5]
        assert all(page.tile == tile for page in file.pages)
        full, mask, half, half_mask, quarter, _ = (page.asarray() for page in file.pages)
    assert np.array_equal(mask, valid)
    assert np.array_equal(half_mask, valid[::2, ::2])
    assert quarter.shape == (15, 23, 3)
    linear = (full[valid] / 255) ** 2.2
    assert np.ptp(linear.mean(0)) < 0.02  # the masked green had no vote
    assert np.abs(half[:, :25] - full.reshape(30, 2, 46, 2, 3).mean((1, 3))[:, :25]).max() <= 0.5
    assert np.abs(half[:, 25] - full[:, 50].reshape(30, 2, 3).mean(1)).max() <= 0.5


def test_a_thermal_jpeg_is_copied(tmp_path):
    path = photo(tmp_path / "in/a.jpg")
    data = path.read_bytes()
    path.write_bytes(data := data[:20] + segment(0xE1, b"FLIR\0\1\0\0FFF\0") + data[20:])
    assert "thermal" in torchcc("balance", path.parent, tmp_path / "out").out
    assert "thermal" in torchcc("balance", path, tmp_path / "out/b.jpg").out
    assert (tmp_path / "out/a.jpg").read_bytes() == (tmp_path / "out/b.jpg").read_bytes() == data
    assert torchcc("balance", path, tmp_path / "b.png").status == 2


@pytest.mark.parametrize(("make", "is_thermal"), [("DJI", True), ("Kodak", False)])
def test_only_in_djis_files_does_app3_hold_temperatures(tmp_path, make, is_thermal):
    tags = Image.Exif()
    tags[271] = make
    data = photo(tmp_path / "a.jpg", exif=tags).read_bytes()
    assert (
        read_image(data[:20] + segment(0xE3, bytes(64)) + data[20:]).metadata.thermal == is_thermal
    )


def test_real_carriers(shared, tmp_path):
    source = shared / "carriers"
    torchcc("balance", source, tmp_path, "--illuminant", 1, 0.8, 0.6)
    status = {name: row["status"] for name, row in manifest(tmp_path).items()}
    assert status.pop("radiometric.jpg") == "copied"
    assert b"http://ns.adobe.com/xmp/extension/\0" in (tmp_path / "motion_pixel.jpg").read_bytes()
    assert set(status.values()) == {"corrected"}
    before, after = (tifffile.imread(x / "nodata_float.tif") == -10000 for x in (source, tmp_path))
    assert np.array_equal(before, after)
    assert after.all(-1).sum() == 16_846
    old, new = (tifffile.TiffFile(x / "internal_mask.tif") for x in (source, tmp_path))
    with old, new:
        old_pages, new_pages = (
            sorted((p.shape, p.subfiletype, p.tile) for p in x.pages) for x in (old, new)
        )
        assert old_pages == new_pages
        assert np.array_equal(old.pages[1].asarray(), new.pages[1].asarray())
        assert old.pages[0].geotiff_tags == new.pages[0].geotiff_tags
    assert (
        (tmp_path / "motion.heic")
        .read_bytes()
        .endswith((source / "motion.heic").read_bytes()[-28819:])
    )
    assert not torch.equal(*(read_image(x / "motion.heic").pixels for x in (source, tmp_path)))
