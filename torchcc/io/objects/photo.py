"""A photograph with its objects, as every reader of labels gives it."""

from __future__ import annotations

import contextlib
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcc.io.rgb import read_rgb


class Box(NamedTuple):
    """Left, top, right and bottom; its class by name and, if the file has one, by number."""

    corners: Sequence[float]
    name: str
    number: int | None = None
    is_crowd: bool = False


@dataclass(frozen=True)
class Photo:
    """An image file or uint8 pixels, with its objects.

    Attributes:
        boxes: ``(N, 4)`` left, top, right, bottom, as fractions of the upright image.
        names: Each box's class.
        crowds: Whether each box is around a crowd, which is neither trained on nor scored.
        aspect: Width over height, where the annotations state it.
        numbers: Each box's class as the file numbers it; None where it has only a name.
    """

    source: Path | Tensor
    boxes: Tensor
    names: tuple[str, ...]
    crowds: tuple[bool, ...]
    aspect: float | None = None
    numbers: tuple[int | None, ...] = ()

    def read(self) -> Tensor:
        """The pixels, as uint8 sRGB."""
        pixels = self.source if isinstance(self.source, Tensor) else read_rgb(self.source)
        self.check_shape(pixels)
        return pixels

    def check_shape(self, pixels: Tensor) -> None:
        """Refuse pixels that the boxes were not drawn on."""
        height, width = pixels.shape[-2:]
        if self.aspect is not None and abs(self.aspect * height / width - 1) > 0.05:
            raise ValueError(
                f"{self.source} is {width}x{height} when upright, but its annotations are for an "
                f"image {self.aspect:.2f} times as wide as high; were they drawn without its EXIF "
                "orientation? Then remove that tag"
            )


def of_fractions(source: Path | Tensor, boxes: Iterable[Box], aspect: float | None = None) -> Photo:
    corners, names, numbers, crowds = list(zip(*boxes, strict=True)) or 4 * [()]
    values = torch.tensor(corners, dtype=torch.float32).view(len(names), 4)
    if not (values.isfinite().all() and (values[:, 2:] >= values[:, :2]).all()):
        raise ValueError("a box has a negative size, or a value that is no number")
    return Photo(source, values, names, crowds, aspect, numbers)


def of_pixels(source: Path | Tensor, boxes: list[Box], width: Any = 0, height: Any = 0) -> Photo:
    """From boxes in pixels. Where the labels state no size, it is the picture's."""
    size = [float(width or 0), float(height or 0)]
    if not all(0 <= side < float("inf") for side in size):
        raise ValueError(f"the picture's size is given as {width} by {height}")
    if boxes and not all(size):
        size = [*(source if isinstance(source, Tensor) else read_rgb(source)).shape[:0:-1]]
    if boxes and min(size) > 8 and max(max(box.corners) for box in boxes) <= 1.5:
        raise ValueError("its boxes lie within 0..1; multiply them by the picture's size")
    fractions = [[x / side for x, side in zip(b.corners, 2 * size, strict=True)] for b in boxes]
    scaled = [box._replace(corners=corners) for box, corners in zip(boxes, fractions, strict=True)]
    return of_fractions(source, scaled, size[0] / size[1] if all(size) else None)


def around(points: Iterable[Sequence[float]]) -> list[float]:
    """The corners of the box around some points."""
    xs, ys = zip(*(map(float, point) for point in points), strict=True)
    return [min(xs), min(ys), max(xs), max(ys)]


def as_number(value: Any) -> int | None:
    """A whole number however it is written, such as 7, 7.0 or "7"; None for anything else."""
    with contextlib.suppress(ValueError, TypeError):
        if float(value).is_integer():
            return int(float(value))
    return None


def brief(text: object) -> str:
    """For an error, which must not quote a whole file."""
    return textwrap.shorten(str(text)[:1000], 200, placeholder="...")


@contextlib.contextmanager
def reading(place: object, expected: str) -> Iterator[None]:
    """Name the file in any error that its content causes."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"{place}: expected {expected}, but {brief(error)} is missing") from None
    except (ValueError, IndexError, TypeError, AttributeError, SyntaxError, RuntimeError) as error:
        raise ValueError(f"{place}: expected {expected}; {brief(error)}") from None
