"""A random change of light, and of camera, worked out from spectra."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcc.augment.base import Params, RandomLayer, Range, as_range, pick_rows, to_index
from torchcc.colorimetry import tables
from torchcc.colorimetry.lights import DAYLIGHT_RANGE, Light, as_light, daylight_spectrum
from torchcc.colorimetry.spectra import VISIBLE, Grid, Spectra, Wavelengths, as_grid, as_spectra
from torchcc.core.algebra import divide, eye, matmul
from torchcc.core.checks import check_shape
from torchcc.core.padding import Padding
from torchcc.core.pixels import apply_matrix
from torchcc.core.spaces import ColorSpace, Space
from torchcc.core.tensors import Values, as_float
from torchcc.spectral.rendering import as_reflectances, sensor_space, system_matrix
from torchcc.spectral.wiener import wiener_matrix

FAMILIES = ("fluorescent", "led", "daylight")

_PREFIXES = {"fluorescent": "FL", "led": "LED"}
_DAYLIGHTS = 32
_FAMILY_BLEND = (0.0, 0.25)

# A flat reflectance this bright outweighs the rest of the prior, so grays are estimated as flat.
_WHITE_WEIGHT = 100.0


class RandomSpectralLight(RandomLayer):
    """Put a scene under a random light's spectrum, and optionally before another camera.

    Each pixel's Wiener reflectance is rendered again. Both steps are linear, so they are folded
    into one matrix for each light and camera, and no cube is built. Grays take the light's colour
    at their own luminance, and black stays black.

    A draw holds ``"light"`` and ``"second"``, which index :attr:`light_names`, ``"blend"`` and
    ``"camera"``.

    Args:
        lights: One or a list of ``"fluorescent"``, ``"led"``, ``"daylight"``, CIE names and
            spectra ``(N, L)``. Each entry is as likely as the others, whatever its size.
        blend: The share of a second light, drawn likewise. By default up to 0.25 when all the
            entries are families, so that draws do not repeat, and otherwise 0.
        cameras: Sensitivities ``(3, L)``, or a list of them, to draw from. The result holds that
            camera's channels: raw in a camera space, otherwise balanced for ``source``.
        source: The light that the images were taken under.
        sensitivities: The camera that took them; the CIE observer by default.
        prior: Reflectances like the scene's; the ColorChecker's by default.
        wavelengths: Where reflectances are estimated.
        p: The chance that an image is changed.
        same_on_batch: Draw once for all the images of a call.
        generator: The source of draws, in place of torch's own.
        space: What the image's values mean: sRGB by default, or linear with ``sensitivities``.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        keep_white: Leave blown-out pixels white.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.

    Example:
        >>> gray = torch.full((3, 1, 1), 128, dtype=torch.uint8)
        >>> RandomSpectralLight("FL11")(gray).flatten().tolist()
        [150, 123, 95]
    """

    matrices: Tensor
    thresholds: Tensor

    def __init__(
        self,
        lights: Light | Sequence[Light] = FAMILIES,
        *,
        blend: Range | None = None,
        cameras: Spectra | Values | Sequence[Spectra] | None = None,
        source: Light = "D65",
        sensitivities: Spectra | Values | None = None,
        prior: Spectra | Values | None = None,
        wavelengths: Wavelengths = VISIBLE,
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space | None = None,
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
    ) -> None:
        entries, grid = _listed("lights", lights), as_grid(wavelengths)
        if blend is None:
            blend = _FAMILY_BLEND if all(map(_family, entries)) else 0.0
        ranges = [(0.0, 1.0)] * 3 + [as_range("blend", blend, 0.0, 1.0)]
        space = sensor_space(space, sensitivities)
        super().__init__(
            ranges,
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.clip, self.keep_white = clip, keep_white

        groups = [_group(entry, grid) for entry in entries]
        self.light_names = tuple(name for group in groups for name in group.names)
        chances = torch.cat([torch.full((len(g),), 1 / len(g) / len(groups)) for g in groups])
        self.store("thresholds", chances.cumsum(0)[:-1])

        source = as_light(source, grid)
        if source.values.numel() != len(source.wavelengths):
            raise ValueError(f"source must be one light; got {source}")
        source = Spectra(source.values.flatten(), source.wavelengths)
        before = _system(source, sensitivities, grid, space)
        known = as_reflectances("the prior", prior, grid).flatten(0, -2)
        flat = torch.full_like(known[:1], _WHITE_WEIGHT * len(known) ** 0.5)
        estimate = wiener_matrix(before, torch.cat([known, flat]))
        banks = []
        for camera in [sensitivities] if cameras is None else _cameras(cameras, grid):
            after = torch.cat([_system(group, camera, grid, space) for group in groups])
            if cameras is not None and not space.is_camera:
                white = _system(source, camera, grid, space).sum(-1, keepdim=True)
                after = after * divide(before.sum(-1, keepdim=True), white)
            # As a step from the identity, so that the source light changes nothing at all.
            step = matmul(_at_luminance(after, before, space) - before, estimate)
            banks.append(eye(step) + step)
        self.store("matrices", torch.stack(banks, 1).detach())

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, lights={len(self.light_names)}, blend={self._range(3)}"

    def _make_params(self, numbers: Tensor) -> Params:
        passed = numbers[..., :2, None] >= as_float(self.thresholds, numbers)
        light, second = passed.sum(-1).unbind(-1)
        camera = to_index(numbers[..., 2], self.matrices.shape[1])
        return {"light": light, "second": second, "blend": numbers[..., 3], "camera": camera}

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        bank, cameras = as_float(self.matrices, image).flatten(0, 1), self.matrices.shape[1]
        first, second = (
            pick_rows(bank, params[name] * cameras + params["camera"])
            for name in ("light", "second")
        )
        matrix = first + params["blend"][..., None, None] * (second - first)
        return apply_matrix(
            image, matrix, space=self.space, clip=self.clip, keep_white=self.keep_white
        )


def _listed(name: str, given: Any) -> list[Any]:
    if not isinstance(given, (list, tuple)):
        return [given]
    if not given:
        raise ValueError(f"{name} must hold at least one entry; got none")
    return [given] if isinstance(given[0], (int, float, list)) else list(given)


def _family(entry: Any) -> str | None:
    return entry.lower() if isinstance(entry, str) and entry.lower() in FAMILIES else None


def _group(entry: Any, grid: Grid) -> Spectra:
    """The named lights ``(N, L)`` that one entry stands for."""
    family = _family(entry)
    if family == "daylight":
        kelvin = 1 / torch.linspace(1 / DAYLIGHT_RANGE[0], 1 / DAYLIGHT_RANGE[1], _DAYLIGHTS)
        lights, names = daylight_spectrum(kelvin), [f"daylight {k:.0f} K" for k in kelvin.tolist()]
    elif family is not None:
        names = [name for name in tables.light_names() if name.startswith(_PREFIXES[family])]
        members = [tables.light_spectrum(name) for name in names]
        lights = Spectra([member.values for member in members], members[0].wavelengths)
    else:
        lights = as_light(entry, grid)
        names = [entry] if isinstance(entry, str) else list(lights.names)
    values = lights.values.reshape(-1, len(lights.wavelengths))
    if len(values) == 0 or not (values.isfinite().all() and (values.amax(-1) > 0).all()):
        raise ValueError(f"lights must be finite spectra that are not black; got {lights}")
    return Spectra(values, lights.wavelengths, names or [f"light {i}" for i in range(len(values))])


def _cameras(cameras: Any, grid: Grid) -> list[Spectra]:
    found: list[Spectra] = []
    for entry in _listed("cameras", cameras):
        camera = as_spectra("cameras", entry, grid)
        check_shape("cameras", camera.values, 3, "L")
        each = camera.values.reshape(-1, 3, len(camera.wavelengths))
        found += [Spectra(values, camera.wavelengths) for values in each]
    return found


def _system(light: Spectra, camera: Any, grid: Grid, space: ColorSpace) -> Tensor:
    own = space if camera is None else None
    system = system_matrix(light, camera, wavelengths=grid, space=own).values
    check_shape("sensitivities", system, 3, "L")
    return system


def _at_luminance(system: Tensor, reference: Tensor, space: ColorSpace) -> Tensor:
    """``system``, scaled so that white has the luminance that it has under ``reference``."""
    weights = as_float(space.luminance, system)
    ours, theirs = ((one.sum(-1) * weights).sum(-1) for one in (system, reference))
    return system * divide(theirs, ours)[..., None, None]
