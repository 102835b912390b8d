"""The base of every random layer: drawing, replaying, and leaving some images alone."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import get_worker_info

from torchcc.core.checks import check_number
from torchcc.core.containers import Item, map_images
from torchcc.core.images import as_signed, as_unsigned, check_image, select, with_layout
from torchcc.core.layer import Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import broadcast_image
from torchcc.core.spaces import Space
from torchcc.core.tensors import constant, is_readable

Params: TypeAlias = "dict[str, Tensor]"
Range: TypeAlias = "float | Sequence[float]"


def as_range(name: str, value: Range, low: float, high: float) -> tuple[float, float]:
    """A number or a pair as ``(least, most)``, both from ``low`` to ``high``."""
    ends: Any = value.tolist() if hasattr(value, "tolist") else value
    ends = tuple(ends) if isinstance(ends, Sequence) else (ends, ends)
    if len(ends) != 2:
        raise ValueError(f"{name} must be a number or a pair (least, most); got {value!r}")
    for end in ends:
        check_number(name, end, low, high)
    if ends[0] > ends[1]:
        raise ValueError(f"{name} must be a pair (least, most), in that order; got {value!r}")
    return float(ends[0]), float(ends[1])


def to_index(uniform: Tensor, count: int) -> Tensor:
    """Numbers in 0..1 as whole numbers below ``count``."""
    return (uniform * count).long().clamp(max=max(count - 1, 0))


def pick_rows(table: Tensor, index: Tensor) -> Tensor:
    """``table[index]``, without the copy to the host that indexing by one number makes."""
    return table.index_select(0, index.flatten()).view(index.shape + table.shape[1:])


class RandomLayer(Layer):
    """A layer that draws parameters for each image, and is the identity in ``eval()``.

    For every image this class draws one uniform number from each of ``ranges``. A subclass turns
    those numbers into named parameters in :meth:`_make_params`, and applies the parameters to
    pixels in :meth:`_transform`.

    Args:
        ranges: ``(least, most)`` of each number to draw.
        p: The chance that an image is changed. The others come back bit for bit.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.
    """

    _takes_gray = False

    def __init__(
        self,
        ranges: Sequence[tuple[float, float]],
        *,
        p: float,
        same_on_batch: bool,
        generator: torch.Generator | None,
        space: Space,
        padding: Padding,
    ) -> None:
        super().__init__(space, padding)
        check_number("p", p, 0.0, 1.0)
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator; got {generator!r}. "
                "For a seed, use torch.Generator().manual_seed(seed)"
            )
        self.p, self.same_on_batch, self.generator = float(p), same_on_batch, generator
        # The first number of a draw decides whether the image is changed at all.
        self._starts = (0.0, *(float(least) for least, _ in ranges))
        self._spans = (1.0, *(float(most - least) for least, most in ranges))
        self._worker_seed: int | None = None
        self._last_rank = 0

    def _range(self, index: int) -> tuple[float, float]:
        """One of ``ranges``, for a repr."""
        least = self._starts[index + 1]
        return least, round(least + self._spans[index + 1], 9)

    def _make_params(self, numbers: Tensor) -> Params:
        """Named parameters from ``numbers (..., len(ranges))``, with its leading dimensions."""
        raise NotImplementedError

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        """The changed images, as a new tensor. Leading dimensions of ``params`` broadcast."""
        raise NotImplementedError

    def draw(self, image: Any, *rest: Any) -> Params | list[Params]:
        """Draw for these images without changing them; pass the result back as ``params``.

        It is a dictionary of tensors with the images' leading dimensions, in which ``"apply"`` says
        which images are changed. A list of images gives a list of dictionaries.
        """
        draws: list[Params] = []
        one_of_several = []

        def record(one: Tensor, item: Item) -> Tensor:
            self._draw_for(one, item, draws)
            one_of_several.append(item.in_list or item.total > 1)
            return one

        map_images(image, rest, record, takes_gray=self._takes_gray)
        return draws[0] if one_of_several == [False] else draws

    def forward(self, image: Any, *rest: Any, params: Any = None) -> Any:
        """The changed image, list or sample. ``params``, from :meth:`draw`, replays a draw."""
        return self._augment(image, rest, params, None)

    def _augment(
        self,
        image: Any,
        rest: tuple[Any, ...],
        params: Any,
        prepare: Callable[[Tensor, Item, Params], Params] | None,
    ) -> Any:
        """The body of ``forward``.

        ``prepare`` may derive new parameters from a whole tensor of images and its draw, before the
        images that stay unchanged are set aside.
        """
        if not self.training:
            return (image, *rest) if rest else image
        draws: list[Params] = []

        def process(one: Tensor, item: Item) -> Tensor:
            if params is None:
                drawn = self._draw_for(one, item, draws, deciding=self.p < 1 or prepare is not None)
            else:
                drawn = _given_params(params, one, item)
                one = broadcast_image(one, "params", drawn["apply"].shape)
            if prepare is not None:
                drawn = prepare(one, item, drawn)
            if params is None and self.p == 1:
                return self._transform(one, drawn)
            return self._transform_chosen(one, drawn)

        return map_images(image, rest, process, self.padding, self._takes_gray)

    def _draw_for(
        self, image: Tensor, item: Item, draws: list[Params], deciding: bool = True
    ) -> Params:
        """Draw for one tensor of images, and append the result to this call's ``draws``.

        Without ``deciding`` it lacks ``"apply"``.
        """
        if self.same_on_batch and draws:
            draws.append({name: value.to(image.device) for name, value in draws[0].items()})
            return draws[-1]
        batch = () if self.same_on_batch else tuple(image.shape[:-3])
        if item.is_video and batch:  # the frames of a clip share one draw
            batch = (*batch[:-1], 1)
        uniform = self._draw_uniform((*batch, len(self._spans)), image.device)
        numbers = constant(self._starts, uniform).addcmul(uniform, constant(self._spans, uniform))
        params = self._make_params(numbers.narrow(-1, 1, len(self._spans) - 1))
        draws.append({"apply": numbers[..., 0] < self.p, **params} if deciding else params)
        return draws[-1]

    def _draw_uniform(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        if self.generator is None:
            uniform = torch.rand(shape, dtype=torch.float32, device=device)
        else:
            source = self._worker_generator(self.generator)
            uniform = torch.rand(shape, generator=source, dtype=torch.float32, device=source.device)
            uniform = uniform.to(device)
        rank = self._rank()
        if rank == 0:
            return uniform
        # Distributed processes often share a seed. Adding offsets that depend on the rank, modulo
        # 1, makes their numbers differ and leaves them uniform.
        offsets = tuple([rank * math.sqrt(4 * i + 2) % 1 for i in range(shape[-1])])
        return (uniform + constant(offsets, uniform)) % 1.0

    def _worker_generator(self, generator: torch.Generator) -> torch.Generator:
        """The generator, reseeded once in each dataloader worker from that worker's seed.

        Otherwise every worker of every epoch would draw from a copy of the same state.
        """
        worker = get_worker_info()
        if worker is None or worker.seed == self._worker_seed:
            return generator
        state = generator.get_state().numpy().tobytes() + str(worker.seed).encode()
        # It is reseeded in place, so layers that share a generator still share it afterwards.
        generator.manual_seed(int.from_bytes(hashlib.sha256(state).digest()[:8], "little"))
        self._worker_seed = worker.seed
        return generator

    def _rank(self) -> int:
        """This process's distributed rank, or that of the process that pickled the layer."""
        return dist.get_rank() if dist.is_available() and dist.is_initialized() else self._last_rank

    def _transform_chosen(self, image: Tensor, params: Params) -> Tensor:
        """Transform the images that ``params["apply"]`` marks, and copy the others."""
        chosen = params["apply"]
        if not (is_readable(image) and is_readable(chosen)):
            # On an accelerator or in a graph nothing may branch on values, so all are transformed.
            changed = self._transform(image, params)
            return with_layout(select(chosen[..., None, None, None], changed, image), image)
        if chosen.all():
            return self._transform(image, params)
        result = check_image(image, self.space).clone()
        if chosen.any():
            batch, dims = image.shape[:-3], chosen.ndim
            where = chosen.expand(batch)
            subset = {k: v.expand(*batch, *v.shape[dims:])[where] for k, v in params.items()}
            changed = self._transform(as_unsigned(as_signed(image)[where]), subset)
            as_signed(result)[where] = as_signed(changed)
        return result

    def __getstate__(self) -> dict[str, Any]:
        # A spawned worker is in no process group, and cannot receive a generator as it is.
        state = {**super().__getstate__(), "_last_rank": self._rank()}
        if self.generator is not None:
            state["generator"] = (self.generator.device, self.generator.get_state().tolist())
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if state["generator"] is not None:
            device, codes = state["generator"]
            self.generator = torch.Generator(device)
            self.generator.set_state(torch.tensor(codes, dtype=torch.uint8))


def _given_params(params: Any, image: Tensor, item: Item) -> Params:
    """This image's part of the ``params`` that a caller passed, on the image's device."""
    if isinstance(params, (list, tuple)):
        if len(params) != item.total:
            raise ValueError(f"got {len(params)} draws for {item.total} images; give one for each")
        params = params[item.position]
    if not isinstance(params, Mapping) or "apply" not in params:
        raise TypeError(f"params must be what this layer's draw() returns; got {params!r}")
    return {name: torch.as_tensor(value, device=image.device) for name, value in params.items()}
