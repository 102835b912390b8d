"""Lists, samples and PIL images: whatever holds the images that a layer is given."""

from torchcc.core.containers.finding import find_images, replace_at
from torchcc.core.containers.item import Item
from torchcc.core.containers.opened import Images, map_images, measure_images
from torchcc.core.containers.pil import to_pil, to_tensor

__all__ = [
    "Images",
    "Item",
    "find_images",
    "map_images",
    "measure_images",
    "replace_at",
    "to_pil",
    "to_tensor",
]
