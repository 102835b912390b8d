"""Colour spaces: what the numbers of an image mean."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from torch import Tensor

from torchcc.core.checks import check_choice
from torchcc.core.tensors import Values

Vector: TypeAlias = tuple[float, ...]
Matrix: TypeAlias = tuple[Vector, ...]
Space: TypeAlias = "str | ColorSpace"

D65: Vector = (0.3127 / 0.3290, 1.0, (1 - 0.3127 - 0.3290) / 0.3290)
IDENTITY: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


def as_matrix(name: str, values: Values) -> Matrix:
    """An invertible 3x3 matrix as nested tuples, which hash, pickle and compile as constants."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().double().numpy()
    array = np.asarray(values, dtype=np.float64)
    if array.shape == (4, 3) and not array[3].any():  # rawpy keeps a row for a fourth colour
        array = array[:3]
    if array.shape != (3, 3):
        raise ValueError(f"{name} must be a 3x3 matrix; got shape {array.shape}")
    if not np.isfinite(array).all() or np.linalg.cond(array) > 1e8:
        raise ValueError(
            f"{name} must be finite and invertible; got {array.tolist()}. "
            'For a camera with no known matrix use space="camera"'
        )
    return tuple(tuple(row) for row in array.tolist())


@dataclass(frozen=True)
class ColorSpace:
    """The primaries and the curve of an image's values.

    Attributes:
        name: A label for messages; it takes no part in comparisons.
        to_xyz: The matrix from linear values to CIE XYZ, or None when it is unknown.
        encoded: Whether values are stored through the sRGB curve rather than linear.
        is_camera: Whether the values are a sensor's, before any white balance.
        from_xyz: The inverse of ``to_xyz``.
        white: The linear values of D65 at unit luminance; all ones for unknown primaries.
        luminance: The weights that sum linear values to luminance.

    Example:
        >>> camera = ColorSpace.from_camera([[0.5, 0, 0], [0, 1, 0], [0, 0, 0.75]])
        >>> [round(value, 3) for value in camera.white]
        [0.475, 1.0, 0.817]
    """

    name: str = field(compare=False)
    to_xyz: Matrix | None
    encoded: bool = False
    is_camera: bool = False
    from_xyz: Matrix | None = field(init=False, repr=False, compare=False)
    white: Vector = field(init=False, repr=False, compare=False)
    luminance: Vector = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        # A Bayer sensor's share of each colour stands in for an unknown luminance.
        derived: dict[str, object] = {
            "from_xyz": None,
            "white": (1.0, 1.0, 1.0),
            "luminance": (0.25, 0.5, 0.25),
        }
        if self.to_xyz is not None:
            to_xyz = as_matrix("to_xyz", self.to_xyz)
            from_xyz = np.linalg.inv(to_xyz)
            derived = {
                "to_xyz": to_xyz,
                "from_xyz": as_matrix("to_xyz", from_xyz),
                "white": tuple((from_xyz @ D65).round(14).tolist()),
                "luminance": to_xyz[1],
            }
        for name, value in derived.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_camera(cls, xyz_to_camera: Values) -> ColorSpace:
        """The linear space of a sensor, from the XYZ-to-camera matrix that LibRaw and DNG give."""
        to_xyz = np.linalg.inv(as_matrix("xyz_to_camera", xyz_to_camera))
        return cls("camera with a matrix", as_matrix("xyz_to_camera", to_xyz), is_camera=True)


def _from_primaries(*primaries: tuple[float, float]) -> Matrix:
    columns = np.array([(x, y, 1 - x - y) for x, y in primaries]).T
    return as_matrix("primaries", columns * np.linalg.solve(columns, D65))


_REC709 = _from_primaries((0.64, 0.33), (0.30, 0.60), (0.15, 0.06))
_P3 = _from_primaries((0.680, 0.320), (0.265, 0.690), (0.150, 0.060))

SPACES = {
    "srgb": ColorSpace("srgb", _REC709, encoded=True),
    "linear": ColorSpace("linear", _REC709),
    "xyz": ColorSpace("xyz", IDENTITY),
    "display-p3": ColorSpace("display-p3", _P3, encoded=True),
    "camera": ColorSpace("camera", None, is_camera=True),
}


def get_space(space: Space) -> ColorSpace:
    """The :class:`ColorSpace` that a ``space`` argument names."""
    if isinstance(space, ColorSpace):
        return space
    check_choice("space, unless it is a ColorSpace,", space, SPACES)
    return SPACES[space]


def xyz_matrices(space: ColorSpace, purpose: str) -> tuple[Matrix, Matrix]:
    """The matrices to and from XYZ, or an error that says how to supply them for ``purpose``."""
    if space.to_xyz is None or space.from_xyz is None:
        raise ValueError(
            f"{purpose} needs XYZ, but the primaries of space {space.name!r} are unknown; pass "
            "space=ColorSpace.from_camera(xyz_to_camera), or for a camera with no known matrix "
            'space="linear", which takes its primaries for those of sRGB'
        )
    return space.to_xyz, space.from_xyz


def compose(left: Matrix, right: Matrix) -> Matrix:
    """The product of two constant matrices, in double precision."""
    return tuple(
        tuple(a * right[0][j] + b * right[1][j] + c * right[2][j] for j in range(3))
        for a, b, c in left
    )


def conversion(space: ColorSpace, output_space: ColorSpace) -> Matrix:
    """The matrix from the linear values of one space to those of another."""
    if space.to_xyz == output_space.to_xyz:
        return IDENTITY
    purpose = "converting between spaces"
    return compose(xyz_matrices(output_space, purpose)[1], xyz_matrices(space, purpose)[0])
