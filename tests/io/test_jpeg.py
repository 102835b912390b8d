"""JPEG's compression, its endings and its further frames, against Pillow."""

import io

import numpy as np
import pytest
from PIL import Image, JpegImagePlugin

from tests.io.files import encoded, mpo, scene
from tests.io.test_images import hwc, wide_profile
from torchcc.io import read_image, write_image
from torchcc.io.formats.mpo import further_frames, rejoin

KINDS = [{}, {"progressive": True}, {"optimize": True}, {"restart_marker_blocks": 2}]


def decoded(data):
    return np.asarray(Image.open(io.BytesIO(data)))


@pytest.mark.parametrize("subsampling", [0, 1, 2])
@pytest.mark.parametrize("options", [{"quality": 50}, {"quality": 97, "progressive": True}])
def test_like_keeps_the_compression_unless_a_quality_is_given(tmp_path, subsampling, options):
    data, path = encoded(scene(), subsampling=subsampling, **options), tmp_path / "a.jpg"
    image = read_image(data)
    write_image(path, image.pixels, like=image)
    with Image.open(path) as again:
        assert again.quantization == Image.open(io.BytesIO(data)).quantization
        assert JpegImagePlugin.get_sampling(again) == subsampling
        assert ("progressive" in again.info) == ("progressive" in options)
    assert 0.9 < path.stat().st_size / len(data) < 1.05
    write_image(path, image.pixels, like=image, quality=80)
    assert path.read_bytes() == encoded(hwc(image.pixels), quality=80, subsampling=0)


@pytest.mark.parametrize("options", KINDS)
def test_only_the_last_bytes_may_be_missing(options):
    data = encoded(scene(), **options)
    for missing in (1, 2):
        np.testing.assert_array_equal(hwc(read_image(data[:-missing]).pixels), decoded(data))
    np.testing.assert_array_equal(hwc(read_image(data[:-12]).pixels)[:88], decoded(data)[:88])
    for share in (0.2, 0.5, 0.7):
        with pytest.raises(ValueError, match="truncated"):
            read_image(data[: int(share * len(data))])


def test_a_file_cut_at_a_restart_marker_or_between_scans_is_refused():
    for options, marker in ((KINDS[3], b"\xff\xd5"), (KINDS[1], b"\xff\xda")):
        data = encoded(scene(), **options)
        with pytest.raises(ValueError, match="truncated"):
            read_image(data[: data.index(marker, len(data) // 3)])


def test_a_profile_after_the_frame_header_counts():
    data = encoded(scene(), icc_profile=wide_profile(1.8))
    start = data.index(b"ICC_PROFILE") - 4
    segment = data[start : start + 2 + int.from_bytes(data[start + 2 : start + 4], "big")]
    moved = data.replace(segment, b"").replace(b"\xff\xda", segment + b"\xff\xda", 1)
    twice = data.replace(b"\xff\xda", segment + b"\xff\xda", 1)
    for variant in (moved, twice):
        assert read_image(variant).space == read_image(data).space != read_image(mpo(scene())).space


def test_frames_are_replaced_and_the_rest_is_kept():
    gain_map = scene()[::2, ::2, 0].copy()
    source = mpo(scene(), scene("chelsea"), gain_map) + b"a phone's video"
    assert [frame.is_picture for frame in further_frames(source)] == [True, False]
    new = [encoded(scene(name), quality=95) for name in ("astronaut", "rocket")]
    result = rejoin(source, new[0], [new[1], None])
    assert result.endswith(b"\xff\xd9a phone's video")
    for number, data in enumerate([*new, encoded(gain_map)]):
        with Image.open(io.BytesIO(result)) as file:
            file.seek(number)
            np.testing.assert_array_equal(np.asarray(file), decoded(data))


def test_a_list_of_frames_that_an_editor_dropped_is_ignored():
    source = mpo(scene(), scene("chelsea"))
    assert further_frames(source[: further_frames(source)[0].start]) == []
