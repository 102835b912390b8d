"""Videos that PyAV writes, and reads back."""

from fractions import Fraction

import av
import numpy as np
import pytest
from skimage import data

from tests.cli.commands import photo, torchcc

SCENE = data.coffee()[::4, ::4]
TIMES = [0, 40, 80, 160, *range(200, 1000, 40)]  # milliseconds, with a frame dropped
SAME = "--illuminant", 1, 1, 1


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, gains=1.0, codec="libx264", pix_fmt="yuv420p", turn=0, sound=False, **tags):
    tags = {"colorspace": 1, "color_range": 1, "color_primaries": 1, "color_trc": 1} | tags
    with av.open(name, "w") as file:
        file.metadata["title"] = "A kitchen"
        stream = file.add_stream(codec, 25, {"crf": "8"} if codec == "libx264" else {})
        stream.width, stream.height, stream.pix_fmt = 96, 64, pix_fmt
        stream.codec_context.time_base = Fraction(1, 1000)
        for key, value in tags.items():
            setattr(stream.codec_context, key, value)
        if turn:
            stream.set_display_rotation(turn)
        audio = file.add_stream("aac", 8000, layout="mono") if sound else None
        for time, gain in zip(TIMES, np.broadcast_to(gains, len(TIMES)), strict=True):
            frame = av.VideoFrame.from_ndarray((SCENE[:64, :96] * gain).astype(np.uint8))
            how = {"dst_colorspace": tags["colorspace"], "dst_color_range": tags["color_range"]}
            frame = av.video.reformatter.VideoReformatter().reformat(frame, format=pix_fmt, **how)
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
        if audio:
            tone = av.AudioFrame.from_ndarray(
                np.sin(np.arange(8000, dtype="f4"))[None], "fltp", "mono"
            )
            tone.sample_rate = 8000
            file.mux([*audio.encode(tone), *audio.encode()])
    return name


def frames(name):
    with av.open(name) as file:
        return list(file.decode(video=0))


def levels(name):
    return np.array([frame.to_ndarray(format="rgb24").mean() for frame in frames(name)])


def sound(name):
    with av.open(name) as file:
        return [bytes(packet) for packet in file.demux(audio=0)], file.metadata["title"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {"turn": 90, "sound": True}),
        ("a.mov", {"colorspace": 5, "color_range": 2, "turn": 180, "sound": True}),
        ("a.mkv", {"codec": "ffv1", "pix_fmt": "yuv444p10le"}),
    ],
)
def test_all_but_the_colours_is_kept(name, options):
    run = torchcc("balance", write(name, **options), "out/", *SAME)
    assert (run.status, f"{len(TIMES)} frames" in run.out) == (0, True)
    for old, new in zip(frames(name), frames(f"out/{name}"), strict=True):
        for key in (
            "time",
            "rotation",
            "colorspace",
            "color_range",
            "color_trc",
            "color_primaries",
        ):
            assert getattr(new, key) == getattr(old, key)
        assert new.format.name == old.format.name
        luma = [
            np.frombuffer(x.planes[0], "u2" if "10" in x.format.name else "u1") for x in (old, new)
        ]
        luma = [x.reshape(64, -1)[:, :96].mean() for x in luma]
        assert luma[1] == pytest.approx(luma[0], rel=0.005)  # half a code, at this level
    assert not options.get("sound") or sound(f"out/{name}") == sound(name)


@pytest.mark.parametrize(
    ("command", "level"),
    [
        (["balance", "a.mp4", "b.mp4", "--estimator", "gray-world"], 0.6),
        (["balance", "a.mp4", "b.mp4", "--restore-light"], 0.15),
        (["transfer", "a.mp4", "reference.png", "b.mp4", "--rho", 0.5], 0.6),
    ],
)
def test_flicker_is_removed(command, level, tmp_path):
    photo(tmp_path / "reference.png")
    write("a.mp4", level * np.random.default_rng(0).uniform(0.75, 1.25, len(TIMES)))
    assert torchcc(*command).status == 0
    before, after = (
        np.abs(np.diff(x[4:])).mean() / x.mean() for x in map(levels, ("a.mp4", "b.mp4"))
    )
    assert after < 0.2 * before
    assert level > 0.5 or levels("b.mp4").mean() > 80


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["hdr.mp4", "b.mp4"], "it is HLG video"),
        (["text.mp4", "b.mp4"], "text.mp4: the video cannot be read"),
        (["a.mp4", "b.png"], "must end in one of"),
        (["a.mp4", "a.mp4", "--overwrite"], "never overwritten"),
        (["a.mp4", "b.mp4", "--bits", 16], "--bits is for images"),
        (["a.mp4", "b.y4m"], "audio stream cannot be copied"),
    ],
)
def test_what_cannot_be_done_is_named_and_leaves_no_file(arguments, said, tmp_path):
    write("a.mp4", sound=True), write("hdr.mp4", color_trc=18)
    (tmp_path / "text.mp4").write_text("no video")
    run = torchcc("balance", *arguments)
    assert (run.status, said in run.err, len(list(tmp_path.iterdir()))) == (2, True, 3)


def test_a_video_among_photographs_is_named_as_a_copy(tmp_path):
    photo(tmp_path / "in" / "a.png")
    write("in/a.mp4")
    assert "a.mp4: not corrected, as it is a video" in torchcc("balance", "in", "out").out


def test_check_samples_upright_frames_from_all_over():
    from torchcc import check

    seen = []

    def model(images):
        seen.append(images[0]) if len(images) == 4 else None
        return np.zeros((len(images), 2))

    check(model, write("a.mp4", np.linspace(0.1, 1, len(TIMES)), turn=90), limit=4)
    upright = np.rot90(SCENE[:64, :96]).transpose(2, 0, 1) / 255
    gains = [float(image.mean() / upright.mean()) for image in seen]
    assert gains == pytest.approx([0.1, 0.33, 0.55, 0.78], abs=0.06)
    assert np.abs(seen[-1].numpy() / gains[-1] - upright).mean() < 0.03
