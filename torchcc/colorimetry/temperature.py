"""The Planckian and daylight loci: temperature and tint to chromaticity, and back."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchcc.colorimetry import chromaticity
from torchcc.colorimetry.planck_series import CENTER, RADIUS, SERIES
from torchcc.core.algebra import matvec
from torchcc.core.checks import check_choice, check_number, check_shape
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import Values, as_float, as_floats, constant

Locus = Literal["planckian", "daylight"]
LOCI = get_args(Locus)

MIN_TEMPERATURE = 1000.0
MAX_TEMPERATURE = 1e6
MAX_TINT = 0.1
D65_TEMPERATURE = 6504.0  # on the daylight locus

# Beyond this tint the CIE defines no temperature. Beyond this temperature the locus has all but
# ended, and the kelvins are mostly rounding error.
_MOST_REPORTED_TINT, _MOST_REPORTED_TEMPERATURE = 0.05, 1e5

_MIREDS = (1e6 / MAX_TEMPERATURE, 1e6 / MIN_TEMPERATURE)
_SLOPES = np.pad(chebyshev.chebder(SERIES), ((0, 1), (0, 0)))
_TABLE = tuple(tuple(row) for row in np.hstack([SERIES, _SLOPES]).T.tolist())
_ORDERS = tuple(float(order) for order in range(len(SERIES)))
_STARTS = tuple(float(mired) for mired in range(20, 1000, 40))

# CIE 15: x as a cubic in 1000 / T, below and above 7000 K.
_DAYLIGHT_X = ((0.244063, 0.09911, 2.9678, -4.6070), (0.237040, 0.24748, 1.9018, -2.0064))
_DAYLIGHT_MIREDS = (40.0, 250.0)
_TUNGSTEN_MIRED = 312.5


def temperature_to_xy(
    temperature: Values, tint: Values = 0.0, *, locus: Locus = "planckian"
) -> Tensor:
    """The CIE xy ``(..., 2)`` of a light.

    Args:
        temperature: Kelvin, from 1000 to a million. Tensors are clamped to that range.
        tint: The distance from the locus in CIE 1960 uv (Duv); positive is green.
        locus: ``"daylight"`` is the CIE's from 4000 to 25000 K, so 6504 K is D65. Below that it
            bends to join the Planckian locus at 3200 K.

    Example:
        >>> temperature_to_xy(2856.0)
        tensor([0.4475, 0.4074])
    """
    check_choice("locus", locus, LOCI)
    check_light(temperature, tint)
    kelvin, offset = as_floats(temperature, tint)
    point, tangent = _locus(1e6 / kelvin.clamp(MIN_TEMPERATURE, MAX_TEMPERATURE), locus)
    return chromaticity.uv_to_xy(point + offset.unsqueeze(-1) * _normal(tangent))


def xy_to_temperature(xy: Values, *, locus: Locus = "planckian") -> tuple[Tensor, Tensor]:
    """The temperature and tint of ``xy (..., 2)``: the inverse of :func:`temperature_to_xy`.

    On the Planckian locus these are the correlated colour temperature and Duv. They describe a
    light only for a tint within about 0.05. A colour beyond an end of the locus has no
    temperature, and gets that end's, 1000 K or a million, so that results stay finite.

    Example:
        >>> temperature, tint = xy_to_temperature([0.3127, 0.3290])
        >>> round(float(temperature), -1), round(float(tint), 4)
        (6500.0, 0.0032)
    """
    check_choice("locus", locus, LOCI)
    xy = as_float(xy)
    check_shape("xy", xy, 2)
    uv = chromaticity.xy_to_uv(xy)
    fixed, starts = uv.detach(), constant(_STARTS, uv)
    nearest = (fixed.unsqueeze(-2) - _locus(starts, locus)[0]).square().sum(-1).argmin(-1)
    mired = _STARTS[0] + (_STARTS[1] - _STARTS[0]) * nearest.to(uv.dtype)
    for _ in range(3):
        mired = _newton(fixed, mired, locus)
    mired = _newton(uv, mired, locus)  # at the root, one step has the gradient of the inverse
    point, tangent = _locus(mired, locus)
    return 1e6 / mired, ((uv - point) * _normal(tangent)).sum(-1)


def temperature_to_illuminant(
    temperature: Values, tint: Values = 0.0, *, space: Space = "srgb", locus: Locus = "planckian"
) -> Tensor:
    """The illuminant ``(..., 3)`` of a temperature and tint, in the primaries of ``space``.

    Example:
        >>> temperature_to_illuminant(3200.0).round(decimals=2)
        tensor([0.8800, 0.4500, 0.1700])
    """
    space = get_space(space)
    xyz = chromaticity.xy_to_xyz(temperature_to_xy(temperature, tint, locus=locus))
    return chromaticity.unit_light(chromaticity.from_xyz(xyz, space, "a temperature"), space)


def illuminant_to_temperature(
    illuminant: Values, *, space: Space = "srgb", locus: Locus = "planckian"
) -> tuple[Tensor, Tensor]:
    """The temperature and tint of an illuminant ``(..., 3)`` in the primaries of ``space``.

    Example:
        >>> round(float(illuminant_to_temperature([1.0, 1.0, 1.0])[0]), -1)
        6500.0
    """
    space, light = get_space(space), as_float(illuminant)
    check_shape("illuminant", light, 3)
    xyz = chromaticity.to_xyz(chromaticity.unit_light(light, space), space, "a temperature")
    return xy_to_temperature(chromaticity.xyz_to_xy(xyz), locus=locus)


def reported_temperature(xy: Values) -> tuple[float | None, float | None]:
    """One light's correlated colour temperature and Duv for a person, or None where it has none.

    A light that is too green or magenta has only a tint. One that is bluer than 100,000 K, or
    redder than 1000 K, has neither.

    Example:
        >>> reported_temperature([0.2, 0.18])
        (None, None)
    """
    point = as_float(xy).detach().cpu().double()
    kelvin, tint = xy_to_temperature(point)
    beside_locus = torch.allclose(temperature_to_xy(kelvin, tint), point, rtol=0, atol=1e-4)
    if not beside_locus or kelvin > _MOST_REPORTED_TEMPERATURE:
        return None, None
    return float(kelvin) if tint.abs() <= _MOST_REPORTED_TINT else None, float(tint)


def check_light(temperature: Values, tint: Values) -> None:
    """Refuse plain numbers that are no temperature in kelvin, or no tint in Duv."""
    if isinstance(temperature, (int, float)):
        check_number("temperature, in kelvin,", temperature, MIN_TEMPERATURE, MAX_TEMPERATURE)
    if isinstance(tint, (int, float)):
        check_number("tint, in Duv (0.01 is a strong green),", tint, -MAX_TINT, MAX_TINT)


def daylight_xy(mired: Tensor) -> Tensor:
    """The CIE's formula for the chromaticity of daylight, valid from 40 to 250 mired."""
    t = mired / 1000
    cubics = matvec(constant(_DAYLIGHT_X, t), torch.stack([t**0, t, t * t, t * t * t], -1))
    x = torch.where(mired >= 1e6 / 7000, cubics[..., 0], cubics[..., 1])
    return torch.stack([x, (2.87 - 3.0 * x) * x - 0.275], -1)


def _planck(mired: Tensor) -> tuple[Tensor, Tensor]:
    angle = torch.acos((mired - CENTER) / RADIUS).unsqueeze(-1)
    values = matvec(constant(_TABLE, mired), torch.cos(angle * constant(_ORDERS, mired)))
    slope = values[..., 2:]
    return values[..., :2], slope / torch.linalg.vector_norm(slope, dim=-1, keepdim=True)


def _locus(mired: Tensor, locus: Locus) -> tuple[Tensor, Tensor]:
    """The point of the locus in uv, and the Planckian direction toward warmer light."""
    point, tangent = _planck(mired)
    if locus == "daylight":
        defined = mired.clamp(*_DAYLIGHT_MIREDS)
        gap = chromaticity.xy_to_uv(daylight_xy(defined)) - _planck(defined)[0]
        share = (_TUNGSTEN_MIRED - mired) / (_TUNGSTEN_MIRED - _DAYLIGHT_MIREDS[1])
        point = point + share.clamp(0.0, 1.0).unsqueeze(-1) * gap
    return point, tangent


def _normal(tangent: Tensor) -> Tensor:
    return tangent.flip(-1) * constant((-1.0, 1.0), tangent)


def _newton(uv: Tensor, mired: Tensor, locus: Locus) -> Tensor:
    """One step toward the isotemperature line through ``uv``."""
    point, tangent = _locus(mired.unsqueeze(-1) + constant((-0.5, 0.0, 0.5), mired), locus)
    before, here, after = ((uv.unsqueeze(-2) - point) * tangent).sum(-1).unbind(-1)
    return (mired + here / (before - after).detach().clamp(min=2e-5)).clamp(*_MIREDS)
