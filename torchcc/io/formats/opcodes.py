"""The steps that a DNG file asks its reader to take, all of which LibRaw passes over."""

from __future__ import annotations

import struct
from typing import BinaryIO, NamedTuple

import numpy as np

from torchcc.io.formats import tiff

_LISTS = (51008, 51009, 51022)  # for the stored values, the linear mosaic and the colour planes
_GAIN_MAP, _WARP = 9, 1
_HARMLESS = (4, 5)  # single bad pixels
_NAMES = {
    **{1: "WarpRectilinear", 2: "WarpFisheye", 3: "FixVignetteRadial", 6: "TrimBounds"},
    **{7: "MapTable", 8: "MapPolynomial", 10: "DeltaPerRow", 11: "DeltaPerColumn"},
    **{12: "ScalePerRow", 13: "ScalePerColumn", 14: "WarpRectilinear2"},
}
_HEADER = struct.Struct(">10I4dI")
_ROWS = 256  # at a time


class Opcode(NamedTuple):
    is_after_demosaic: bool
    number: int
    body: bytes


def read_opcodes(file: BinaryIO) -> list[Opcode]:
    """The opcodes of a file that is built like a TIFF, in order."""
    found = []
    for tag, data in tiff.sensor_tags(file, _LISTS).items():
        start = 4
        for _ in range(int.from_bytes(data[:4], "big")):
            number, _, _, size = struct.unpack_from(">4I", data, start)
            found.append(Opcode(tag == _LISTS[-1], number, data[start + 16 : start + 16 + size]))
            start += 16 + size
    return found


def remarks_on(opcodes: list[Opcode]) -> tuple[str, ...]:
    """What to say of those that change the picture and are not applied."""
    left = [x for x in opcodes if x.number not in (_GAIN_MAP, *_HARMLESS) and not _is_no_warp(x)]
    names = ", ".join(dict.fromkeys(_NAMES.get(x.number, f"opcode {x.number}") for x in left))
    return (f"its DNG opcodes were not applied ({names}), so lens faults may show",) * bool(left)


def _is_no_warp(opcode: Opcode) -> bool:
    if opcode.number != _WARP:
        return False
    terms = np.frombuffer(opcode.body[4:-16], ">f8").reshape(-1, 6)
    return bool(np.allclose(terms, (1, 0, 0, 0, 0, 0), atol=1e-4))


def apply_gain_maps(array: np.ndarray, opcodes: list[Opcode], colors: np.ndarray | None) -> None:
    """Scale the demosaiced uint16 ``array (H, W, C)``, on the sensor's grid, in place.

    ``colors (H, W)`` is each site's channel, or None if there was no mosaic. Gains change slowly,
    so a map for some of a colour's sites is applied to that whole channel, by their share.
    """
    maps = [_GainMap(x, array.shape, colors) for x in opcodes if x.number == _GAIN_MAP]
    for top in range(0, len(array) if maps else 0, _ROWS):
        part = array[top : top + _ROWS]
        gains = np.ones(part.shape, np.float32)
        for one in maps:
            one.scale(gains, top)
        part[:] = np.minimum((part * gains).round(), np.iinfo(array.dtype).max)


class _GainMap:
    def __init__(self, opcode: Opcode, shape: tuple[int, ...], colors: np.ndarray | None) -> None:
        top, left, bottom, right, first, planes, *fields = _HEADER.unpack_from(opcode.body)
        row_pitch, column_pitch, rows, columns, *spacing, row_origin, column_origin, depth = fields
        gains = np.frombuffer(opcode.body, ">f4", rows * columns * depth, _HEADER.size)
        if not (gains.size and row_pitch and column_pitch and (gains >= 0).all()):
            raise ValueError("the DNG file's gain map is damaged")
        height, width, channels = shape
        if bottom <= top or right <= left:  # an empty area stands for the whole picture
            top, left, bottom, right = 0, 0, height, width
        self.rows = range(top - top % row_pitch, bottom + -bottom % row_pitch)
        self.columns = slice(left - left % column_pitch, right + -right % column_pitch)
        self.down = _shares(height, rows, row_origin, spacing[0])
        across = _shares(width, columns, column_origin, spacing[1])[self.columns]
        grids = gains.reshape(rows, columns, depth).transpose(2, 0, 1).astype(np.float32) @ across.T
        if colors is None or opcode.is_after_demosaic:
            chosen = range(first, min(first + planes, channels))
            self.parts = [(c, grids[min(c - first, depth - 1)], 1.0) for c in chosen]
        else:
            sites = colors[top::row_pitch, left::column_pitch][:12, :12]
            pitch, everywhere = row_pitch * column_pitch, colors[:12, :12]
            self.parts = [
                (c, grids[0], float((sites == c).mean() / pitch / (everywhere == c).mean()))
                for c in np.unique(sites).tolist()
            ]

    def scale(self, gains: np.ndarray, top: int) -> None:
        """Multiply the ``gains`` of some rows, which begin at ``top``."""
        start, stop = max(self.rows.start, top), min(self.rows.stop, top + len(gains))
        for channel, grid, share in self.parts if start < stop else ():
            field = (self.down[start:stop] @ grid) ** share
            gains[start - top : stop - top, self.columns, channel] *= field


def _shares(pixels: int, points: int, origin: float, spacing: float) -> np.ndarray:
    """``(pixels, points)``: the weights of linear interpolation, which is level beyond the ends."""
    place = (((np.arange(pixels) + 0.5) / pixels - origin) / (spacing or 1.0)).clip(0, points - 1)
    return (1 - abs(place[:, None] - np.arange(points))).clip(0).astype(np.float32)
