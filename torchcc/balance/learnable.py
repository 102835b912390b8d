"""White balance that trains with the model behind it."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.algebra import eye
from torchcc.core.checks import check_number
from torchcc.core.choices import BalanceAdaptation
from torchcc.core.containers import Item
from torchcc.core.layer import Domains
from torchcc.core.padding import Padding
from torchcc.core.pixels import PixelMap
from torchcc.core.sampling.grid import MAX_NORM
from torchcc.core.spaces import Space
from torchcc.estimators.base import Estimate, Estimator
from torchcc.estimators.statistical.means import shades_of_gray


class _LearnedNorm(Estimator):
    """Shades of gray with the logarithm of ``p`` as the parameter, so that steps are relative."""

    def __init__(self, p: float, space: Space) -> None:
        super().__init__(space=space)
        self.log_p = nn.Parameter(torch.tensor(max(math.log(p), 1e-6)))

    @property
    def p(self) -> Tensor:
        return self.log_p.abs().exp()  # a stored one may be below 0

    def domains(self) -> Domains:
        return {"log_p": (0.0, math.log(MAX_NORM))}

    def measure(self, image: Tensor, mask: Tensor | None) -> Estimate:
        return Estimate(shades_of_gray(image, space=self.space, mask=mask, p=self.p))


class LearnableWhiteBalance(WhiteBalance):
    """Shades-of-gray white balance whose norm, strength and a residual matrix are parameters.

    The matrix ``I + residual`` follows the balance, beneath any tone curve. The residual starts at
    zero, so the new layer equals ``WhiteBalance("shades-of-gray")``. Keep the parameters out of
    weight decay, which would pull the strength toward no correction.

    Args:
        space: What the image's values mean.
        p: The norm to start from; ``.p`` is the present one.
        strength: The strength to start from.
        adaptation: As for :class:`WhiteBalance`.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        padding: The value or colour of letterbox or mosaic fill, which does not vote or change.

    Example:
        >>> layer = LearnableWhiteBalance()
        >>> layer(torch.rand(2, 3, 8, 8)).mean().backward()
        >>> {name: tuple(value.grad.shape) for name, value in layer.named_parameters()}
        {'strength': (), 'residual': (3, 3), 'estimator.log_p': ()}
    """

    estimator: _LearnedNorm

    def __init__(
        self,
        *,
        space: Space = "srgb",
        p: float = 6.0,
        strength: float = 1.0,
        adaptation: BalanceAdaptation = "diagonal",
        clip: bool | None = None,
        padding: Padding = None,
    ) -> None:
        check_number("p", p, 1.0, MAX_NORM)
        check_number("strength", strength, 0.0, 2.0)
        super().__init__(
            _LearnedNorm(float(p), space),
            space=space,
            adaptation=adaptation,
            strength=nn.Parameter(torch.tensor(float(strength))),
            clip=clip,
            padding=padding,
        )
        self.residual = nn.Parameter(torch.zeros(3, 3))

    @property
    def p(self) -> Tensor:
        """The norm as it is now."""
        return self.estimator.p

    def _pixel_map(self, light: Tensor, item: Item, affine: bool) -> PixelMap:
        return super()._pixel_map(light, item, affine).then(eye(light) + self.residual.to(light))
