"""Colour transfer of an image file."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchcc.core.choices import Method
from torchcc.core.encoding import decode, encode
from torchcc.core.pixels import map_linear, mix
from torchcc.core.spaces import conversion
from torchcc.core.tensors import constant
from torchcc.dataset import manifest
from torchcc.dataset.operations.base import Corrected
from torchcc.dataset.operations.reference import Reference, measure_in, pixels_in
from torchcc.io.develop import as_shot, is_raw, weights_of
from torchcc.io.image import ImageFile
from torchcc.transfer.maps import NOISE, apply_map, transfer_map
from torchcc.transfer.sheet import transfer_sheet
from torchcc.transfer.statistics import ColorStatistics, Measures


@dataclass(frozen=True)
class Transfer:
    """Moves colours in the reference's space; each image then returns to its own."""

    reference: Reference
    method: Method
    rho: float
    theta: float
    source: Measures | None = None  # in place of the image's own, as for a video's frame

    def identity(self) -> object:
        return self.reference.digest, self.method, self.rho, self.theta

    def __call__(self, image: ImageFile) -> Corrected:
        image = as_shot(image) if is_raw(image) else image
        own, working, method = image.space, self.reference.space, self.method
        source = self.source or measure_in(image, working, method)
        found = transfer_map(source, self.reference.measures, method, self.rho, self.theta, NOISE)

        def there_and_back(linear: Tensor, _: slice) -> Tensor:
            linear = mix(linear, constant(conversion(own, working), linear))
            moved = apply_map(encode(linear) if working.encoded else linear, *found, method, False)
            linear = decode(moved) if working.encoded else moved
            return mix(linear, constant(conversion(working, own), linear))

        def apply(pixels: Tensor) -> Tensor:
            if own == working:
                return apply_map(pixels, *found, method, own.encoded)
            return map_linear(pixels, there_and_back, own)

        cells = {"space": working.name}
        if method != "reinhard":  # whose map acts on logarithms
            cells |= manifest.numbers(manifest.MATRIX, found[0])
            cells |= manifest.numbers(manifest.OFFSET, found[1])
        return Corrected(apply(image.pixels), own, cells, apply)

    def sheet(self, image: ImageFile) -> Tensor:
        """The image at 25 settings of rho and theta, for a reference measured for all methods."""
        pixels = pixels_in(image, self.reference.space)
        statistics = ColorStatistics()
        statistics.load_state_dict(statistics.state_dict() | self.reference.measures._asdict())
        return transfer_sheet(pixels, statistics, method=self.method, mask=weights_of(image))
