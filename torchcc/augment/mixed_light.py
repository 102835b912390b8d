"""Two random lights in one scene."""

from __future__ import annotations

import torch
from torch import Tensor

from torchcc.augment.base import Params, RandomLayer, Range
from torchcc.augment.illuminant import TEMPERATURE, TINT, Lights
from torchcc.augment.waves import ANY_WAVES, cosines, wave_weights
from torchcc.colorimetry.temperature import Locus
from torchcc.core.algebra import matmul
from torchcc.core.checks import check_number
from torchcc.core.choices import Adaptation
from torchcc.core.images import check_image
from torchcc.core.padding import Padding
from torchcc.core.pixels.passes import mix, pass_options, run_pass
from torchcc.core.spaces import Space, get_space
from torchcc.core.tensors import Values, as_float
from torchcc.kernels.dispatch import with_kernel
from torchcc.kernels.pixel_pass import Pass


class RandomMixedLight(RandomLayer):
    """Light a neutral scene with two random lights, blended by a smooth random map.

    The options are those of :class:`RandomIlluminant`, and each light has its own draw of them, in
    a dimension of size 2. The draw's ``"map"`` holds the weights of a few cosines over the image,
    so it can be replayed at any size.

    Args:
        sharpness: How quickly one light gives way to the other; 0 is an even mixture.

    Example:
        >>> layer = RandomMixedLight(illuminants=[[1.0, 0.7, 0.4], [0.7, 0.8, 1.0]])
        >>> layer(torch.full((3, 48, 64), 0.5)).shape
        torch.Size([3, 48, 64])
    """

    def __init__(
        self,
        temperature: Range | None = TEMPERATURE,
        *,
        tint: Range = TINT,
        illuminants: Values | None = None,
        locus: Locus = "daylight",
        adaptation: Adaptation = "diagonal",
        exposure: Range = 0.0,
        sharpness: float = 4.0,
        p: float = 1.0,
        same_on_batch: bool = False,
        generator: torch.Generator | None = None,
        space: Space = "srgb",
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
    ) -> None:
        check_number("sharpness", sharpness, 0.0, 1000.0)
        space = get_space(space)
        lights = Lights(temperature, tint, illuminants, exposure, locus, adaptation, space)
        ranges = [*lights.ranges, *lights.ranges, *ANY_WAVES]
        super().__init__(
            ranges,
            p=p,
            same_on_batch=same_on_batch,
            generator=generator,
            space=space,
            padding=padding,
        )
        self.lights, self.sharpness = lights, sharpness
        self.clip, self.keep_white = clip, keep_white

    def _make_params(self, numbers: Tensor) -> Params:
        count = len(self.lights.ranges)
        lights, waves = numbers.split([2 * count, len(ANY_WAVES)], -1)
        params = self.lights.make_params(lights.unflatten(-1, (2, count)))
        return {**params, "map": wave_weights(waves)}

    def _transform(self, image: Tensor, params: Params) -> Tensor:
        image = check_image(image, self.space)
        waves = self.sharpness * as_float(params["map"], image)
        down, across = (cosines(size, waves) for size in image.shape[-2:])
        lines = matmul(waves, across.transpose(-2, -1))
        how = pass_options(self.space, self.space, self.clip, self.keep_white)
        return _two_lights(image, self.lights.matrix(params, image), down, lines, how)


@with_kernel("blends.two_lights")
def _two_lights(image: Tensor, matrices: Tensor, down: Tensor, lines: Tensor, how: Pass) -> Tensor:
    first, second = matrices.unbind(-3)

    def change(linear: Tensor, rows: slice) -> Tensor:
        heights = down[rows].transpose(-2, -1).unsqueeze(-1)
        share = (heights * lines.unsqueeze(-2)).sum(-3, keepdim=True).sigmoid()
        return torch.lerp(mix(linear, first), mix(linear, second), share)

    return run_pass(image, change, how)
