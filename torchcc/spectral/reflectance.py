"""The layer that turns an image into a reflectance at every pixel."""

from __future__ import annotations

import math
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchcc.colorimetry.gray_row import own_gamma, with_gamma
from torchcc.colorimetry.lights import Light, as_light
from torchcc.colorimetry.spectra import VISIBLE, Spectra, Wavelengths, as_grid, as_spectra
from torchcc.core import algebra
from torchcc.core.algebra import matmul
from torchcc.core.checks import check_batch, check_choice, check_number, check_shape
from torchcc.core.containers import Item, map_images, measure_images
from torchcc.core.encoding import encode, stored_colors, to_float, to_linear
from torchcc.core.images import check_image, plain
from torchcc.core.layer import Domains, Layer
from torchcc.core.pixels.passes import past_bad_pixels
from torchcc.core.regions import (
    Canvas,
    are_boxes,
    as_regions,
    canvas_of,
    check_canvas,
    region_means,
)
from torchcc.core.sampling import ABOVE_WHITE, CLIP_LEVEL
from torchcc.core.spaces import Space
from torchcc.core.tensors import Values, as_float, is_readable, no_autocast, shared
from torchcc.spectral.chart import BROADBAND_COUNT, broadband_score, chart_correction
from torchcc.spectral.rendering import (
    as_reflectances,
    mix_bands,
    sensor_space,
    system_matrix,
)
from torchcc.spectral.wiener import as_noise, ridge, wiener_fit, wiener_matrix

Correction = Literal["fit", "ratio"]
CORRECTIONS = get_args(Correction)

# Shares of the chart's level. One keeps a fit to colourless patches finite; the other stands for
# the error of the patches' values when they are used to infer the camera.
_LEAST_NOISE = 1e-4
_PATCH_ERROR = 0.03


class WienerReflectance(Layer):
    """Estimate a reflectance at every pixel: ``(..., C, H, W)`` to ``(..., L, H, W)``.

    With no chart, the image is taken to be ``light`` as seen by ``sensitivities``, exposed so that
    a perfect white is 1. Chart patches, as ``patches`` or ``regions`` here or with each call,
    replace that assumption for each image. Clipped and black patches do not count, and an image
    with too few others keeps the assumption. Where the gray patches of an encoded image show
    another tone curve than sRGB's, that one is undone. Integer images give float32.

    For one photograph, :func:`measure_reflectance` also finds the chart and checks it.

    Args:
        prior: Reflectances ``(N, L)`` like those to be measured; the chart's by default.
        sensitivities: A camera's ``(C, L)``, any number of bands; the CIE observer by default.
        light: A CIE name or a spectrum.
        wavelengths: Those of the result, in nanometres; 400 to 700 by 10 unless given.
        noise: The standard deviation of the linear values' noise: a number, or one for each band.
        bounded: Clip the result to 0..1.
        chart: The known reflectances ``(N, L)`` of the patches; the ColorChecker's by default.
        patches: Their colours ``(..., N, C)``, as the image holds them, or the result of
            :func:`sample_chart`, whose unusable patches then do not count.
        regions: Their boxes ``(..., N, 4)`` or masks ``(..., N, H, W)``, instead.
        correction: ``"fit"`` learns the matrix from all the patches and needs no knowledge of the
            camera. ``"ratio"`` is :func:`chart_correction` by the four broadest-band patches,
            which suits only the chart's own prior.
        bands: The number of bands, if it is not three and there are no sensitivities.
        space: What the image's values mean: sRGB by default, or linear with ``sensitivities``.

    Example:
        >>> layer = WienerReflectance(wavelengths=[420, 550, 680])
        >>> leaf = torch.tensor([90, 140, 60], dtype=torch.uint8).view(3, 1, 1)
        >>> int(layer(leaf).argmax())
        1
    """

    chart: Tensor
    prior: Tensor | None
    light: Tensor
    sensitivities: Tensor | None
    noise: Tensor
    assumed: Tensor | None
    patches: Tensor | None
    regions: Tensor | None
    _canvas: Canvas = None

    @torch.inference_mode(False)
    @torch.enable_grad()  # so that a model built under no_grad can still be trained
    def __init__(
        self,
        prior: Spectra | Values | None = None,
        *,
        sensitivities: Spectra | Values | None = None,
        light: Light = "D65",
        wavelengths: Wavelengths = VISIBLE,
        noise: Values = 0.0,
        bounded: bool = False,
        chart: Spectra | Values | None = None,
        patches: Any = None,
        regions: Values | None = None,
        correction: Correction = "fit",
        bands: int | None = None,
        space: Space | None = None,
    ) -> None:
        if space is None and bands not in (None, 3):
            space = "camera"
        super().__init__(sensor_space(space, sensitivities))
        check_choice("correction", correction, CORRECTIONS)
        self.wavelengths = grid = as_grid(wavelengths)
        self.bounded, self.correction = bounded, correction

        lamp = as_light(light, grid)
        camera = None if sensitivities is None else as_spectra("sensitivities", sensitivities, grid)
        if camera is not None:
            check_shape("sensitivities", camera.values, bands or "C", "L")
            bands = camera.values.shape[-2]
        self.bands = 3 if bands is None else bands
        check_number("bands", self.bands, 1)
        self._grids = (lamp.wavelengths, grid if camera is None else camera.wavelengths)
        self._modeled = camera is not None or (self.bands == 3 and self.space.to_xyz is not None)
        if correction == "ratio" and not self._modeled:
            raise ValueError(
                f"correction 'ratio' needs sensitivities for space {self.space.name!r}; give them, "
                "or use correction='fit'"
            )

        self.store("light", lamp.values)
        self.store("sensitivities", None if camera is None else camera.values)
        self.store("prior", None if prior is None else as_reflectances("the prior", prior, grid))
        unused = chart is None and prior is not None and not 380 <= grid[0] <= grid[-1] <= 730
        known = torch.zeros(0, len(grid)) if unused else as_reflectances("the chart", chart, grid)
        self.store("chart", known)
        as_noise(noise, torch.zeros(self.bands))
        self.store("noise", noise)
        self.store("patches", None if patches is None else stored_colors(_colors_of(patches)))
        self._canvas = canvas_of(regions)
        self.store("regions", None if regions is None else as_regions(regions))
        # Unless gradients must reach the model, its matrix is worked out once.
        assumed = self._wiener()
        self.store("assumed", None if assumed.requires_grad or self._is_learned() else assumed)

    def domains(self) -> Domains:
        amounts = dict.fromkeys(("light", "sensitivities", "noise", "patches"), (0.0, math.inf))
        return amounts | dict.fromkeys(("prior", "chart"), (0.0, 1.0))

    def forward(self, image: Any, *rest: Any, patches: Any = None, regions: Any = None) -> Any:
        """Each pixel's reflectance ``(..., L, H, W)``. A chart is ``patches`` or ``regions``."""

        def process(one: Tensor, item: Item) -> Tensor:
            one = self._check(one)
            matrix, gamma = self._model(one, item, patches, regions)
            check_batch("the chart or model", matrix.shape[:-2], one.shape[:-3])
            cube = past_bad_pixels(one, lambda x: mix_bands(self._light(x, gamma, 3), matrix))
            cube = cube.clamp_(0.0, 1.0) if self.bounded else cube
            return cube.to(one.dtype) if one.is_floating_point() else cube

        if self.bands == 3:
            return map_images(image, rest, process)
        if isinstance(image, list):
            cubes: Any = [process(x, Item(i, len(image), False, True)) for i, x in enumerate(image)]
        else:
            cubes = process(image, Item())
        return (cubes, *rest) if rest else cubes

    def matrix(self, image: Any = None, *, patches: Any = None, regions: Any = None) -> Tensor:
        """The matrix ``(..., L, C)`` from linear values to reflectance, for an image or a chart.

        It takes the tone curve of ``space`` for true.
        """
        if image is None:
            return self._model(None, Item(), patches, regions, False)[0].clone()

        def measure(one: Tensor, item: Item) -> Tensor:
            matrix, _ = self._model(self._check(one), item, patches, regions, False)
            return matrix.expand(*one.shape[:-3], -1, -1).clone() if matrix.ndim == 2 else matrix

        return measure_images(image, measure) if self.bands == 3 else measure(image, Item())

    def region_spectra(
        self, image: Tensor, subject: Values, *, patches: Any = None, regions: Any = None
    ) -> Spectra:
        """The mean reflectance ``(..., N, L)`` of boxes or masks ``subject``, without a cube."""
        image = self._check(image)
        matrix, gamma = self._model(image, Item(), patches, regions)
        linear = region_means(image, subject, self.space)[0]
        return self._spectra(
            linear if gamma is None else self._light(encode(linear), gamma), matrix
        )

    def color_spectra(self, colors: Values, *, patches: Any = None) -> Spectra:
        """The reflectances ``(..., N, L)`` of ``colors (..., N, C)``, as an image holds them."""
        stored = stored_colors(colors)
        check_shape("colors", stored, self.bands)
        matrix, gamma = self._model(None, Item(), patches, None)
        linear = self._light(stored, gamma, min(stored.ndim, 2))
        return self._spectra(linear, as_float(matrix, stored))

    def used_patches(self, patches: Any) -> Tensor:
        """Which of ``patches (..., N, C)`` the correction counts, as booleans ``(..., N)``."""
        seen = self._linear(_colors_of(patches), None)
        return self._used(seen, as_float(self.chart, seen))

    def _linear(self, patches: Values, image: Tensor | None) -> Tensor:
        stored = stored_colors(patches, image)
        check_shape("patches", stored, "N", self.bands)
        return to_linear(stored, self.space)

    def _light(self, stored: Tensor, gamma: Tensor | None, dims: int = 2) -> Tensor:
        """Linear values, by the chart's ``gamma`` where that is not 0."""
        linear = to_linear(stored, self.space)
        if gamma is None or (is_readable(gamma) and not gamma.any()):
            return linear
        gamma = as_float(gamma, linear)[(..., *[None] * dims)]
        return torch.where(gamma > 0, with_gamma(to_float(stored), gamma), linear)

    def _spectra(self, linear: Tensor, matrix: Tensor) -> Spectra:
        with no_autocast(linear):
            values = linear @ matrix.transpose(-2, -1)
        return Spectra(values.clamp(0.0, 1.0) if self.bounded else values, self.wavelengths)

    def _check(self, image: Tensor) -> Tensor:
        if self.bands == 3 or not isinstance(image, Tensor):
            return check_image(image, self.space)
        check_shape(f"an image of {self.bands} bands", image, self.bands, "H", "W")
        check_image(image[..., :1, :, :].expand(*image.shape[:-3], 3, -1, -1), self.space)
        return plain(image)

    def _is_learned(self) -> bool:
        """Whether a part of the model is a parameter, even one that is frozen for now."""
        model = (self.light, self.sensitivities, self.prior, self.chart, self.noise)
        return any(isinstance(part, torch.nn.Parameter) for part in model)

    def _wiener(self) -> Tensor:
        """The matrix for the assumed conditions; 0 if the camera is unknown."""
        prior = self.chart if self.prior is None else self.prior
        if not self._modeled:
            return prior.new_zeros(len(self.wavelengths), self.bands)
        camera = None if self.sensitivities is None else Spectra(self.sensitivities, self._grids[1])
        lamp = Spectra(self.light, self._grids[0])
        system = system_matrix(lamp, camera, wavelengths=self.wavelengths, space=self.space)
        return wiener_matrix(system.values, prior, noise=self.noise)

    def _model(
        self, image: Tensor | None, item: Item, patches: Any, regions: Any, seek_curve: bool = True
    ) -> tuple[Tensor, Tensor | None]:
        """The matrix, and the ``own_gamma`` of an encoded image with a chart."""
        stored = None if self._is_learned() else self.assumed
        assumed = item.pick(self._wiener() if stored is None else stored, 2)
        seen = self._patches(image, item, patches, regions)
        if seen is None:
            if not self._modeled:
                raise ValueError(
                    f"nothing is known about the {self.bands} bands of space {self.space.name!r}; "
                    "give sensitivities=..., or a chart as patches=... or regions=..."
                )
            return assumed if image is None else as_float(assumed, image), None
        assumed, chart = as_float(assumed, seen), as_float(item.pick(self.chart, 2), seen)
        used, gamma = self._used(seen, chart), None
        if seek_curve and self.space.encoded and self.bands == 3:
            sound = self._sound(seen)
            encoded = encode(torch.where(sound.unsqueeze(-1), seen, 0.0))
            system = shared(_observer, seen, self.wavelengths, seen.dtype)
            gamma = own_gamma(encoded, matmul(chart, system), sound)
            seen = self._light(encoded, gamma)
        return self._corrected(assumed, chart, seen, used, item), gamma

    def _corrected(
        self, assumed: Tensor, chart: Tensor, seen: Tensor, used: Tensor, item: Item
    ) -> Tensor:
        seen, weights = torch.where(used.unsqueeze(-1), seen, 0.0), used.to(seen.dtype)
        if self.correction == "ratio":
            estimated = matmul(seen, assumed.transpose(-2, -1))
            ratio = chart_correction(estimated, chart, weights=weights)
            return ratio.unsqueeze(-1) * assumed
        if chart.shape[-2] < self.bands:
            raise ValueError(
                f"a fit needs at least {self.bands} patches; got {chart.shape[-2]}. For gray "
                "patches alone use correction='ratio'"
            )
        prior = None if self.prior is None else as_float(item.pick(self.prior, 2), seen)
        noise = as_noise(item.pick(self.noise, 1), seen)
        fitted = _by_fit(seen, chart, weights, prior, noise)
        return torch.where((used.sum(-1) >= self.bands)[..., None, None], fitted, assumed)

    def _patches(
        self, image: Tensor | None, item: Item, patches: Any, regions: Any
    ) -> Tensor | None:
        """The chart's linear values, if there is one."""
        if patches is None and regions is None:
            patches, regions = self.patches, self.regions
            if image is not None:
                check_canvas(self._canvas, image)
        if patches is not None and regions is not None:
            raise ValueError("give the chart as either patches=... or regions=...; got both")
        if patches is not None:
            return self._linear(item.pick(_colors_of(patches), 2), image)
        if regions is None:
            return None
        if image is None:
            raise ValueError("regions need the image they are in; pass it too")
        mine = item.pick(regions, 2 if are_boxes(regions, image) else 3)
        return region_means(image, mine, self.space)[0]

    def _used(self, linear: Tensor, chart: Tensor) -> Tensor:
        if chart.shape[-2] != linear.shape[-2]:
            raise ValueError(
                f"got {linear.shape[-2]} patches but {chart.shape[-2]} known reflectances at these "
                "wavelengths; give one for each patch as chart=..."
            )
        used = self._sound(linear)
        if self.correction == "fit":
            return used
        score = broadband_score(chart)
        return used & (score >= score.topk(min(BROADBAND_COUNT, score.shape[-1])).values[..., -1:])

    def _sound(self, linear: Tensor) -> Tensor:
        stored = encode(linear.detach()) if self.space.encoded else linear.detach()
        clipped = (stored >= CLIP_LEVEL) & (stored <= ABOVE_WHITE)
        if self.space.encoded:
            clipped = clipped | (stored == 0)
        return (stored.abs() < math.inf).all(-1) & (stored > 0).any(-1) & ~clipped.any(-1)


def _observer(grid: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """``(L, 3)``, from a reflectance to its linear sRGB."""
    return system_matrix("D65", wavelengths=grid, space="linear").values.T.to(device, dtype)


def _colors_of(patches: Any) -> Any:
    """Of a ``ChartSample`` or a list of them, the colours; black where they are not usable."""
    if isinstance(patches, tuple) and hasattr(patches, "usable"):
        return torch.where(patches.usable.unsqueeze(-1), patches[0], 0.0)
    return [_colors_of(x) for x in patches] if isinstance(patches, list) else patches


def _by_fit(
    seen: Tensor, chart: Tensor, weights: Tensor, prior: Tensor | None, noise: Tensor
) -> Tensor:
    level = algebra.sqrt(seen.square().mean((-2, -1))).unsqueeze(-1)
    noise = algebra.sqrt(noise.square() + (_LEAST_NOISE * level).square())
    if prior is None:
        return wiener_fit(seen, chart, noise=noise, weights=weights)
    # The chart gives the camera's response to any spectrum near its span, and so to the prior.
    damping = _PATCH_ERROR * algebra.sqrt(chart.square().sum(-1).mean(-1, keepdim=True))
    system = ridge(chart * weights.unsqueeze(-1), seen, damping).transpose(-2, -1)
    return wiener_matrix(system, prior, noise=noise)
