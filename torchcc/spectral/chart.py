"""What chart patches in the frame tell about the shooting conditions."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.colorimetry.spectra import (
    VISIBLE,
    Spectra,
    Wavelengths,
    as_grid,
    as_spectra,
    weighting,
)
from torchcc.core import algebra
from torchcc.core.algebra import divide, lstsq
from torchcc.core.checks import check_number, check_shape
from torchcc.core.tensors import Values, as_float, as_floats, constant
from torchcc.spectral.rendering import as_reflectances
from torchcc.spectral.wiener import values_of

BROADBAND_COUNT = 4

# No estimate counts as less than this share of the chart's level, which bounds the ratio.
_FLOOR = 0.02


def broadband_patches(
    chart: Spectra | Values | None = None, count: int = BROADBAND_COUNT
) -> Tensor:
    """The indices ``(..., count)`` of the patches that best reflect every wavelength, best first.

    The score is a patch's lowest reflectance times its flatness, the lowest over the mean. The
    default chart is the ColorChecker from 400 to 700 nm.

    Example:
        >>> broadband_patches()
        tensor([19, 20, 18, 21])
    """
    values = as_reflectances("chart", None, VISIBLE) if chart is None else values_of(chart)
    values = as_float(values)
    check_shape("chart", values, "N", "L")
    check_number("count", count, 1, values.shape[-2])
    return broadband_score(values).topk(count).indices


def broadband_score(chart: Tensor) -> Tensor:
    """How well each of ``chart (..., N, L)`` reflects every wavelength."""
    return divide(chart.amin(-1).clamp(min=0.0).square(), chart.mean(-1)).detach()


def chart_correction(
    estimated: Spectra | Values, known: Spectra | Values, *, weights: Values | None = None
) -> Tensor:
    """The ratio ``(..., L)`` that removes the shooting conditions from an estimated reflectance.

    It is the patches' known reflectance over their estimated one, each summed over the patches.
    Use :func:`broadband_patches`. If the estimates are all black it is 1.

    Args:
        estimated: The patches ``(..., N, L)`` as estimated from the same photograph.
        known: Their true spectra.
        weights: ``(..., N)``, how much each patch counts.

    Example:
        >>> chart_correction([[0.25, 1.0]], [[0.5, 0.5]])
        tensor([2.0000, 0.5000])
    """
    if isinstance(estimated, Spectra) and isinstance(known, Spectra):
        known = known.resample(estimated.wavelengths)
    seen, truth = _patch_pairs("estimated", values_of(estimated), values_of(known), weights)
    check_shape("known, at the wavelengths of the estimates,", truth, seen.shape[-1])
    seen, truth = seen.sum(-2), truth.sum(-2)
    level = seen.abs().mean(-1, keepdim=True)
    lit = level > 1e-12
    return torch.where(lit, truth / torch.where(lit, torch.maximum(seen, _FLOOR * level), 1.0), 1.0)


def recover_light(
    patches: Spectra | Values,
    chart: Spectra | Values | None = None,
    sensitivities: Spectra | Values | None = None,
    *,
    wavelengths: Wavelengths | None = None,
    weights: Values | None = None,
    smoothness: float = 0.03,
) -> Spectra:
    """The spectrum ``(..., L)`` of the light on a chart, scaled to a peak of 1.

    From measured radiances it is radiance over reflectance, by least squares, so each wavelength
    relies on the patches that reflect it. From a camera's values it is the smoothest spectrum that
    explains them; a lamp's narrow lines are beyond that. Black patches give 0.

    Args:
        patches: Radiances ``(..., N, L)``, or with ``sensitivities`` linear values ``(..., N, C)``.
        chart: The patches' known reflectances; the ColorChecker's by default.
        sensitivities: The camera's ``(..., C, L)``, at their true relative scale.
        wavelengths: Those of the radiances by default, or 400 to 700 nm by 10.
        weights: ``(..., N)``, how much each patch counts.
        smoothness: For a camera, the weight of curvature; raise it for noisy patches.

    Example:
        >>> recover_light([[0.1, 0.4]], [[0.5, 0.5]], wavelengths=[500, 600]).values
        tensor([0.2500, 1.0000])
    """
    own = patches.wavelengths if isinstance(patches, Spectra) else VISIBLE
    grid = own if wavelengths is None else as_grid(wavelengths)
    known = as_reflectances("chart", chart, grid)
    if sensitivities is None:
        name = "patches, unless there are sensitivities,"
        radiance = as_spectra(name, patches, grid).resample(grid).values
        seen, known = _patch_pairs("patches", radiance, known, weights, root=True)
        light = divide((seen * known).sum(-2), known.square().sum(-2))
    else:
        check_number("smoothness", smoothness, 0.0)
        seen, known = _patch_pairs("patches", values_of(patches), known, weights, root=True)
        camera = as_spectra("sensitivities", sensitivities, grid)
        check_shape("sensitivities, a row for each band,", camera.values, seen.shape[-1], "L")
        flat = Spectra(camera.values.new_ones(len(camera.wavelengths)), camera.wavelengths)
        system = as_float(weighting(camera, flat, grid), seen)
        design = (known.unsqueeze(-2) * system.unsqueeze(-3)).flatten(-3, -2)
        light = _smoothest(design, seen.flatten(-2).unsqueeze(-1), grid, smoothness)
    light = light.clamp(min=0.0)
    return Spectra(divide(light, light.amax(-1, keepdim=True), 1e-30), grid)


def _smoothest(design: Tensor, seen: Tensor, grid: tuple[float, ...], weight: float) -> Tensor:
    if len(grid) < 3:
        raise ValueError(f"expected at least three wavelengths to recover a light; got {grid}")
    nm = constant(grid, design).unsqueeze(-1) / 10
    slopes = torch.eye(len(grid), dtype=design.dtype, device=design.device).diff(dim=0)
    slopes = slopes / nm.diff(dim=0)
    spans = (nm[2:] - nm[:-2]) / 2
    curvature = weight * slopes.diff(dim=0) / spans.sqrt()
    design = divide(design, algebra.length(design.sum(-1))[..., None, None], 1e-30)
    rows = torch.cat([design, curvature.expand(*design.shape[:-2], -1, -1)], -2)
    seen = divide(seen, seen.detach().abs().amax((-2, -1), keepdim=True), 1e-30)
    return lstsq(rows, torch.nn.functional.pad(seen, (0, 0, 0, len(grid) - 2))).squeeze(-1)


def _patch_pairs(
    name: str, seen: Values, known: Values, weights: Values | None, root: bool = False
) -> tuple[Tensor, Tensor]:
    """What was seen of N patches and what is known, times their weights or the roots of those."""
    first, second = as_floats(seen, known)
    check_shape(name, first, "N", "L")
    check_shape(f"the known spectra, one for each of {name},", second, first.shape[-2], "L")
    if weights is None:
        return first, second
    share = as_float(weights, first)
    check_shape("weights", share, first.shape[-2])
    share = (algebra.sqrt(share) if root else share).unsqueeze(-1)
    return first * share, second * share
