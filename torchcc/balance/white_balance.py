"""White balance: find the light, and adapt from it."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchcc.balance.adaptations import LINEAR_MODEL, TONE, ConeScaling, make_adaptation
from torchcc.colorimetry.chromaticity import unit_light
from torchcc.colorimetry.spectra import Spectra
from torchcc.colorimetry.temperature import (
    D65_TEMPERATURE,
    LOCI,
    MAX_TEMPERATURE,
    MAX_TINT,
    MIN_TEMPERATURE,
    Locus,
    check_light,
    temperature_to_illuminant,
)
from torchcc.core.checks import check_choice, check_number, check_shape
from torchcc.core.choices import BALANCE_ADAPTATIONS, BalanceAdaptation
from torchcc.core.containers import Images, Item, as_one_batch, map_images, measure_images
from torchcc.core.images import as_signed, check_image, check_mask, select
from torchcc.core.layer import Domains, Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import PixelMap, apply_pixel_map
from torchcc.core.regions import (
    Canvas,
    are_boxes,
    are_masks,
    as_regions,
    canvas_of,
    check_canvas,
    region_means,
)
from torchcc.core.spaces import ColorSpace, Space, conversion, get_space, xyz_matrices
from torchcc.core.tensors import Values, as_float, constant
from torchcc.estimators.base import Estimator
from torchcc.estimators.learned.photo import Photo
from torchcc.estimators.registry import get_estimator
from torchcc.spectral.linear_model import AffineMap


class WhiteBalance(Layer):
    """Remove the colour of the light, keeping the brightness of gray surfaces.

    The light comes from ``estimator``, unless one of ``illuminant``, ``temperature`` or ``region``
    is given. ``mask``, ``illuminant`` and ``region`` can also be passed with each call. An image
    with no usable pixel is left as it is.

    Args:
        estimator: A name from :func:`list_estimators`, or any module from images to illuminants.
        space: What the image's values mean.
        adaptation: ``"tone"`` corrects beneath a camera's tone curve, ``"diagonal"`` scales the
            image's own channels, and ``"linear-model"`` relights a model of reflectance; the
            others scale cone responses. By default it is ``"tone"`` for the estimator ``photo``,
            which ``"auto"`` is in encoded spaces, and otherwise ``"diagonal"``.
        basis: For ``"linear-model"``, a :func:`reflectance_basis`; the ColorChecker's by default.
        strength: 0 changes nothing and 1 corrects fully. A tensor can differ for each image.
        illuminant: A known light ``(..., 3)``, linear, at any scale.
        temperature: A known light in kelvin.
        tint: Its distance from the locus (Duv). Alone, it is a tint on D65.
        locus: What ``temperature`` lies on: ``"planckian"``, the default, on which ``torchcc
            estimate`` reports; or ``"daylight"``, from which the random layers draw.
        region: Something gray: a box (left, top, right, bottom) or a mask ``(..., H, W)``.
        target: The light to adapt to, like ``illuminant``; D65 by default.
        output_space: A space to convert to in the same pass, such as ``"srgb"`` for RAW.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        keep_white: Leave blown-out pixels white, as ``"tone"`` always does.
        padding: The value or colour of letterbox or mosaic fill, which does not vote or change.

    Example:
        >>> import torch
        >>> card = torch.tensor([150, 128, 90], dtype=torch.uint8).view(3, 1, 1)
        >>> WhiteBalance("gray-world")(card).flatten().tolist()
        [131, 131, 131]
    """

    illuminant: Tensor | None
    temperature: Tensor | None
    tint: Tensor | None
    region: Tensor | None
    target: Tensor | None
    strength: float | Tensor
    model: Layer  # the adaptation; stored states know it by this name
    _canvas: Canvas = None

    def __init__(
        self,
        estimator: str | nn.Module = "auto",
        *,
        space: Space = "srgb",
        adaptation: BalanceAdaptation | None = None,
        basis: Spectra | None = None,
        strength: Values = 1.0,
        illuminant: Values | None = None,
        temperature: Values | None = None,
        tint: Values | None = None,
        region: Values | None = None,
        target: Values | None = None,
        output_space: Space | None = None,
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
        locus: Locus | None = None,
    ) -> None:
        super().__init__(space, padding)
        self.output_space = self.space if output_space is None else get_space(output_space)
        self._conversion = conversion(self.space, self.output_space)
        self.clip, self.keep_white = clip, keep_white
        if isinstance(strength, (int, float)):
            check_number("strength", strength, 0.0, 2.0)
        self.store_number("strength", strength)

        if locus is not None:
            check_choice("locus", locus, LOCI)
        self._locus: Locus = locus or ("daylight" if temperature is None else "planckian")
        if temperature is None and tint is not None:
            temperature = D65_TEMPERATURE
        if temperature is not None:
            tint = 0.0 if tint is None else tint
            check_light(temperature, tint)
            xyz_matrices(self.space, "a temperature")
        self.store("temperature", temperature)
        self.store("tint", tint)
        self._canvas = canvas_of(region)
        self.store("region", None if region is None else as_regions(region))
        for name, light in (("illuminant", illuminant), ("target", target)):
            self.store(name, light)
            if light is not None:
                check_shape(name, getattr(self, name), 3)

        known = _one_of(
            estimator=None if estimator == "auto" else estimator,
            illuminant=illuminant,
            temperature=temperature,
            region=region,
        )
        self.estimator = self._make_estimator(estimator) if known in (None, "estimator") else None
        self._adaptation_named = adaptation is not None
        if adaptation is None:
            adaptation = "tone" if isinstance(self.estimator, Photo) else "diagonal"
        check_choice("adaptation", adaptation, BALANCE_ADAPTATIONS)
        self.adaptation, self.model = adaptation, make_adaptation(adaptation, self.space, basis)

    def domains(self) -> Domains:
        return {
            "strength": (0.0, 2.0),
            "temperature": (MIN_TEMPERATURE, MAX_TEMPERATURE),
            "tint": (-MAX_TINT, MAX_TINT),
            "illuminant": (0.0, math.inf),
            "target": (0.0, math.inf),
        }

    def _make_estimator(self, estimator: str | nn.Module) -> nn.Module:
        if isinstance(estimator, str):
            return get_estimator(estimator, space=self.space)
        if not isinstance(estimator, nn.Module):
            raise TypeError(
                f"estimator must be a name or a module; got {type(estimator).__name__}. "
                "For a known light, use illuminant=..."
            )
        if isinstance(estimator, Layer) and estimator.space != self.space:
            raise ValueError(
                f"the estimator is for space {estimator.space.name!r} but the layer is for "
                f"{self.space.name!r}; give both the same space"
            )
        return estimator

    def forward(
        self, image: Any, *rest: Any, mask: Any = None, illuminant: Any = None, region: Any = None
    ) -> Any:
        """The balanced image, list or sample. Give at most one of the three options."""
        images = Images(image, rest, self.padding)
        maps = self._maps_of_list(images, mask) if illuminant is None and region is None else None
        # Gains make a region exactly gray at any level, so it gets "tone" only by name.
        affine = region is not None and not self._adaptation_named
        for one, item in images.each:
            if maps is None:
                light = self._find_light(one, item, mask, illuminant, region)
                pixel_map = self._pixel_map(light, item, affine)
            else:
                pixel_map = maps.of_image(item.position)
            result = apply_pixel_map(
                one, pixel_map, self.space, self.output_space, self.clip, self.keep_white
            )
            images.put(result, one, item)
        return images.sample

    def estimate(self, image: Any, *, mask: Any = None, region: Any = None) -> Tensor:
        """The light ``(..., 3)`` that the layer would remove.

        This layer takes it back as ``illuminant``. :meth:`freeze` keeps the whole correction.
        """

        def measure(one: Tensor, item: Item) -> Tensor:
            light = unit_light(self._find_light(one, item, mask, None, region), self.space)
            return light.expand(*one.shape[:-3], 3) if light.ndim == 1 else light

        return measure_images(image, measure, self.padding)

    @torch.no_grad()
    def freeze(self, images: Any, *, mask: Any = None) -> FrozenBalance:
        """A layer that always makes this one's correction for ``images``, and measures nothing.

        It is for a fixed camera, or the tiles of one picture. For one image it gives this layer's
        own pixels. Of a batch or a list, the lights are averaged; black frames do not count.

        Example:
            >>> frames = torch.rand(4, 3, 16, 16) * torch.tensor([1.0, 0.8, 0.6]).view(3, 1, 1)
            >>> layer = WhiteBalance()
            >>> torch.equal(layer.freeze(frames[0])(frames[0]), layer(frames[0]))
            True
        """
        lights, lit = [], []
        for one, item in Images(images, (), self.padding).each:
            light = self._find_light(one, item, mask, None, None)
            lights.append(light.expand(*one.shape[:-3], 3).reshape(-1, 3))
            lit.append((as_signed(one) != 0).flatten(-3).any(-1).flatten())
        if not sum(map(len, lights)):
            raise ValueError("expected at least one image to freeze the layer on; got none")
        light, counts = torch.cat(lights), torch.cat(lit).unsqueeze(-1)
        light = light[0] if len(light) == 1 else (unit_light(light, self.space) * counts).sum(0)
        pixel_map = self._pixel_map(light, Item(), affine=False)
        if pixel_map.matrix.ndim > 2:
            raise ValueError("a layer with a strength or a target for each image cannot be frozen")
        options = self.space, self.output_space, self.clip, self.keep_white, self.padding
        return FrozenBalance(pixel_map, *options)

    def matrix(
        self, image: Any = None, *, mask: Any = None, illuminant: Any = None, region: Any = None
    ) -> Tensor:
        """The matrix ``(..., 3, 3)`` for an image or a known light, for :func:`apply_matrix`.

        No matrix equals the adaptation ``"tone"``, so such a layer refuses.
        """
        if self.adaptation == LINEAR_MODEL:
            raise ValueError(
                f"adaptation {LINEAR_MODEL!r} has an offset as well as a matrix; use "
                "apply_matrix(image, *layer.affine(...))"
            )
        return self.affine(image, mask=mask, illuminant=illuminant, region=region).matrix

    def affine(
        self, image: Any = None, *, mask: Any = None, illuminant: Any = None, region: Any = None
    ) -> AffineMap:
        """:meth:`matrix` and an offset ``(..., 3)``, which is 0 except for the linear model."""
        if self.adaptation == TONE and (region is None or self._adaptation_named):
            raise ValueError(
                'no matrix equals the adaptation "tone". Use layer.freeze(image) for this layer\'s '
                'own correction, or build it with adaptation="diagonal" for channel gains'
            )

        def build(light: Tensor, item: Item) -> AffineMap:
            matrix, offset, _ = self._pixel_map(light, item, affine=True)
            return AffineMap(
                matrix, matrix.new_zeros(matrix.shape[:-1]) if offset is None else offset
            )

        if image is not None:
            return measure_images(
                image,
                lambda one, item: build(
                    self._find_light(one, item, mask, illuminant, region), item
                ),
                self.padding,
            )
        light = self._known_light(Item(), illuminant)
        if light is None:
            raise ValueError("this layer measures its light: pass an image, or illuminant=...")
        return build(light, Item())

    def _maps_of_list(self, images: Images, mask: Any) -> PixelMap | None:
        """The maps of several images, where measuring them as one batch pays."""
        shares_options = getattr(self.strength, "ndim", 0) == 0 and (
            self.target is None or self.target.ndim == 1
        )
        estimator = self.estimator
        # An estimator's own padding is found from the sides of each image.
        if not (shares_options and isinstance(estimator, Estimator) and estimator.padding is None):
            return None
        if (batch := as_one_batch(images, mask)) is None:
            return None
        return self._pixel_map(as_float(estimator(*batch), batch[0]), Item(), affine=False)

    def _known_light(self, item: Item, illuminant: Any) -> Tensor | None:
        illuminant = self.illuminant if illuminant is None else illuminant
        if illuminant is not None:
            light = as_float(item.pick(illuminant, 1))
            check_shape("illuminant", light, 3)
            return light
        if self.temperature is None:
            return None
        temperature, tint = item.pick(self.temperature, 0), item.pick(self.tint, 0)
        return temperature_to_illuminant(temperature, tint, space=self.space, locus=self._locus)

    def _find_light(
        self, image: Tensor, item: Item, mask: Any, illuminant: Any, region: Any
    ) -> Tensor:
        estimator = self.estimator if illuminant is None and region is None else None
        if isinstance(estimator, Estimator):  # which checks the range of the values itself
            votes = item.votes(mask, image)
            return estimator(image) if votes is None else estimator(image, votes)
        check_image(image, self.space)
        if estimator is not None:
            return as_float(_run_module(estimator, image, item, mask), image)
        _one_of(mask=mask, illuminant=illuminant, region=region)
        if mask is not None:
            raise ValueError("a mask is for an estimator, but this layer's light is known")
        known = self._known_light(item, illuminant) if region is None else None
        if known is not None:
            return as_float(known, image)
        check_canvas(self._canvas if region is None else None, image)
        return self._region_light(image, item, self.region if region is None else region)

    def _region_light(self, image: Tensor, item: Item, region: Any) -> Tensor:
        boxed = are_boxes(region, image)
        region = as_regions(item.pick(region, 1 if boxed else 2), image)
        if are_masks(region, image) or not boxed:
            region = check_mask(region, image, "region, unless it is a box,")
        elif region.ndim <= image.ndim - 2:
            region = region.unsqueeze(-2)
        means, areas = region_means(image, region, self.space)
        return (means * areas.unsqueeze(-1)).sum(-2)

    def _pixel_map(self, light: Tensor, item: Item, affine: bool) -> PixelMap:
        """What the layer does to the linear pixels of an image under this light.

        With ``affine``, channel gains stand in for ``"tone"``.
        """
        target = None if self.target is None else as_float(item.pick(self.target, 1), light)
        model = self.model
        if affine and self.adaptation == TONE:
            model = ConeScaling("diagonal", self.space)
        adapted = model(light, target, item.pick(self.strength, 0))
        if self.output_space.to_xyz == self.space.to_xyz or adapted.shoulder is not None:
            return adapted
        return adapted.then(constant(self._conversion, light))


def _run_module(estimator: nn.Module, image: Tensor, item: Item, mask: Any) -> Tensor:
    if mask is None and item.picture is not None:
        # Another module need not take a mask, so it gets the fill as black.
        return estimator(select(item.picture, image, image.new_zeros(())))
    votes = item.votes(mask, image)
    return estimator(image) if votes is None else estimator(image, votes)


def _one_of(**options: Any) -> str | None:
    """The name of the one option that is given, if any."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"give only one of {', '.join(options)}; got {' and '.join(given)}")
    return given[0] if given else None


class FrozenBalance(Layer):
    """The result of ``WhiteBalance.freeze``. Its correction is in its state dict."""

    matrix: Tensor
    offset: Tensor | None

    def __init__(
        self,
        pixel_map: PixelMap,
        space: ColorSpace,
        output_space: ColorSpace,
        clip: bool | None,
        keep_white: bool,
        padding: Padding,
    ) -> None:
        super().__init__(space, padding)
        self.store("matrix", pixel_map.matrix)
        self.store("offset", pixel_map.offset)
        self.shoulder, self.output_space = pixel_map.shoulder, output_space
        self.clip, self.keep_white = clip, keep_white

    def forward(self, image: Any, *rest: Any) -> Any:
        """The image, list or sample with the frozen correction."""

        def process(one: Tensor, _: Item) -> Tensor:
            offset = None if self.offset is None else as_float(self.offset, one)
            pixel_map = PixelMap(as_float(self.matrix, one), offset, self.shoulder)
            spaces = self.space, self.output_space
            return apply_pixel_map(
                check_image(one, self.space), pixel_map, *spaces, self.clip, self.keep_white
            )

        return map_images(image, rest, process, self.padding)
