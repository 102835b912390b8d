"""Video files, through PyAV: a sample of their frames, or a copy in which each one is changed."""

from __future__ import annotations

import contextlib
import functools
import itertools
import struct
import threading
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcc.core.encoding import from_float, to_float
from torchcc.io.atomic import open_atomic
from torchcc.io.image import check_size

# Each suffix, and the container that is written for it.
CONTAINERS = {
    **{".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".3gp": "3gp", ".mkv": "matroska"},
    **{".webm": "webm", ".avi": "avi", ".y4m": "yuv4mpegpipe", ".wmv": "asf", ".flv": "flv"},
    **{".mpg": "mpeg", ".mpeg": "mpeg", ".mts": "mpegts", ".m2ts": "mpegts"},
}

_HDR = {16: "HDR10 or Dolby Vision (PQ)", 18: "HLG"}  # by the transfer characteristic
_TAGS = ("color_range", "colorspace", "color_primaries", "color_trc")
_UNSPECIFIED, _BT709, _FULL_RANGE = 2, 1, 2
_CLIP_PIXELS = 1 << 21  # of the frames that are changed at a time

# Each encoder's setting at which a copy can hardly be told from its source.
_FINE = {"qmin": "2", "qmax": "2"}
_QUALITY = {
    "libx264": {"crf": "18"},
    "libx265": {"crf": "20", "x265-params": "log-level=error"},
    "libvpx-vp9": {"crf": "24", "b": "0"},
    "libsvtav1": {"crf": "24"},
    **dict.fromkeys(("mpeg4", "mpeg2video", "mpeg1video", "mjpeg", "wmv2", "flv"), _FINE),
}

Change = Callable[[Tensor], Tensor]


def is_video(path: PurePath) -> bool:
    return path.suffix.lower() in CONTAINERS and not path.name.startswith("._")


def sample_frames(
    path: Path, count: int, max_pixels: int
) -> tuple[list[Callable[[], Tensor]], int]:
    """What reads each of at most ``count`` upright frames from all over, and how many there are."""
    with _opened(path, max_pixels) as (container, stream):
        total, rate = _count(container, stream), stream.guessed_rate or 25

    def read(index: int) -> Tensor:
        with _opened(path, max_pixels) as (container, stream):
            start, frames = stream.start_time or 0, container.decode(stream)
            wanted = start + (index - 0.5) / rate / stream.time_base
            container.seek(max(start, int(wanted)), stream=stream)
            last = None
            for last in frames:
                if last.pts is None or last.pts >= wanted:
                    break
            if last is None:
                raise ValueError(f"frame {index} cannot be read")
            return _pixels(last, stream).rot90(round(last.rotation / 90), (-2, -1))

    chosen = np.linspace(0, total, min(count, total), endpoint=False).astype(int).tolist()
    return [functools.partial(read, index) for index in chosen], total


def transcode(
    source: Path, target: Path, change: Change, max_pixels: int, may_lose: bool
) -> Iterator[tuple[int, int]]:
    """Write ``source`` with ``change`` of its frames, yielding how many are done, and of how many.

    ``change`` gets them in order, a few at a time, as ``(T, 3, H, W)``: uint8, or float32 if they
    are deeper. With ``may_lose``, streams that cannot be copied are left out.
    """
    av, kind = _av(), CONTAINERS[target.suffix.lower()]
    with (
        _opened(source, max_pixels) as (container, stream),
        open_atomic(target) as file,
        av.open(file, "w", format=kind) as output,
    ):
        output.metadata.update(container.metadata)
        if chapters := container.chapters():
            output.set_chapters(chapters)
        with _opened(source, max_pixels) as (start, same):
            first = next(start.decode(same), None)
        if first is None:
            raise ValueError("it has no frame")
        encoder, copies = (
            _encoder(output, stream, first),
            _copies(container, stream, output, may_lose),
        )
        total, done, step = (
            _count(container, stream),
            0,
            _CLIP_PIXELS // (first.width * first.height),
        )

        def frames() -> Iterator[Any]:
            for packet in container.demux():
                if packet.stream is stream:
                    yield from packet.decode()
                elif packet.size and packet.stream.index in copies:
                    packet.stream = copies[packet.stream.index]
                    output.mux(packet)

        waiting = frames()
        while clip := list(itertools.islice(waiting, min(max(step, 1), 16))):
            pixels = [_pixels(frame, encoder).movedim(0, -1) for frame in clip]
            for old, new in zip(clip, change(torch.stack(pixels).movedim(-1, 1)), strict=True):
                output.mux(encoder.encode(_frame(new, old, encoder)))
            done += len(clip)
            yield done, max(total, done)
        output.mux(encoder.encode())


def _av() -> Any:
    try:
        import av
    except ImportError:
        raise ImportError("video files need an extra; pip install 'torchcc[video]'") from None
    return av


@contextlib.contextmanager
def _opened(path: Path, max_pixels: int) -> Iterator[tuple[Any, Any]]:
    """The file and its video stream. One that is a playlist cannot open anything else."""
    av = _av()
    try:
        with (
            path.open("rb") as file,
            av.open(file, container_options={"protocol_whitelist": "none"}) as container,
        ):
            stream = container.streams.best("video")
            if stream is None or stream.codec_context is None or stream.format is None:
                raise ValueError("it has no video that can be read")
            check_size(stream.width, stream.height, max_pixels)
            stream.thread_type = "AUTO"
            yield container, stream
    except av.FFmpegError as error:
        raise ValueError(f"{path}: the video cannot be read or written: {error.strerror}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from None


def _count(container: Any, stream: Any) -> int:
    """Its frames, as far as the header tells."""
    seconds = (container.duration or 0) / 1e6
    return stream.frames or max(1, round(seconds * (stream.guessed_rate or 25)))


def _matrix(frame: Any) -> int:
    """Players take an untagged picture of high definition for BT.709."""
    return _BT709 if frame.colorspace == _UNSPECIFIED and frame.height >= 720 else frame.colorspace


@functools.cache
def _converter(_kind: str, _thread: int) -> Any:
    """It keeps its tables from one frame to the next."""
    return _av().video.reformatter.VideoReformatter()


def _convert(frame: Any, stream: Any, kind: str, matrix: int, ranges: tuple[int, int]) -> Any:
    """Between RGB and the stream's own values. swscale's quick way would darken by a code."""
    return _converter(kind, threading.get_ident()).reformat(
        frame,
        *(stream.width, stream.height, kind, matrix, matrix),
        0x2 | 0x40000 | 0x2000,  # bilinear, accurate rounding, full chroma; PyAV 17 has no names
        *ranges,
        threads=1,
    )


def _pixels(frame: Any, stream: Any) -> Tensor:
    """As RGB, in the size of ``stream``."""
    if frame.color_trc in _HDR:
        raise ValueError(f"it is {_HDR[frame.color_trc]} video; convert it to SDR first")
    is_deep = frame.format.components[0].bits > 8
    kind, ranges = "rgb48le" if is_deep else "rgb24", (frame.color_range, _FULL_RANGE)
    pixels = torch.from_numpy(_convert(frame, stream, kind, _matrix(frame), ranges).to_ndarray())
    return (to_float(pixels) if is_deep else pixels).movedim(-1, 0)


def _frame(pixels: Tensor, like: Any, encoder: Any) -> Any:
    is_deep = pixels.is_floating_point()
    codes = (from_float(pixels, torch.uint16) if is_deep else pixels).movedim(0, -1).contiguous()
    rgb = _av().VideoFrame.from_numpy_buffer(codes.numpy(), "rgb48le" if is_deep else "rgb24")
    frame = _convert(rgb, encoder, encoder.pix_fmt, _matrix(like), (_FULL_RANGE, like.color_range))
    for name in (*_TAGS, "pts", "duration", "time_base"):
        setattr(frame, name, getattr(like, name))
    return frame


def _encoder(output: Any, stream: Any, first: Any) -> Any:
    """A stream like the source's: in its codec, if the container and PyAV allow that."""
    av, own = _av(), stream.codec_context
    if first.interlaced_frame:
        raise ValueError("it is interlaced, which would be lost; deinterlace it first")
    if any(part.is_alpha for part in first.format.components):
        raise ValueError("it has transparency, which would be lost; correct its frames as images")
    name = {"av1": "libsvtav1"}.get(own.codec.canonical_name, own.codec.canonical_name)
    name = name if name in output.supported_codecs else output.default_video_codec
    try:
        codec = av.Codec(name, "w")
    except ValueError:
        codec = av.Codec(output.default_video_codec, "w")
    encoder = output.add_stream(codec.name, stream.guessed_rate, _QUALITY.get(codec.name, {}))
    formats = [one.name for one in codec.video_formats or [first.format]]
    encoder.pix_fmt = first.format.name if first.format.name in formats else formats[0]
    encoder.width, encoder.height, encoder.time_base = first.width, first.height, stream.time_base
    context = encoder.codec_context
    context.time_base, context.thread_type = stream.time_base, "AUTO"
    if stream.sample_aspect_ratio:
        context.sample_aspect_ratio = stream.sample_aspect_ratio
    for tag in _TAGS:
        setattr(context, tag, getattr(first, tag))
    if (turn := first.side_data.get("DISPLAYMATRIX")) is not None:
        encoder.set_display_matrix(struct.unpack("9i", bytes(turn)))
    encoder.metadata.update(stream.metadata)
    return encoder


def _copies(container: Any, video: Any, output: Any, may_lose: bool) -> dict[int, Any]:
    """The output's stream for each of the source's others, such as its sound, by index."""
    copies = {}
    for stream in (one for one in container.streams if one is not video):
        if stream.type == "data" and "timecode" in stream.metadata:  # the muxer writes it anew
            continue
        try:
            if stream.type == "data" and output.format.name != container.format.name:
                raise ValueError
            copies[stream.index] = output.add_stream_from_template(stream)
            copies[stream.index].metadata.update(stream.metadata)
        except ValueError:
            if not may_lose:
                raise ValueError(
                    f"its {stream.type} stream cannot be copied to this kind of file; choose "
                    "another, or pass --force to leave it out"
                ) from None
    return copies
