"""Image, RAW and table files. Decoders are loaded when a file needs them."""

from torchcc.io.image import ImageFile
from torchcc.io.reading import read_image
from torchcc.io.writing import write_image

__all__ = [
    "ImageFile",
    "read_image",
    "write_image",
]
