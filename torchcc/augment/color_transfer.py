"""Colour transfer toward a random reference."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from torchcc.augment.base import Params, RandomLayer, Range, as_range, pick_rows, to_index
from torchcc.core.checks import warn
from torchcc.core.choices import Method
from torchcc.core.containers import Item
from torchcc.core.encoding import to_float
from torchcc.core.images import check_image
from torchcc.core.padding import Padding
from torchcc.core.pixels import convert
from torchcc.core.spaces import ColorSpace, Space
from torchcc.io.image import SRGB
from torchcc.io.sources import open_sample
from torchcc.transfer.layer import as_statistics, check_options
from torchcc.transfer.maps import NOISE, apply_map, transfer_map
from torchcc.transfer.statistics import (
    ColorStatistics,
    Measures,
    join,
    measure,
    measure_all,
    measure_reference,
)


class RandomColorTransfer(RandomLayer):
    """Move each image's colours a random part of the way toward a random reference.

    A range is a pair, or one number to fix it. A draw holds ``"rho"``, ``"theta"``, and either
    ``"reference"``, an index into the bank, or ``"partner"``, the share of the way round the other
    images of the batch. A video clip is measured as a whole, so it does not flicker.

    Args:
        references: The bank: a folder, a batch, or any iterable of paths, images, batches or
            :class:`ColorStatistics`. Only their statistics are kept.
            With None, each image takes another one of the same call,
            and its result then depends on its batch.
        rho: How far to go, from 0 to 1.
        theta: The turn of the two minor axes, in degrees.
        method: As for :func:`color_transfer`; so are ``space``, ``noise`` and ``clip``.
        p: The chance that an image is changed.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        padding: The value or colour of letterbox or mosaic fill, which does not vote or change.

    Example:
        >>> bank = [torch.full((3, 4, 4), 0.2), torch.full((3, 6, 6), 0.8)]
        >>> result = RandomColorTransfer(bank, rho=1.0)(torch.rand(3, 8, 8))
        >>> round(float(result.mean()), 3) in (0.2, 0.8)
        True
    """

    def __init__(
        self,
        references: Any = None,
        *,
        rho: Range = (0.0, 1.0),
        theta: Range = (-60.0, 60.0),
        method: Method = "pca",
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space = "srgb",
        noise: float = NOISE,
        clip: bool | None = None,
        padding: Padding = None,
    ) -> None:
        check_options(method, 1.0, 0.0, noise)
        rho, theta = as_range("rho", rho, 0.0, 1.0), as_range("theta", theta, -360.0, 360.0)
        ranges = [rho, theta, (0.0, 1.0)]
        super().__init__(
            ranges,
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.rho, self.theta, self.method, self.noise = rho, theta, method, noise
        self.clip = self.space.encoded if clip is None else clip
        if isinstance(references, Tensor):
            check_image(references, self.space, "references")
        self.references = None if references is None else _bank(references, self.space)

    def _make_params(self, numbers: Tensor) -> Params:
        rho, theta, place = numbers.unbind(-1)
        if self.references is None:
            return {"rho": rho, "theta": theta, "partner": place}
        index = to_index(place, self.references.weight.numel())
        return {"rho": rho, "theta": theta, "reference": index}

    def forward(self, image: Any, *rest: Any, params: Any = None) -> Any:
        """The changed image, list or sample. ``params``, from :meth:`draw`, replays a draw."""
        batch: list[Measures] = []

        def prepare(one: Tensor, item: Item, drawn: Params) -> Params:
            if self.references is not None:
                source, index = self._measure(one, item), drawn["reference"]
                bank = measure_reference(self.references).flatten()
            else:
                if not batch:
                    sample = (image, *rest) if rest else image
                    batch.extend(measure_all(sample, self._measure, self.padding))
                bank = join(batch)
                source, index = _own_and_other(bank, batch, one, item, drawn["partner"])
            target = bank.each(lambda field: pick_rows(field.to(index.device), index))
            matrix, offset = transfer_map(
                source, target, self.method, drawn["rho"], drawn["theta"], self.noise
            )
            chosen = drawn["apply"].expand(offset.shape[:-1])
            return {"apply": chosen, "matrix": matrix, "offset": offset}

        return self._augment(image, rest, params, prepare)

    def _measure(self, image: Tensor, item: Item) -> Measures:
        found = measure(check_image(image, self.space), item.votes(None, image), self.method)
        if not item.is_video:
            return found
        time = image.ndim - 4
        clips = found.each(lambda field: field.movedim(time, 0)).pooled()
        return clips.each(lambda field: field.unsqueeze(time))

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        return apply_map(image, params["matrix"], params["offset"], self.method, self.clip)


def _bank(references: Any, space: ColorSpace) -> ColorStatistics:
    """Images are read and measured one at a time."""
    if isinstance(references, (Tensor, ColorStatistics, Image.Image)):
        bank = as_statistics(references)
    else:
        images = _each(references, space)
        parts = [measure_reference(image).flatten() for image in images]
        bank = ColorStatistics(join(parts) if parts else torch.empty(0, 3, 1, 1))
    if bank.weight.numel() == 0:
        raise ValueError("references must hold at least one image; got none")
    return bank


def _each(references: Any, space: ColorSpace) -> Iterator[Any]:
    if isinstance(references, (str, os.PathLike)):
        source = open_sample("references", references, sys.maxsize)
        for _, image, _ in source.read():
            yield image if space == SRGB else convert(to_float(image), SRGB, space)
        if source.skipped:
            warn(f"{len(source.skipped)} references were left out, such as {source.skipped[0]}")
        return
    for item in [references] if isinstance(references, Mapping) else references:
        if isinstance(item, (str, os.PathLike)):
            yield from _each(item, space)
        else:
            yield item


def _own_and_other(
    bank: Measures, batch: list[Measures], image: Tensor, item: Item, partner: Tensor
) -> tuple[Measures, Tensor]:
    """The measures of one tensor of the call, and for each of its images the index of another."""
    shape = (*image.shape[:-4], 1) if item.is_video else image.shape[:-3]
    if image.ndim == 3 and item.total == 1 and not item.in_list:
        raise ValueError(
            "without references an image takes the colours of another in its batch, but got one "
            "image (3, H, W); give references, or apply the layer after batching"
        )
    count = len(bank.weight)
    first = sum(len(part.weight) for part in batch[: item.position])
    own = torch.arange(first, first + len(batch[item.position].weight), device=image.device)
    own = own.view(shape)
    other = (own + 1 + to_index(partner, count - 1)) % max(count, 1)
    return bank.each(lambda field: pick_rows(field, own)), other
