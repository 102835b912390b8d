"""A fixed colour correction, fitted once and applied to a series of images."""

from __future__ import annotations

import os
from typing import Any

from torch import Tensor

from torchcc.chart.root_polynomial import TERMS, root_terms
from torchcc.colorimetry.gray_row import GAMMAS, with_gamma
from torchcc.core.algebra import matmul
from torchcc.core.checks import check_number
from torchcc.core.containers import Item, map_images
from torchcc.core.encoding import encode
from torchcc.core.images import check_image
from torchcc.core.layer import Layer
from torchcc.core.padding import Padding
from torchcc.core.pixels import apply_matrix, broadcast_image, map_linear, mix
from torchcc.core.spaces import IDENTITY, Space, conversion, get_space
from torchcc.core.tensors import Values, as_float, constant


class ColorCorrection(Layer):
    """Apply a matrix, or a root polynomial, to linear values.

    Args:
        matrix: ``(..., 3, K)``, from :func:`multi_color_matrix` or :func:`root_polynomial_matrix`.
        space: What the image's values mean.
        output_space: The space that the matrix leads to, if it is another one.
        clip: Whether to clip to 0..1; by default only encoded outputs are.
        keep_white: Leave blown-out pixels white.
        padding: The value or colour of letterbox or mosaic fill, which comes back unchanged.
        gamma: For a camera whose files do not have the curve of ``space``: the power of the stored
            values that is linear in light. It is 1 for a linear camera.

    Example:
        >>> import torch
        >>> layer = ColorCorrection(torch.diag(torch.tensor([2.0, 1.0, 0.5])))
        >>> layer(torch.full((3, 1, 1), 128, dtype=torch.uint8)).flatten().tolist()
        [176, 128, 92]
    """

    matrix: Tensor

    def __init__(
        self,
        matrix: Values,
        *,
        space: Space = "srgb",
        output_space: Space | None = None,
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
        gamma: float | None = None,
    ) -> None:
        super().__init__(space, padding)
        self.output_space = self.space if output_space is None else get_space(output_space)
        self.clip, self.keep_white = clip, keep_white
        if gamma is not None:
            check_number("gamma", gamma, *GAMMAS)
        self.gamma = None if gamma is None else float(gamma)
        self.store("matrix", matrix)
        degrees = [
            degree for degree, count in TERMS.items() if self.matrix.shape[-2:] == (3, count)
        ]
        if not degrees:
            raise ValueError(
                "matrix must have shape (..., 3, 3), (..., 3, 6) or (..., 3, 13); "
                f"got {tuple(self.matrix.shape)}"
            )
        self.degree = degrees[0]
        self._fitted_space = self.space  # the primaries in which the roots are taken

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        clip: bool | None = None,
        keep_white: bool = False,
        padding: Padding = None,
    ) -> ColorCorrection:
        """The layer for a JSON file from ``torchcc chart`` or :meth:`save`."""
        from torchcc.io.correction import read_correction

        matrix, space, output_space, gamma = read_correction(path)
        return cls(
            matrix,
            space=space,
            output_space=output_space,
            clip=clip,
            keep_white=keep_white,
            padding=padding,
            gamma=gamma,
        )

    def save(self, path: str | os.PathLike[str], notes: dict[str, Any] | None = None) -> None:
        """Write the correction as JSON, with any ``notes`` for the people who read it."""
        from torchcc.io.correction import Correction, write_correction

        write_correction(
            path, Correction(self.matrix, self._fitted_space, self.output_space, self.gamma), notes
        )

    def for_space(self, space: Space) -> ColorCorrection:
        """The same correction for images in another space, such as a Display P3 file of a series.

        Its results are in that space too, unless the images are a sensor's values. A correction
        fitted to a sensor serves that sensor alone.
        """
        space, fitted = get_space(space), self._fitted_space
        if space.is_camera != fitted.is_camera:
            kinds = ("a developed picture", "RAW sensor values")
            raise ValueError(
                f"the correction was fitted to {kinds[fitted.is_camera]}, but the image holds "
                f"{kinds[space.is_camera]}; fit one to a chart in the same kind of file"
            )
        if space.is_camera and not _same(space.to_xyz, fitted.to_xyz):
            raise ValueError(
                "the correction was fitted to another camera's RAW values (their colour matrices "
                "differ); fit one to a chart photographed with this camera"
            )
        output = self.output_space if space.is_camera else space
        onward = constant(conversion(self.output_space, output), self.matrix)
        layer = ColorCorrection(
            matmul(onward, self.matrix),
            space=space,
            output_space=output,
            clip=self.clip,
            keep_white=self.keep_white,
            padding=self.padding,
            gamma=self.gamma,
        )
        layer._fitted_space = fitted
        return layer

    def forward(self, image: Any, *rest: Any) -> Any:
        """The corrected image, list or sample."""
        return map_images(image, rest, self._correct, self.padding)

    def _correct(self, image: Tensor, item: Item) -> Tensor:
        matrix = as_float(item.pick(self.matrix, 2), image)
        entry = conversion(self.space, self._fitted_space)
        if self.degree == 1 and self.gamma is None:
            return apply_matrix(
                image,
                matmul(matrix, constant(entry, matrix)),
                space=self.space,
                output_space=self.output_space,
                clip=self.clip,
                keep_white=self.keep_white,
            )

        def change(linear: Tensor, _: slice) -> Tensor:
            fitted = linear if entry == IDENTITY else mix(linear, constant(entry, linear))
            if self.gamma is not None:
                stored = encode(fitted) if self._fitted_space.encoded else fitted
                fitted = with_gamma(stored, self.gamma)
            return mix(root_terms(fitted, self.degree, -3), matrix)

        image = broadcast_image(check_image(image, self.space), "matrix", matrix.shape[:-2])
        return map_linear(image, change, self.space, self.output_space, self.clip, self.keep_white)


def _same(ours: Any, theirs: Any) -> bool:
    if ours is None or theirs is None:
        return ours is theirs
    return bool((as_float(ours) - as_float(theirs)).abs().max() < 1e-3)
