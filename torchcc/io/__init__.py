"""Image, RAW and table files. Decoders are loaded when a file needs them."""

from torchcc.io.image import ImageFile
from torchcc.io.labeled import LabeledImages, read_labeled
from torchcc.io.reading import read_image
from torchcc.io.rgb import read_rgb
from torchcc.io.spectra import read_spectra
from torchcc.io.writing import write_image

__all__ = [
    "ImageFile",
    "LabeledImages",
    "read_image",
    "read_labeled",
    "read_rgb",
    "read_spectra",
    "write_image",
]
