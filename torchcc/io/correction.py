"""The JSON file of a colour correction."""

from __future__ import annotations

import json
import os
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcc.core.spaces import ColorSpace
from torchcc.io.atomic import write_atomic
from torchcc.io.text import read_text

FORMAT = "torchcc-correction"
VERSION = 2  # which adds "gamma". A correction without one is written as version 1.

_WIDTHS = (3, 6, 13)


class Correction(NamedTuple):
    """A ``matrix (3, K)`` from the linear terms of ``space`` to those of ``output_space``."""

    matrix: Tensor
    space: ColorSpace
    output_space: ColorSpace
    gamma: float | None = None


def write_correction(
    path: str | os.PathLike[str], correction: Correction, notes: dict[str, Any] | None = None
) -> None:
    """Write a correction, atomically. ``notes`` are kept for people and never read back."""
    matrix = correction.matrix.detach()
    if matrix.ndim != 2 or not matrix.isfinite().all():
        raise ValueError(f"a file holds one finite matrix (3, K); got {matrix.tolist()}")
    fields = {
        "format": FORMAT,
        "version": 1 if correction.gamma is None else VERSION,
        **({} if correction.gamma is None else {"gamma": correction.gamma}),
        "matrix": matrix.tolist(),
        "space": _describe(correction.space),
        "output_space": _describe(correction.output_space),
        "notes": notes or {},
    }
    lines = [f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items()]
    write_atomic(path, ("{\n" + ",\n".join(lines) + "\n}\n").encode())


def read_correction(path: str | os.PathLike[str]) -> Correction:
    """Read what :func:`write_correction` wrote, in any Unicode encoding."""
    try:
        text = read_text(path)
    except ValueError as error:
        cause = str(error).removeprefix(f"{path}: ").partition(";")[0]
        raise ValueError(f"{path}: expected a correction in JSON ({cause})") from None
    try:
        fields = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path}: expected a correction in JSON; {error}") from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise ValueError(
            f'{path}: expected "format": "{FORMAT}", as `torchcc chart` writes; '
            "this is another kind of file"
        )
    version = fields.get("version")
    if isinstance(version, bool) or version not in (1, VERSION):
        raise ValueError(
            f"{path}: the correction has format version {version!r}, but this torchcc reads "
            f"up to version {VERSION}; upgrade torchcc, or fit it again"
        )
    try:
        return Correction(
            _matrix(fields["matrix"]),
            _space(fields["space"]),
            _space(fields["output_space"]),
            None if version == 1 else _gamma(fields["gamma"]),
        )
    except KeyError as error:
        raise ValueError(f"{path}: the correction has no {error}; fit it again") from None
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{path}: the correction is damaged ({error}); fit it again") from None


def _describe(space: ColorSpace) -> dict[str, Any]:
    return {name: getattr(space, name) for name in ("name", "to_xyz", "encoded", "is_camera")}


def _space(fields: Any) -> ColorSpace:
    if not isinstance(fields, dict):
        raise TypeError(f"a space must be an object; got {fields!r}")
    for flag in ("encoded", "is_camera"):
        if not isinstance(fields[flag], bool):
            raise TypeError(f"{flag!r} must be true or false; got {fields[flag]!r}")
    return ColorSpace(str(fields["name"]), fields["to_xyz"], fields["encoded"], fields["is_camera"])


def _gamma(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not 0 < value < 10:
        raise ValueError(f"gamma must be a number such as 1 or 2.2; got {value!r}")
    return float(value)


def _matrix(rows: Any) -> Tensor:
    matrix = torch.tensor(rows, dtype=torch.float32)
    if matrix.shape not in [(3, width) for width in _WIDTHS] or not matrix.isfinite().all():
        raise ValueError("the matrix must be 3 rows of 3, 6 or 13 finite numbers")
    return matrix
