"""What colour transfer needs to know about an image or a whole data set."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torchcc.core.containers import Images, Item, measure_images
from torchcc.core.images import check_mask
from torchcc.core.layer import Layer
from torchcc.core.padding import Color, Padding
from torchcc.transfer.ica import measure_shape, pool_shapes
from torchcc.transfer.moments import Moments, moments, pool
from torchcc.transfer.reinhard import log_moments

_SIZES = {
    "weight": (),
    "mean": (3,),
    "covariance": (3, 3),
    "log_mean": (3,),
    "log_covariance": (3, 3),
    "shape": (16, 16),
}


class Measures(NamedTuple):
    """The tensors of :class:`ColorStatistics`. Those that a method does not read can be None."""

    weight: Tensor
    mean: Tensor
    covariance: Tensor
    log_mean: Any = None
    log_covariance: Any = None
    shape: Any = None

    def each(self, change: Callable[[Tensor], Tensor]) -> Measures:
        """``change`` of every tensor."""
        fields: list[Any] = [None if field is None else change(field) for field in self]
        return Measures(*fields)

    def flatten(self) -> Measures:
        """With exactly one leading dimension."""
        dims = self.weight.ndim
        return self.each(lambda field: field.reshape(self.weight.numel(), *field.shape[dims:]))

    def pooled(self) -> Measures:
        """The measures of the union of the sets of pixels along the first dimension."""
        parts = Moments(*self[:3])
        whole = pool(parts)
        result = Measures(*whole)
        if self.log_mean is not None:
            logs = pool(Moments(self.weight, self.log_mean, self.log_covariance))
            result = result._replace(log_mean=logs.mean, log_covariance=logs.covariance)
        if self.shape is not None:
            result = result._replace(shape=pool_shapes(self.shape, parts, whole))
        return result


def measure(image: Tensor, mask: Tensor | None = None, method: str | None = None) -> Measures:
    """What ``method``, or by default any method, reads of each image of a checked tensor."""
    mask = None if mask is None else check_mask(mask, image)
    whole = moments(image, mask)
    result = Measures(*whole)
    if method in (None, "reinhard"):
        logs = Moments(*log_moments(image, mask))
        result = result._replace(log_mean=logs.mean, log_covariance=logs.covariance)
    if method in (None, "ica"):
        result = result._replace(shape=measure_shape(image, mask, whole))
    return result


def measure_reference(
    reference: Any, mask: Any = None, method: str | None = None, padding: Color | None = None
) -> Measures:
    """The measures of statistics, of images, or of a list of either."""
    if isinstance(reference, Measures):
        return reference
    if isinstance(reference, (list, tuple)) and any(
        isinstance(entry, ColorStatistics) for entry in reference
    ):
        items = [Item(i, len(reference), in_list=True) for i in range(len(reference))]
        parts = [
            measure_reference(reference[i.position], i.pick(mask, 2), None, padding) for i in items
        ]
        return join([part.each(lambda field: field[None]) for part in parts])
    if not isinstance(reference, ColorStatistics):
        return measure_images(
            reference, lambda one, item: measure(one, item.votes(mask, one), method), padding
        )
    if mask is not None:
        raise ValueError(
            "a reference mask needs a reference image, but got ColorStatistics; "
            "give the mask when fitting them"
        )
    if reference._blank:
        raise ValueError(
            "the reference is empty; give an image, update() the statistics, or load a state dict"
        )
    return reference.measures()


def measure_all(
    sample: Any, measure_one: Callable[[Tensor, Item], Measures], padding: Color | None = None
) -> list[Measures]:
    """``measure_one`` of each tensor of images in ``sample``, flattened."""
    return [measure_one(image, item).flatten() for image, item in Images(sample, (), padding).each]


def join(parts: Sequence[Measures]) -> Measures:
    """Measures joined along their first dimension."""
    fields = zip(*parts, strict=True)
    joined: list[Any] = [None if field[0] is None else torch.cat(field) for field in fields]
    return Measures(*joined)


class ColorStatistics(Layer):
    """The colours of an image or a data set, as a reference for any method of colour transfer.

    They describe stored values, with white at 1, and every pixel counts unless a mask says
    otherwise. A state dict loads whatever the number of images it was fitted to.

    Args:
        images: Each is measured apart, so a batch or a list gives one reference for each image.
            Without, the statistics start empty, for :meth:`update` or ``load_state_dict``.
        mask: Pixel weights ``(..., H, W)``.
        padding: The value or colour of letterbox or mosaic fill, which does not count.

    Attributes:
        weight: ``(...)``, the number of pixels, or the sum of their weights.
        mean: ``(..., 3)``.
        covariance: ``(..., 3, 3)``, divided by ``weight``.

    Example:
        >>> statistics = ColorStatistics()
        >>> for level in (0.2, 0.6):
        ...     statistics = statistics.update(torch.full((4, 3, 8, 8), level))
        >>> statistics.mean, statistics.covariance.diag()
        (tensor([0.4000, 0.4000, 0.4000]), tensor([0.0400, 0.0400, 0.0400]))
    """

    weight: Tensor
    mean: Tensor
    covariance: Tensor

    def __init__(self, images: Any = None, *, mask: Any = None, padding: Padding = None) -> None:
        super().__init__(padding=padding)
        self._blank = images is None
        if images is None:
            found = Measures._make(torch.zeros(size) for size in _SIZES.values())
        else:
            found = measure_reference(images, mask, None, self.padding)
        for name, value in found._asdict().items():
            self.register_buffer(name, value.detach().clone())

    def measures(self) -> Measures:
        """The tensors, without the module."""
        return Measures(*[getattr(self, name) for name in _SIZES])

    @torch.no_grad()
    def update(self, images: Any, *, mask: Any = None) -> ColorStatistics:
        """Add the pixels of all the images of a batch, a list or a sample, and return ``self``.

        Statistics that were fitted to several images become those of all of them together.
        """
        parts = measure_all(
            images, lambda one, item: measure(one, item.votes(mask, one)), self.padding
        )
        return self._set_to_pooled([self.measures().flatten(), *parts])

    @torch.no_grad()
    def all_reduce(self, group: Any = None) -> ColorStatistics:
        """Add the pixels that the other ``torch.distributed`` ranks have seen, and return ``self``.

        Call it once, on every rank. Outside a process group it changes nothing.
        """
        if not (dist.is_available() and dist.is_initialized()):
            return self

        def gather(field: Tensor) -> Tensor:
            field = field.cuda() if dist.get_backend(group) == "nccl" else field
            fields = [torch.empty_like(field) for _ in range(dist.get_world_size(group))]
            dist.all_gather(fields, field.contiguous(), group)
            return torch.stack(fields)

        return self._set_to_pooled([self.measures().flatten().pooled().each(gather)])

    def _set_to_pooled(self, parts: list[Measures]) -> ColorStatistics:
        like = self.mean
        wide = like.dtype if like.device.type == "mps" else torch.float64
        whole = join([part.each(lambda field: field.to(like.device, wide)) for part in parts])
        for name, value in whole.pooled()._asdict().items():
            setattr(self, name, value.to(like.dtype))
        self._blank = False
        return self

    def extra_repr(self) -> str:
        return f"batch={tuple(self.weight.shape)}"

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        weight = state_dict.get(f"{prefix}weight")
        if weight is not None and all(prefix + name in state_dict for name in _SIZES):
            self._blank = False
            if weight.shape != self.weight.shape:
                for name, size in _SIZES.items():
                    setattr(self, name, self.mean.new_zeros((*weight.shape, *size)))
        super()._load_from_state_dict(state_dict, prefix, *args)
