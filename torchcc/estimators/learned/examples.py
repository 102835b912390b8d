"""A user's labelled images as thumbnails in memory, and training batches drawn from them."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcc.colorimetry.tone import check_photographic
from torchcc.core.algebra import matvec
from torchcc.core.containers import to_tensor
from torchcc.core.sampling import CLIP_LEVEL, Sample
from torchcc.core.spaces import IDENTITY, SPACES, ColorSpace, Space, conversion, get_space
from torchcc.core.tensors import Values, as_float
from torchcc.estimators.learned import network, photo, photo_network
from torchcc.estimators.learned.histogram import sensor_matrices
from torchcc.estimators.learned.network import NO_PRIOR, REFERENCE, REFERENCE_PRIOR, SENSOR_PRIOR
from torchcc.estimators.learned.network_training import (
    BALANCED,
    BATCH,
    Batch,
    as_scenes,
    chance,
    crop,
    expose,
    occlude,
    recolorings,
    uniform,
)
from torchcc.io.labeled import LabeledImages, read_labeled
from torchcc.metrics import angular_error


@dataclass(frozen=True, eq=False)
class Examples:
    """Balanced ``scenes (N, 4, 64, 64)``, their ``lights (N, 3)``, and for each the index in
    ``kinds (N,)`` of its space among ``spaces``.

    For ``photo`` the scenes are that network's own thumbnails, with their casts.
    """

    scenes: Tensor
    lights: Tensor
    kinds: Tensor
    spaces: tuple[ColorSpace, ...]

    def __len__(self) -> int:
        return len(self.scenes)

    def select(self, chosen: Tensor) -> Examples:
        """Some of the examples."""
        return Examples(self.scenes[chosen], self.lights[chosen], self.kinds[chosen], self.spaces)

    def thumbnail(self, index: int) -> Sample:
        """One image as it was given, apart from its exposure, in a batch of one."""
        scene = self.scenes[index : index + 1]
        return Sample(scene[:, :3] * self.lights[index].view(3, 1, 1), scene[:, 3:])

    def draw(self, photo: bool) -> Batch:
        """A batch for the network. A camera with a matrix is shown both with and without it."""
        views, matrices, kinds = self._views()
        known = torch.tensor([space.to_xyz is not None for space in self.spaces])[kinds]
        raw = torch.tensor([space.is_camera for space in self.spaces])[kinds]
        convert = known & (chance(0.5, BATCH) | ~raw)
        into = [IDENTITY if s.to_xyz is None else conversion(s, REFERENCE) for s in self.spaces]
        matrices = torch.where(
            convert.view(-1, 1, 1), torch.tensor(into)[kinds] @ matrices, matrices
        )
        priors, lights = torch.where(convert, REFERENCE_PRIOR, SENSOR_PRIOR), matrices.sum(2)
        if not photo:
            priors = torch.where(chance(0.1, BATCH), NO_PRIOR, priors)
            return Batch(*expose(views, matrices), lights, priors)
        lights = matvec(torch.tensor(conversion(REFERENCE, SPACES["linear"])), lights)
        balanced = angular_error(lights, torch.ones(3)) < BALANCED
        return Batch(*expose(views, matrices), lights, priors, balanced)

    def srgb_lights(self) -> Tensor:
        """The lights in linear sRGB."""
        into = torch.tensor([conversion(space, SPACES["linear"]) for space in self.spaces])
        return matvec(into[self.kinds], self.lights)

    def draw_sensor_values(self) -> Batch:
        """A batch for the histogram learners."""
        views, matrices, kinds = self._views()
        matrices = torch.tensor([sensor_matrices(s)[0] for s in self.spaces])[kinds] @ matrices
        return Batch(*expose(views, matrices), matrices.sum(2), torch.full((BATCH,), SENSOR_PRIOR))

    def _views(self) -> tuple[Tensor, Tensor, Tensor]:
        """Balanced views, the matrices that light them again, and their kinds."""
        index, other = torch.randint(len(self), (2, BATCH))
        views = occlude(crop(self.scenes[index], uniform(0.5, 1.1, BATCH)))
        swap = chance(0.15, BATCH) & (self.kinds[other] == self.kinds[index])
        lights = (
            self.lights[torch.where(swap, other, index)] * (0.012 * torch.randn(BATCH, 3)).exp()
        )
        return views, lights.unsqueeze(2) * recolorings(BATCH, 0.04, 0.08), self.kinds[index]


def as_examples(
    images: Any, illuminants: Values | None, space: Space | None, for_photo: bool = False
) -> Examples:
    """Read a table, or take images with their lights."""
    if isinstance(images, (str, os.PathLike)):
        images, space = read_labeled(images, space=space), None
    if isinstance(images, LabeledImages):
        if illuminants is not None or space is not None:
            raise ValueError(
                "a table brings its own lights and spaces; leave out illuminants, and give space "
                "to read_labeled"
            )
        files = (images.read(index) for index in range(len(images)))
        names = [str(path) for path in images.paths]
        return _collect(
            ((file.pixels, file.space) for file in files), images.illuminants, names, for_photo
        )
    if illuminants is None:
        raise ValueError("expected illuminants (N, 3) beside the images, or a table; got neither")
    lights = as_float(illuminants).detach().cpu().float()
    if lights.shape != (len(images), 3):
        raise ValueError(
            f"illuminants must have shape ({len(images)}, 3), a row for each image; got "
            f"{tuple(lights.shape)}"
        )
    if not (lights.isfinite().all() and (lights >= 0).all() and (lights.sum(1) > 0).all()):
        raise ValueError("illuminants must be finite, not negative and not black; correct them")
    given = get_space("srgb" if space is None else space)
    names = [f"image {index}" for index in range(len(images))]
    return _collect(((to_tensor(image), given) for image in images), lights, names, for_photo)


def _collect(
    images: Iterable[tuple[Tensor, ColorSpace]], lights: Tensor, names: list[str], for_photo: bool
) -> Examples:
    lights = (lights / lights.amax(1, keepdim=True)).clamp(min=1e-3)
    size, read = (
        (photo_network.SIZE, photo.photo_samples)
        if for_photo
        else (network.SIZE, network.network_samples)
    )
    scenes = torch.empty(len(names), 4, size, size)
    spaces: dict[ColorSpace, int] = {}
    kinds = []
    for index, ((image, space), name) in enumerate(zip(images, names, strict=True)):
        if image.ndim != 3:
            raise ValueError(f"{name} must have shape (3, H, W); got {tuple(image.shape)}")
        kinds.append(spaces.setdefault(space, len(spaces)))
        first = next(iter(spaces))
        if space.encoded != first.encoded:
            raise ValueError(
                f"expected all linear images or all finished photographs; {names[0]} is in space "
                f"{first.name!r} and {name} in {space.name!r}. Fit them apart, or give the space"
            )
        if for_photo:
            check_photographic("the estimator 'photo'", space)
        pixels, weight = network.thumbnail(read(image, space, None, CLIP_LEVEL))
        if not weight.any():
            raise ValueError(f"{name} has only black and clipped pixels; remove it")
        pixels, weight, light = pixels.cpu(), weight.cpu(), lights[index : index + 1]
        scene = torch.cat([pixels, weight], 1) if for_photo else as_scenes(pixels, weight, light)
        scenes[index] = scene[0]
    return Examples(scenes, lights, torch.tensor(kinds), tuple(spaces))
