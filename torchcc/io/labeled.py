"""Tables of images with their true illuminants, for evaluating and fitting estimators."""

from __future__ import annotations

import os
import re
import unicodedata
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcc.core.checks import warn
from torchcc.core.spaces import SPACES, ColorSpace, Space, get_space
from torchcc.io.image import FileWarning, ImageFile
from torchcc.io.reading import read_image
from torchcc.io.tables import Table, read_table
from torchcc.io.tables.cells import missing_codes

_IMAGE = "image|file|filename|path"
_CAMERA = "camera|model"
_LIGHT = ("r|red", "g|green", "b|blue")
_MATRIX = tuple(channel + axis for channel in "rgb" for axis in "xyz")
_CAMERA_FILE = "cameras.csv"


@dataclass(frozen=True, eq=False)
class LabeledImages:
    """Image files and the light in each. Pixels are read on demand, by :meth:`read`.

    Attributes:
        paths: The files.
        illuminants: ``(N, 3)``, linear, of unit length, in the primaries of each image.
        cameras: The camera of each image; empty strings if the table names none.
        spaces: What each image's values mean, or None where that is left to the file.
    """

    paths: tuple[Path, ...] = field(repr=False)
    illuminants: Tensor = field(repr=False)
    cameras: tuple[str, ...] = field(repr=False)
    spaces: tuple[ColorSpace | None, ...] = field(repr=False)

    def __len__(self) -> int:
        return len(self.paths)

    def read(self, index: int) -> ImageFile:
        """One image, in its space.

        Where the table gives none, a PNG or TIFF with no colour profile is taken for linear sensor
        values (``"camera"``), as data sets store them. Any other file means what it says.
        """
        space = self.spaces[index]
        image = read_image(self.paths[index], space=space)
        stored = image.metadata
        tagged = stored.profile is not None or any(code == b"sRGB" for code, _ in stored.blocks)
        untagged = stored.format in ("png", "tiff") and not tagged
        return replace(image, space=SPACES["camera"]) if space is None and untagged else image


def read_labeled(
    table: str | os.PathLike[str],
    *,
    cameras: str | os.PathLike[str] | None = None,
    space: Space | None = None,
) -> LabeledImages:
    """Read a table with the columns image, r, g, b and, optionally, camera.

    Args:
        table: The file, or a folder that holds ``illuminants.csv``. Images are named relative to
            it. Lights are linear, at any scale.
        cameras: A table of XYZ-to-camera matrices, with the columns camera, rx, ry, rz, gx, ...,
            bz. By default it is ``cameras.csv`` beside ``table`` or one folder up, if there is
            one; a camera that this does not list has no matrix, with a warning. The nine columns
            can also be in ``table`` itself.
        space: What the values of all the images mean, in place of any matrices.

    Example:
        >>> import tempfile
        >>> from torchcc.io import write_image
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_image(f"{folder}/a.png", torch.rand(3, 4, 6))
        ...     _ = Path(folder, "illuminants.csv").write_text("image,r,g,b\\na.png,2,2,1")
        ...     read_labeled(folder).illuminants
        tensor([[0.6667, 0.6667, 0.3333]])
    """
    path = Path(table)
    rows = read_table(path / "illuminants.csv" if path.is_dir() else path, [_IMAGE, *_LIGHT])
    names = rows.text(_CAMERA, allow_empty=True) if rows.has(_CAMERA) else [""] * len(rows.rows)
    if space is not None and cameras is not None:
        raise ValueError("expected either a space or a table of cameras; got both. Drop one")
    spaces = [get_space(space)] * len(names) if space is not None else _spaces(rows, names, cameras)
    return LabeledImages(_paths(rows), _lights(rows), tuple(names), tuple(spaces))


def _paths(rows: Table) -> tuple[Path, ...]:
    paths = []
    for row, name in enumerate(rows.text(_IMAGE)):
        # Tables written on Windows have backslashes, and macOS decomposes accents in file names.
        portable = name.replace("\\", "/")
        spellings = (name, portable, unicodedata.normalize("NFD", portable))
        found = [path for text in spellings if (path := rows.path.parent / text).is_file()]
        if not found:
            raise rows.error(row, _IMAGE, f"is not a file; names are read from {rows.path.parent}")
        paths.append(found[0])
    return tuple(paths)


def _lights(rows: Table) -> Tensor:
    lights = rows.numbers(*_LIGHT, rows_differ=True)
    for name, column in zip(_LIGHT, lights.T, strict=True):
        # Lights may have any scale, so a large code shows only among lights of up to 1.
        coded = missing_codes(column) & ((column < 0) | (np.median(lights) <= 1))
        for row in np.flatnonzero(coded & (column != -1)).tolist():
            raise rows.error(row, name, "is a code for a missing value; remove the row")
    for row, channel in np.argwhere(lights < 0).tolist():
        raise rows.error(row, _LIGHT[channel], "is negative; expected a light's linear value")
    for row in np.flatnonzero(lights.max(1) == 0).tolist():
        raise rows.error(row, _LIGHT[0], "starts a light of 0, 0, 0; correct or remove the row")
    lights = lights / lights.max(1, keepdims=True)
    return torch.from_numpy(lights / np.linalg.norm(lights, axis=1, keepdims=True)).float()


def _spaces(
    rows: Table, names: list[str], cameras: str | os.PathLike[str] | None
) -> list[ColorSpace | None]:
    if cameras is None:
        if any(rows.has(column) for column in _MATRIX):
            return [*_matrices(rows)]
        folder = rows.path.resolve().parent
        nearby = [f / _CAMERA_FILE for f in (folder, folder.parent) if (f / _CAMERA_FILE).is_file()]
        known = _read_cameras(nearby[0]) if nearby and any(names) else {}
        if lacking := sorted({name for name in names if known and _key(name) not in known}):
            warn(
                f"{rows.path}: {nearby[0]} has no row for the camera "
                f"{', '.join(map(repr, lacking))}, so its images have no "
                "colour matrix; check the spelling, or add a row",
                FileWarning,
            )
        return [known.get(_key(name)) for name in names]
    known = _read_cameras(cameras)
    if not any(names):
        if len(known) > 1:
            raise ValueError(
                f"{rows.path}: expected a column named camera, to choose among the {len(known)} "
                f"matrices of {cameras}; add one"
            )
        return [*known.values()] * len(names)
    for row, name in enumerate(names):
        if _key(name) not in known:
            raise rows.error(row, _CAMERA, f"has no matrix in {cameras}; add a row for it there")
    return [known[_key(name)] for name in names]


def _read_cameras(path: str | os.PathLike[str]) -> dict[str, ColorSpace]:
    rows = read_table(path, [_CAMERA, *_MATRIX])
    known: dict[str, ColorSpace] = {}
    for row, (name, space) in enumerate(zip(rows.text(_CAMERA), _matrices(rows), strict=True)):
        if known.setdefault(_key(name), space) != space:
            raise rows.error(row, _CAMERA, "has two different matrices; remove one")
    return known


def _matrices(rows: Table) -> list[ColorSpace]:
    spaces = []
    for row, values in enumerate(rows.numbers(*_MATRIX)):
        for i in np.flatnonzero(missing_codes(values) & (values != -1)).tolist():
            raise rows.error(row, _MATRIX[i], "is a code for a missing value; remove the row")
        try:
            spaces.append(ColorSpace.from_camera(values.reshape(3, 3)))
        except ValueError:
            raise rows.error(row, _MATRIX[0], "starts a matrix that has no inverse") from None
    return spaces


def _key(camera: str) -> str:
    return re.sub(r"[\s_-]", "", camera).casefold()
