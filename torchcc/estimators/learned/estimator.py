"""The learned estimator: one small network for linear images and one for finished photographs."""

from __future__ import annotations

from typing import Any, Literal, get_args

from torch import Tensor

from torchcc.colorimetry.chromaticity import unit_light
from torchcc.core.checks import check_choice
from torchcc.core.sampling import CLIP_LEVEL
from torchcc.core.spaces import IDENTITY, ColorSpace, Matrix, Space, conversion, get_space
from torchcc.core.tensors import beside
from torchcc.estimators.base import Estimate
from torchcc.estimators.learned import network
from torchcc.estimators.learned.network import (
    FOR_LINEAR,
    FOR_ONE_SENSOR,
    FOR_PHOTOS,
    REFERENCE,
    Route,
)
from torchcc.estimators.learned.trained import Trained
from torchcc.estimators.learned.weight_files import File

Prior = Literal["auto", "none", "lamps", "balanced"]
PRIORS = get_args(Prior)

_FILES = {FOR_LINEAR: "linear", FOR_PHOTOS: "balanced"}


def learned(
    image: Tensor,
    *,
    space: Space = "srgb",
    mask: Tensor | None = None,
    weights: File | None = None,
    prior: Prior = "auto",
    clip_level: float | None = CLIP_LEVEL,
) -> Tensor:
    """The light ``(..., 3)`` as a small network sees it in a 64 by 64 thumbnail.

    Args:
        image: ``(..., 3, H, W)``, of any size and exposure.
        space: What its values mean.
        mask: A weight for each pixel.
        weights: A file from :func:`fit_estimator` or ``torchcc fit``. It is read at each call; the
            module from ``get_estimator`` reads it once, and can be compiled.
        prior: What to expect of the light. ``"balanced"``: a camera has mostly removed it already,
            so an image that looks right is left alone. ``"lamps"``: it is daylight or a common
            lamp. ``"none"``: nothing, so that gains on the channels change the answer by exactly
            those gains. ``"auto"`` is the first for encoded spaces and the second for linear ones.
        clip_level: The stored value from which a pixel does not vote; None lets all.

    Example:
        >>> import torch
        >>> from torchcc.metrics import angular_error
        >>> scene, gains = torch.rand(3, 32, 32) / 2, torch.tensor([1.0, 0.7, 0.3])
        >>> before = learned(scene, space="camera", prior="none")
        >>> after = learned(scene * gains.view(3, 1, 1), space="camera", prior="none")
        >>> bool(angular_error(after, before * gains) < 0.01)
        True
    """
    space = get_space(space)
    if weights is None:
        trained_for = _shipped_for(space, prior)
        flat = Learned.shipped(_FILES[trained_for])
    else:
        flat = Learned.load(weights)
        trained_for = int(flat[-1])
    route = plan(space, prior, trained_for)
    return _estimate(image, space, mask, clip_level, flat, route).illuminant


def _shipped_for(space: ColorSpace, prior: Prior) -> int:
    return FOR_PHOTOS if prior == "balanced" or (prior == "auto" and space.encoded) else FOR_LINEAR


def plan(space: ColorSpace, prior: Prior, trained_for: int) -> Route:
    """The way through the network for this space, or an error if the weights do not suit it."""
    check_choice("prior", prior, PRIORS)
    if trained_for not in (FOR_LINEAR, FOR_ONE_SENSOR, FOR_PHOTOS):
        raise ValueError(
            f"these weights are for an unknown kind of image, {trained_for}; fit again"
        )
    photo = trained_for == FOR_PHOTOS
    if photo and (space.is_camera or space.to_xyz is None):
        what = 'prior="balanced" is' if prior == "balanced" else "these weights are"
        raise ValueError(
            f"{what} for finished photographs; got space {space.name!r}. Use a space such as "
            '"srgb", or the weights and prior for linear images'
        )
    if not photo and ((prior == "auto" and space.encoded) or prior == "balanced"):
        raise ValueError(
            f"these weights are for linear images, not finished photographs; got space "
            f'{space.name!r} and prior {prior!r}. If the values are a sensor\'s, use space "camera"'
        )
    if photo and prior in ("none", "lamps"):
        raise ValueError(f'weights for photographs need prior "auto" or "balanced"; got {prior!r}')
    if trained_for == FOR_ONE_SENSOR and not space.is_camera:
        raise ValueError(
            f"these weights are for one camera's own values; got space {space.name!r}. "
            'Use space "camera", or fit again on images in this space'
        )

    if prior == "none":
        if space.is_camera or space.to_xyz is None:
            return Route(IDENTITY, IDENTITY, False, network.NO_PRIOR, False)
        into, back = _keeping_gray(space)
        return Route(into, back, True, network.NO_PRIOR, False)
    if space.to_xyz is None or trained_for == FOR_ONE_SENSOR:
        return Route(IDENTITY, IDENTITY, False, network.SENSOR_PRIOR, False)
    into, back = conversion(space, REFERENCE), conversion(REFERENCE, space)
    return Route(into, back, False, network.REFERENCE_PRIOR, photo)


def _keeping_gray(space: ColorSpace) -> tuple[Matrix, Matrix]:
    """To the reference sensor and back, for values scaled so that the space's white is 1, 1, 1."""
    into, back, white = conversion(space, REFERENCE), conversion(REFERENCE, space), space.white
    return (
        tuple(tuple(row[j] * white[j] for j in range(3)) for row in into),
        tuple(tuple(value / white[i] for value in back[i]) for i in range(3)),
    )


def _estimate(
    image: Tensor,
    space: ColorSpace,
    mask: Tensor | None,
    clip_level: float | None,
    flat: Tensor,
    route: Route,
) -> Estimate:
    samples = network.network_samples(image, space, mask, clip_level)
    light, confidence = network.light_from_samples(beside(flat, samples.pixels), samples, route)
    if route.prior != network.NO_PRIOR:  # a black-and-white picture must stay exactly so
        tint = (samples.pixels[:, 1:] - samples.pixels[:, :1]).detach().abs().amax((1, 2, 3))
        light = light.where(tint.unsqueeze(1) > 0, light.amax(1, keepdim=True))
    batch = image.shape[:-3]
    return Estimate(unit_light(light, space).view(*batch, 3), confidence.view(batch))


class Learned(Trained, function=learned):
    """:func:`learned` as a module. Its confidence is the chance of an error under 3 degrees."""

    method, shapes = "learned", network.FILE_SHAPES

    def __init__(
        self,
        *,
        space: Space = "srgb",
        weights: File | Tensor | None = None,
        prior: Prior = "auto",
        clip_level: float | None = CLIP_LEVEL,
    ) -> None:
        super().__init__(space, clip_level, weights, _FILES[_shipped_for(get_space(space), prior)])
        self.prior = prior
        self._plan(self.weights)

    def measure(self, image: Tensor, mask: Tensor | None) -> Estimate:
        return _estimate(image, self.space, mask, self.clip_level, self.weights, self._route)

    def _plan(self, flat: Tensor) -> None:
        self._route = plan(self.space, self.prior, int(flat[-1]))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        loaded = state_dict.get(prefix + "weights")
        if isinstance(loaded, Tensor) and loaded.shape == self.weights.shape and not loaded.is_meta:
            self._plan(loaded)


Learned.preload(*_FILES.values())
