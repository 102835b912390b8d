"""Less common formats and streams, against Pillow and imagecodecs."""

import io
import sys
import tarfile

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image, ImageOps, PngImagePlugin

from tests.io.dng import write_dng
from tests.io.files import encoded, scene
from tests.io.test_images import camera_exif, hwc, noise, rewrite, wide_profile
from torchcc.io import read_image, write_image
from torchcc.io.formats import SUFFIXES

XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="6"/></x:xmpmeta>'


@pytest.mark.parametrize(
    ("suffix", "channels"),
    [(".ppm", 3), (".j2k", 3), *((s, n) for s in (".jp2", ".tga", ".qoi", ".bmp") for n in (3, 4))],
)
def test_lossless_formats_agree_with_pillow(tmp_path, suffix, channels):
    array, path = noise(33, 47, channels), tmp_path / f"a{suffix}"
    planes = torch.from_numpy(array).permute(2, 0, 1)
    write_image(path, planes[:3], alpha=planes[3] if channels == 4 else None)
    with Image.open(rewrite(path)) as again:
        np.testing.assert_array_equal(np.asarray(again), array)
    if suffix != ".bmp":
        Image.fromarray(array).save(path)
    image = read_image(path)
    assert torch.equal(image.pixels, planes[:3])
    assert image.alpha is None if channels == 3 else torch.equal(image.alpha, planes[3])


@pytest.mark.parametrize("white", [1023, 65535])
def test_a_deep_ppm_keeps_its_codes_and_its_meaning(tmp_path, white):
    array, path = noise(5, 7, 3, dtype=np.uint16) & white, tmp_path / "a.ppm"
    body = array.astype(">u2").tobytes()
    path.write_bytes(b"P6\n# made by a test\n7 5\n%d\n" % white + body)
    image = read_image(path, space="linear")
    np.testing.assert_allclose(hwc(image.pixels) / 65535, array / white, atol=1e-5)
    write_image(path, image.pixels, like=image)
    assert path.read_bytes() == b"P6\n7 5\n%d\n" % white + body


def test_netpbm_as_text():
    assert read_image(b"P3 2 1 15\n15 0 5 # red\n0 0 0").pixels[:, 0, 0].tolist() == [255, 0, 85]
    assert read_image(b"P2 2 1 255\n7 9\n").pixels[1].tolist() == [[7, 9]]
    assert read_image(b"P1 2 1\n1 0\n").pixels[1].tolist() == [[0, 255]]


def test_jpeg_2000_keeps_12_bits_and_its_georeference(tmp_path):
    array, path = noise(40, 50, 3, dtype=np.uint16) >> 4, tmp_path / "a.jp2"
    box = (24).to_bytes(4, "big") + b"uuid" + bytes(range(16))
    path.write_bytes(bytes(imagecodecs.jpeg2k_encode(array, bitspersample=12)) + box)
    np.testing.assert_allclose(hwc(read_image(path).pixels) / 65535, array / 4095, atol=1e-5)
    again = rewrite(path).read_bytes()
    np.testing.assert_array_equal(imagecodecs.jpeg2k_decode(again), array)
    assert box in again


def test_jpeg_2000_keeps_a_profile_and_stays_lossy(tmp_path):
    path = tmp_path / "a.jp2"
    write_image(path, torch.from_numpy(noise(3, 9, 9)), space="display-p3")
    assert read_image(path).space.name == "display-p3"
    assert np.array_equal(read_image(path).pixels, noise(3, 9, 9))
    path.write_bytes(encoded(scene(), "jpeg2000", irreversible=True, quality_layers=[10]))
    assert rewrite(path).stat().st_size < 0.7 * len(encoded(scene(), "jpeg2000"))


def test_avif_keeps_its_grid_tags_and_profile(tmp_path):
    path, profile = tmp_path / "a.avif", wide_profile(2.2)
    Image.fromarray(scene()).save(path, exif=camera_exif(6), icc_profile=profile, speed=10)
    assert read_image(path).pixels.shape == (3, 160, 112)
    with Image.open(path) as saved, Image.open(rewrite(path)) as again:
        assert (again.getexif()[274], again.info["icc_profile"]) == (6, profile)
        assert np.abs(np.asarray(again, float) - saved).mean() < 2


@pytest.mark.skipif(imagecodecs.__version__ < "2025.8", reason="it cannot write coded colours")
def test_avif_of_10_bits_and_coded_colours():
    array = np.full((16, 16, 3), (801, 402, 203), np.uint16)
    options = {"level": 100, "bitspersample": 10, "speed": 10}
    image = read_image(imagecodecs.avif_encode(array, primaries=12, transfer=13, **options))
    np.testing.assert_allclose(hwc(image.pixels) / 65535 * 1023, array, atol=0.1)
    assert image.space.name == "display-p3"
    with pytest.raises(ValueError, match="HDR"):
        read_image(imagecodecs.avif_encode(array, primaries=9, transfer=16, **options))


def test_heic_is_turned_once(tmp_path):
    import pillow_heif

    path = tmp_path / "a.HEIC"
    exif = camera_exif(6).tobytes()
    pillow_heif.encode("RGB", (160, 112), scene().tobytes(), path, quality=90, exif=exif)
    upright = np.rot90(scene(), -1).astype(float)
    assert np.abs(hwc(read_image(path).pixels) - upright).mean() < 4
    assert np.abs(np.asarray(pillow_heif.open_heif(rewrite(path))) - upright).mean() < 5
    with Image.open(rewrite(path, ".jpg")) as again:
        assert np.abs(np.asarray(ImageOps.exif_transpose(again)) - upright).mean() < 5
        assert again.getexif()[271] == "Maker"


def test_heic_without_its_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(ValueError, match=r"torchcc\[heic\]"):
        read_image(b"\0\0\0\x18ftypheic" + bytes(40))


@pytest.mark.parametrize("options", [{}, {"lossless": True}, {"xmp": b"<x/>"}])
def test_webp_obeys_our_limit_and_not_pillows(monkeypatch, options):
    data = encoded(scene(), "webp", **options)
    expected = np.asarray(Image.open(io.BytesIO(data)))
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    np.testing.assert_array_equal(hwc(read_image(data).pixels), expected)
    with pytest.raises(ValueError, match="160 x 112 pixels is over the limit"):
        read_image(data, max_pixels=100)


def test_animations_give_their_first_frame():
    for name in ("webp", "gif"):
        others = [Image.fromarray(scene("chelsea"))]
        data = encoded(scene(), name, save_all=True, append_images=others)
        image = read_image(data)
        assert image.metadata.frames == 2
        np.testing.assert_array_equal(
            hwc(image.pixels), Image.open(io.BytesIO(data)).convert("RGB")
        )


def png_text(key, value, compressed):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt(key, value, zip=compressed)
    return {"pnginfo": chunks}


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        (".jpg", {"xmp": XMP}),
        (".jpg", {"xmp": XMP, "exif": camera_exif(1)}),
        (".webp", {"xmp": b"<tiff:Orientation>8</tiff:Orientation>", "lossless": True}),
        (".tif", {"tiffinfo": {700: XMP}}),
        (".png", png_text("XML:com.adobe.xmp", XMP, False)),
        (".png", png_text("XML:com.adobe.xmp", XMP, True)),
        (
            ".png",
            png_text("Raw profile type exif", f"\nexif\n1\n{camera_exif(3).tobytes().hex()}", 1),
        ),
    ],
)
def test_an_orientation_outside_exif_is_taken_as_pillow_takes_it(tmp_path, suffix, options):
    path = tmp_path / f"a{suffix}"
    Image.fromarray(scene()).save(path, **options)
    with Image.open(path) as saved, Image.open(rewrite(path)) as again:
        upright = np.asarray(ImageOps.exif_transpose(saved), float)
        assert again.size == saved.size or suffix == ".tif"
        assert np.abs(np.asarray(ImageOps.exif_transpose(again)) - upright).mean() < 2
    np.testing.assert_array_equal(hwc(read_image(path).pixels), upright)


@pytest.mark.parametrize("suffix", sorted({name: s for s, name in SUFFIXES.items()}.values()))
def test_bytes_are_read_like_their_file(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_image(path, torch.from_numpy(noise(3, 64, 64)))
    assert torch.equal(read_image(path.read_bytes()).pixels, read_image(path).pixels)


def test_streams_of_every_kind(tmp_path):
    path = write_dng(tmp_path / "a.dng", noise(32, 48, 3) / 255)
    data, expected = path.read_bytes(), read_image(path).pixels
    written = io.BytesIO()
    written.write(data)
    with tarfile.open(tmp_path / "shard.tar", "w") as shard:
        shard.add(path, "a.dng")
    with path.open("rb") as file, tarfile.open(tmp_path / "shard.tar", "r|") as shard:
        one_way = shard.extractfile(shard.next())
        for source in (data, bytearray(data), memoryview(data), file, written, one_way):
            assert torch.equal(read_image(source).pixels, expected)
        assert not file.closed


def test_what_is_no_image_is_named(tmp_path):
    with pytest.raises(ValueError, match="the image's bytes: expected an image"):
        read_image(b"<html>")
    with pytest.raises(ValueError, match="JPEG XL images cannot be read"):
        read_image(imagecodecs.jpegxl_encode(noise(8, 8, 3)))
    for source in (io.StringIO("a"), 3, np.zeros((2, 2, 3))):
        with pytest.raises(TypeError, match="opened with 'rb'"):
            read_image(source)
