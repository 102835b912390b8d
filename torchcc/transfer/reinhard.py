"""The logarithmic cone space of Reinhard, Ashikhmin, Gooch and Shirley's colour transfer."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from torchcc.core.encoding import to_float
from torchcc.core.pixels.passes import mix, run_pass
from torchcc.core.spaces import as_matrix, compose
from torchcc.core.tensors import constant
from torchcc.kernels.dispatch import with_kernel
from torchcc.kernels.pixel_pass import Pass
from torchcc.transfer.moments import moments_of

_TO_CONES = ((0.3811, 0.5783, 0.0402), (0.1967, 0.7244, 0.0782), (0.0241, 0.1288, 0.8444))
_FROM_CONES = as_matrix("cones", np.linalg.inv(_TO_CONES))
_DARKEST = 1 / 255  # black has no logarithm
_BRIGHTEST_LOG = 20.0

# The columns are l, alpha and beta: lightness, yellow-blue and red-green.
AXES = as_matrix("axes", np.array([[1, 1, 1], [1, 1, -1], [1, -2, 0]]) / np.sqrt([3, 6, 2]))

# The noise along each axis, for unit noise in each channel of a white pixel.
NOISE_GAINS = tuple(
    np.linalg.norm(compose(tuple(zip(*AXES, strict=True)), _TO_CONES), axis=1).tolist()
)


def log_cones(image: Tensor) -> Tensor:
    """The logarithms of the cone responses of stored values."""
    return mix(to_float(image), constant(_TO_CONES, image)).clamp(min=_DARKEST).log()


@with_kernel("moments.of_logarithms", cones=_TO_CONES, darkest=_DARKEST)
def log_moments(image: Tensor, mask: Tensor | None) -> tuple[Tensor, ...]:
    """The weight, mean and covariance of the :func:`log_cones`."""
    return moments_of(image, mask, log_cones)


def apply_to_log_cones(image: Tensor, matrix: Tensor, offset: Tensor, clip: bool) -> Tensor:
    """Apply ``matrix @ pixel + offset`` to the :func:`log_cones` of a checked image."""
    return _apply(image, matrix, offset, Pass(False, False, bool(clip), None))


@with_kernel("blends.log_cones", cones=(_TO_CONES, _FROM_CONES), limits=(_DARKEST, _BRIGHTEST_LOG))
def _apply(image: Tensor, matrix: Tensor, offset: Tensor, how: Pass) -> Tensor:
    def change(values: Tensor, _: slice) -> Tensor:
        logs = log_cones(values)
        moved = mix(logs, matrix, offset).clamp(max=_BRIGHTEST_LOG)
        # Adding the change keeps the detail of pixels that are too dark for a logarithm.
        return values + mix(moved.exp() - logs.exp(), constant(_FROM_CONES, values))

    return run_pass(image, change, how)
