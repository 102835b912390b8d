"""Colour transfer of an image file."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.core.choices import Method
from torchcc.core.encoding import decode, encode, to_float
from torchcc.core.pixels import convert, map_linear, mix
from torchcc.core.spaces import ColorSpace, conversion, get_space
from torchcc.core.tensors import constant
from torchcc.dataset import manifest
from torchcc.dataset.inputs import cause_of, photograph
from torchcc.dataset.job import CRASHED
from torchcc.dataset.operations.base import Corrected, checksum
from torchcc.dataset.options import FileOptions
from torchcc.dataset.parallel import Rank, kernels_for, map_in_order
from torchcc.dataset.plan import Kind, Plan, Task
from torchcc.io.develop import as_shot
from torchcc.io.image import ImageFile, is_raw, weights_of
from torchcc.io.scan import scan
from torchcc.transfer.maps import NOISE, apply_map, transfer_map
from torchcc.transfer.sheet import transfer_sheet
from torchcc.transfer.statistics import ColorStatistics, Measures, join, measure


class Reference(NamedTuple):
    """Statistics of the stored values of ``space``, and a digest of the files they came from."""

    measures: Measures
    space: ColorSpace
    digest: str


def measure_in(image: ImageFile, space: ColorSpace, method: str | None) -> Measures:
    """The statistics of an image once it is in ``space``; transparent pixels do not count."""
    return measure(pixels_in(image, space), weights_of(image), method)


def pixels_in(image: ImageFile, space: ColorSpace) -> torch.Tensor:
    """An image's pixels as stored values of ``space``; RAW is developed as shot."""
    image = as_shot(image) if is_raw(image) else image
    if image.space == space:
        return image.pixels
    return convert(to_float(image.pixels), image.space, space)


def read_reference(
    path: Path,
    method: str | None,
    options: FileOptions,
    *,
    skip: Sequence[Path],
    copy: Sequence[str],
    correct: Sequence[str],
    workers: int,
    on_failure: Callable[[Path, str], None],
) -> Reference:
    """Measure a file in its own space, or pool the photographs of a folder in sRGB.

    Files are pooled in order of name, each measured on one thread, so that every rank and every
    rerun gets the same bits.
    """
    space = get_space(options.space or "srgb") if path.is_dir() else None
    work = functools.partial(_measure_file, root=path, space=space, method=method, options=options)
    if not path.is_dir():
        [(_, found)] = map_in_order(work, [Task("", Kind.IMAGE, "")], 1, lambda _: CRASHED)
        if not isinstance(found, Reference):
            raise ValueError(f"{path}: {found}")
        return found
    total = None
    with contextlib.closing(Plan(path, path)) as plan:
        plan.add(scan(path, skip), ".tif", copy, (), correct)
        tasks = (task for task in plan.tasks(Rank()) if task.kind == Kind.IMAGE)
        with kernels_for(plan.images()):
            for task, found in map_in_order(work, tasks, workers, lambda _: CRASHED):
                if isinstance(found, str):
                    on_failure(path / task.name, found)
                elif found:
                    total = found if total is None else _pooled(total, found)
    if total is None:
        raise ValueError(f"found no colour image to take as a reference in {path}")
    return total


def _pooled(first: Reference, second: Reference) -> Reference:
    measures = join([first.measures.flatten(), second.measures.flatten()]).pooled()
    return Reference(measures, second.space, checksum(f"{first.digest}{second.digest}".encode()))


def _measure_file(
    task: Task, root: Path, space: ColorSpace | None, method: str | None, options: FileOptions
) -> Reference | str | None:
    """A file's statistics; or why it has none; or None for what may be a mask in a folder."""
    path = root / task.name
    try:
        image = photograph(task, path, options) if task.name else options.read(path)
        if isinstance(image, str):
            return None
        image = options.with_known_white(image)
        space = space or (get_space("srgb") if is_raw(image) else image.space)
        measures = measure_in(image, space, method).each(torch.Tensor.double)
        return Reference(measures, space, checksum(path))
    except Exception as error:  # whatever one file does, the rest go on
        return cause_of(error, path)


@dataclass(frozen=True)
class Transfer:
    """Moves colours in the reference's space; each image then returns to its own."""

    reference: Reference
    method: Method
    rho: float
    theta: float
    source: Measures | None = None  # in place of the image's own, as for a video's frame

    def identity(self) -> object:
        return self.reference.digest, self.method, self.rho, self.theta

    def __call__(self, image: ImageFile) -> Corrected:
        image = as_shot(image) if is_raw(image) else image
        own, working, method = image.space, self.reference.space, self.method
        source = self.source or measure_in(image, working, method)
        found = transfer_map(source, self.reference.measures, method, self.rho, self.theta, NOISE)

        def there_and_back(linear: Tensor, _: slice) -> Tensor:
            linear = mix(linear, constant(conversion(own, working), linear))
            moved = apply_map(encode(linear) if working.encoded else linear, *found, method, False)
            linear = decode(moved) if working.encoded else moved
            return mix(linear, constant(conversion(working, own), linear))

        def apply(pixels: Tensor) -> Tensor:
            if own == working:
                return apply_map(pixels, *found, method, own.encoded)
            return map_linear(pixels, there_and_back, own)

        cells = {"space": working.name}
        if method != "reinhard":  # whose map acts on logarithms
            cells |= manifest.numbers(manifest.MATRIX, found[0])
            cells |= manifest.numbers(manifest.OFFSET, found[1])
        return Corrected(apply(image.pixels), own, cells, apply)

    def sheet(self, image: ImageFile) -> Tensor:
        """The image at 25 settings of rho and theta, for a reference measured for all methods."""
        pixels = pixels_in(image, self.reference.space)
        statistics = ColorStatistics()
        statistics.load_state_dict(statistics.state_dict() | self.reference.measures._asdict())
        return transfer_sheet(pixels, statistics, method=self.method, mask=weights_of(image))
