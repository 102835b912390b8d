"""Multi-color balance: make several known colours right at once."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, get_args
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchcc.balance.color_fit import (
    MAX_CONDITION,
    Fit,
    MultiColorFit,
    color_pairs,
    color_weights,
    fit_matrix,
)
from torchcc.balance.n_color import n_color
from torchcc.balance.references import agree, are_sound
from torchcc.colorimetry.adaptation import cone_matrices
from torchcc.core.algebra import matvec
from torchcc.core.checks import check_choice, check_number, check_shape
from torchcc.core.choices import ADAPTATIONS, Adaptation
from torchcc.core.containers import Item, map_images, measure_images, under_key
from torchcc.core.encoding import stored_colors, to_linear
from torchcc.core.images import check_image
from torchcc.core.layer import Domains, Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import apply_matrix, broadcast_image
from torchcc.core.planes import any_along
from torchcc.core.regions import (
    Canvas,
    are_boxes,
    as_regions,
    canvas_of,
    check_canvas,
    region_means,
)
from torchcc.core.spaces import IDENTITY, ColorSpace, Matrix, Space, conversion, get_space
from torchcc.core.tensors import Values, as_float, constant, is_eager, is_readable, mark, work_dtype

Method = Literal["matrix", "n-color"]
METHODS = get_args(Method)

_LAST_PLANS: WeakKeyDictionary[Layer, tuple[Any, tuple[Tensor, ...]]] = WeakKeyDictionary()


class MultiColorBalance(Layer):
    """Take known colours of each image to their targets.

    Give the colours as they are in the image with ``source (..., N, 3)``, or where they are with
    ``regions``: boxes ``(..., N, 4)``, masks ``(..., N, H, W)``, or the key under which each sample
    holds them, so that they follow its flips and crops. Either can be set here or passed with each
    call. Colours are in the image's own terms, so for sRGB they are encoded values.

    A colour that is clipped or black, or whose region has no pixel, is left out. Of five or more,
    so is one that disagrees with the rest, as when something covers it. An image whose colours are
    too few or nearly dependent, such as three grays, gets diagonal gains instead of a matrix, and
    one with none keeps its colours. :meth:`fit` shows all of that.

    Args:
        target: ``(..., N, 3)``, a colour a row.
        space: What the image's values mean.
        method: ``"matrix"`` is exact for three colours and least squares for more. ``"n-color"``
            blends one white balance for each colour, pixel by pixel, and is exact for any number
            of distinct chromaticities.
        weights: ``(..., N)``, how much each colour counts. They can come with a call too.
        shrinkage: For ``"matrix"``, the pull toward diagonal gains; see :func:`multi_color_matrix`.
        max_condition: For ``"matrix"``, the condition number above which to fall back.
        adaptation: For ``"n-color"``, the kind of each white balance.
        learnable: Make the targets a parameter.
        output_space: The space of the targets and the result, if it is not ``space``.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> import torch
        >>> seen = torch.tensor([[0.7, 0.3, 0.2], [0.4, 0.6, 0.2], [0.3, 0.3, 0.5]])
        >>> layer = MultiColorBalance([[0.6, 0.2, 0.2], [0.3, 0.6, 0.3], [0.2, 0.3, 0.7]])
        >>> layer(seen[0].view(3, 1, 1), source=seen).flatten()
        tensor([0.6000, 0.2000, 0.2000])
    """

    target: Tensor
    source: Tensor | None
    regions: Tensor | None
    weights: Tensor | None
    key: str | None = None
    _canvas: Canvas = None

    def __init__(
        self,
        target: Values,
        *,
        space: Space = "srgb",
        source: Values | None = None,
        regions: Values | str | None = None,
        method: Method = "matrix",
        weights: Values | None = None,
        shrinkage: float = 0.0,
        max_condition: float = MAX_CONDITION,
        adaptation: Adaptation = "diagonal",
        learnable: bool = False,
        output_space: Space | None = None,
        clip: bool | None = None,
        padding: Padding = None,
    ) -> None:
        super().__init__(space, padding)
        self.output_space = self.space if output_space is None else get_space(output_space)
        check_choice("method", method, METHODS)
        check_choice("adaptation", adaptation, ADAPTATIONS)
        check_number("shrinkage", shrinkage, 0.0)
        check_number("max_condition", max_condition, 1.0)
        cone_matrices(self.output_space, adaptation)
        self.method, self.adaptation, self.clip = method, adaptation, clip
        self.shrinkage, self.max_condition = shrinkage, max_condition
        self.store("target", _colors("target", target, self.output_space), learnable=learnable)
        self.store("source", None if source is None else _colors("source", source, self.space))
        if isinstance(regions, str):
            self.key, regions = regions, None
        self._canvas = canvas_of(regions)
        self.store("regions", None if regions is None else as_regions(regions))
        self.store("weights", weights)
        self._least = 3 if method == "matrix" else 1
        color_pairs(self.target if self.source is None else self.source, self.target, self._least)

    def domains(self) -> Domains:
        colors = {"source": self.space, "target": self.output_space}
        ranges = {name: (0.0, 1.0 if x.encoded else math.inf) for name, x in colors.items()}
        return ranges | {"weights": (0.0, math.inf)}

    def forward(
        self, image: Any, *rest: Any, source: Any = None, regions: Any = None, weights: Any = None
    ) -> Any:
        """The balanced image, list or sample, for these ``source`` colours or ``regions``."""
        given = self._given((image, *rest), source, regions, weights)

        def process(one: Tensor, item: Item) -> Tensor:
            one = check_image(one, self.space)
            plan = self._plan(one, item, given)
            if self.method == "n-color":
                one = broadcast_image(one, "source", plan[2].shape[:-1])
                spaces = self.space, self.output_space
                return n_color(one, plan[0], plan[1], plan[2], spaces, self.adaptation, self.clip)
            matrix = plan[0]
            return apply_matrix(
                one, matrix, space=self.space, output_space=self.output_space, clip=self.clip
            )

        return map_images(image, rest, process, self.padding)

    def fit(
        self, image: Any = None, *, source: Any = None, regions: Any = None, weights: Any = None
    ) -> MultiColorFit:
        """The matrix, its condition number, whether it fell back, and which colours were used."""
        if self.method != "matrix":
            raise ValueError("method 'n-color' has a matrix for each pixel; use method='matrix'")
        given = self._given(image, source, regions, weights)
        if image is None:
            return self._fit(None, Item(), given).public()
        return measure_images(image, lambda one, item: self._fit(one, item, given)).public()

    def _given(self, sample: Any, source: Any, regions: Any, weights: Any) -> _Given:
        canvas = None
        if source is None and regions is None:
            source, regions, canvas = self.source, self.key or self.regions, self._canvas
        if (source is None) == (regions is None):
            raise ValueError(
                "give the image's colours as either source=(..., N, 3) or regions=boxes or masks; "
                f"got {'neither' if source is None else 'both'}"
            )
        if isinstance(regions, str) and sample is not None:
            regions = under_key(sample, regions)
        return _Given(source, regions, self.weights if weights is None else weights, canvas)

    def _fit(self, image: Tensor | None, item: Item, given: _Given) -> Fit:
        fit = fit_matrix(*self._pairs(image, item, given), self.shrinkage, self.max_condition)
        if self._conversion() == IDENTITY:
            return fit
        is_lost = ~any_along(fit.used, -1)[..., None, None]
        plain = constant(self._conversion(), fit.matrix)
        return Fit(torch.where(is_lost, plain, fit.matrix), *fit[1:])

    def _conversion(self) -> Matrix:
        is_known = self.space.to_xyz is not None and self.output_space.to_xyz is not None
        return conversion(self.space, self.output_space) if is_known else IDENTITY

    def _plan(self, image: Tensor, item: Item, given: _Given) -> tuple[Tensor, ...]:
        """The fit, or for n-color the pairs. While the colours stay the same it is found once."""
        find = self._pairs if self.method == "n-color" else self._fit
        tensors = [x for x in (given.source, self.target, given.weights) if x is not None]
        if given.source is None or not is_eager(image) or None in (marks := [*map(mark, tensors)]):
            return find(image, item, given)
        options = self.method, self.shrinkage, self.max_condition, self.space, self.output_space
        shared = all(x.ndim <= dims for x, dims in zip(tensors, (2, 2, 1), strict=False))
        key = marks, options, image.device, work_dtype(image), shared or item[:4]
        if (last := _LAST_PLANS.get(self)) is None or last[0] != key:
            with torch.inference_mode(False), torch.no_grad():
                last = _LAST_PLANS[self] = key, find(image, item, given)
        return last[1]

    def _pairs(
        self, image: Tensor | None, item: Item, given: _Given
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Linear source and target colours, and their weights, which are 0 for those left out."""
        if given.source is not None:
            stored = _colors("source", item.pick(given.source, 2), self.space)
            have = to_linear(stored if image is None else as_float(stored, image), self.space)
        elif image is None:
            raise ValueError("regions need the image they are in; pass it too")
        else:
            check_canvas(given.canvas, image)
            mine = item.pick(given.regions, 2 if are_boxes(given.regions, image) else 3)
            have, _ = region_means(image, mine, self.space, may_be_lost=True)  # a lost one is black
        want = to_linear(as_float(item.pick(self.target, 2), have), self.output_space)
        have, want = color_pairs(have, want, self._least)
        weights = torch.ones_like(have[..., 0])
        if given.weights is not None:
            weights = weights * color_weights(item.pick(given.weights, 1), have)
        sound = are_sound(have.detach(), self.space)
        have = torch.where(sound.unsqueeze(-1), have, 0.0)
        seen = matvec(constant(self._conversion(), have), have.detach())
        return have, want, weights * agree(seen, want.detach(), sound & (weights > 0))


class _Given(NamedTuple):
    """A call's options, or else the layer's own."""

    source: Any
    regions: Any
    weights: Any
    canvas: Canvas


def _colors(name: str, colors: Values, space: ColorSpace) -> Tensor:
    stored = stored_colors(colors)
    check_shape(name, stored, "N", 3)
    if space.encoded and is_readable(stored) and bool((stored > 4).any()):
        raise ValueError(
            f"{name} colours should lie in 0..1, but they look like 0..255. "
            "Divide by 255, or pass a uint8 tensor"
        )
    return stored
