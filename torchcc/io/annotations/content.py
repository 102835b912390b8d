"""Annotations that are stored as RGB images, known by their pixels."""

from __future__ import annotations

import math

import numpy as np

from torchcc.io.annotations.layout import Evidence
from torchcc.io.image import ImageFile

_SAMPLE = 256  # rows and columns, where a share or a count is estimated

# A mask's edge pixels are those that differ from a neighbour. A thin pixel is in no 2x2 square of
# one colour. Steps between neighbours are in codes of 255, in the channel that changes most.
_MAX_CHANGES = 0.4  # of the pairs of neighbours
_MAX_THIN, _MAX_THIN_IF_SUSPECTED = 0.15, 0.3  # of the edge pixels
_MAX_CHANGES_TIMES_COLORS = 0.4
_FEW_COLORS, _MANY_COLORS = 32, 256
_MIN_STEP_IF_FEW, _MIN_STEP, _MIN_STEP_IF_MANY = 3, 12, 40

# For masks whose edges were resized or compressed: distances in codes, and sizes in pixels.
_NEAR, _EDGE = 24, 24
_FLAT_SIZE, _THICK_SIZE, _RINGING_SIZE = 4, 7, 25
_MAX_PALETTE, _MIN_AREA = 32, 16
_MIN_FLAT = 0.2  # of all pixels
_MAX_SHADED = 0.1  # of the pixels away from edges that are not background
_MAX_THICK = 0.05  # of the pixels that are far from every flat colour


def annotation_kind(image: ImageFile, evidence: Evidence = Evidence.NONE) -> str | None:
    """What an RGB image's pixels show it to be, or None for a photograph.

    With no ``evidence`` from its place in the data set, only a lossless file with exact labels
    counts as a mask. With some, so does one whose edges were resized or compressed.
    """
    is_suspected = evidence >= Evidence.SUSPECTED
    # A first frame alone says too little, as the plain title of an animation shows.
    if image.metadata.format == "raw" or (image.metadata.frames > 1 and not is_suspected):
        return None
    pixels = image.pixels.numpy()
    if not image.metadata.lossy:
        sample = _sample(pixels)
        if image.metadata.dtype.itemsize == 2 and _is_flow(sample):
            return "optical flow, with a channel of validity"
        if _is_normal_map(_codes(sample) / 255):
            return "a map of surface normals"
        if _has_flat_regions(pixels, _MAX_THIN_IF_SUSPECTED if is_suspected else _MAX_THIN):
            return "a mask, by its flat regions of colour"
    is_plain = evidence >= Evidence.PAIRED and _share_of_changes(pixels) <= _MAX_CHANGES
    if is_plain or (is_suspected and _has_soft_regions(pixels)):
        return "a mask, by its place in the data set and its flat regions"
    return None


def _white(pixels: np.ndarray) -> int:
    return 1 if pixels.dtype.kind == "f" else int(np.iinfo(pixels.dtype).max)


def _sample(pixels: np.ndarray) -> np.ndarray:
    """Colours ``(3, N)`` from all over the image."""
    down, across = (math.ceil(side / _SAMPLE) for side in pixels.shape[1:])
    return pixels[:, ::down, ::across].reshape(3, -1)


def _codes(pixels: np.ndarray) -> np.ndarray:
    return pixels * np.float32(255 / _white(pixels))


def _keys(colors: np.ndarray) -> np.ndarray:
    """One integer for each of the colours ``(3, N)``."""
    codes = (_codes(colors).clip(0, 255) * 257).round().astype(np.int64)
    return codes[0] << 32 | codes[1] << 16 | codes[2]


def _is_flow(codes: np.ndarray) -> bool:
    """KITTI's layout: two displacements around the middle code, and a channel of validity."""
    white = _white(codes)
    for flag, motion in ((codes[2], codes[:2]), (codes[0], codes[1:])):  # OpenCV swaps the order
        if np.isin(flag, (0, 1, white)).all():
            middle = np.median(motion[:, flag == flag.max()], axis=1) / white
            if np.abs(middle - 0.5).max() < 0.25:
                return True
    return False


def _is_normal_map(values: np.ndarray) -> bool:
    """Whether the colours, taken from 0..1 to -1..1, are unit vectors in varied directions."""
    vectors = 2 * values[:, np.ptp(values, axis=0) > 0] - 1  # gray marks where there is none
    if vectors.shape[1] < 0.1 * values.shape[1]:
        return False
    are_unit = np.abs(np.linalg.norm(vectors, axis=0) - 1) < 0.02
    return bool(are_unit.mean() > 0.97 and vectors.std(axis=1).max() > 0.1)


def _has_flat_regions(pixels: np.ndarray, max_thin: float) -> bool:
    """Whether the image is regions of exactly one colour each, with no shading and no blur."""
    if min(pixels.shape[1:]) < 2 or _share_of_changes(pixels) > _MAX_CHANGES:
        return False
    across, down = _changes(pixels)
    if not (across.any() or down.any()):
        # A mask of one class has a colour that no gray card or wall has.
        return bool(_codes(pixels[:, 0, 0]).min() < 1)
    ones = np.concatenate([pixels[:, :, :-1][:, across], pixels[:, :-1][:, down]], axis=1)
    others = np.concatenate([pixels[:, :, 1:][:, across], pixels[:, 1:][:, down]], axis=1)
    colors = np.concatenate([ones, others], axis=1)
    count = len(np.unique(_keys(colors)))
    changes = ones.shape[1] / (across.size + down.size)

    in_square = _spread(_flat_squares(across, down))
    on_edge = _spread(across, axes=(1,)) | _spread(down, axes=(0,))
    is_solid = (~in_square).sum() <= max_thin * on_edge.sum() and changes <= _MAX_CHANGES
    # Lanes, cracks and outlines are thin, but they come in few colours.
    if not (is_solid or (count <= _FEW_COLORS and changes * count <= _MAX_CHANGES_TIMES_COLORS)):
        return False

    # Small steps are shading in a photograph. Numbered segments take them too, but leave a channel
    # constant, or repeat the number in all three.
    step = np.median(np.abs(_codes(ones) - _codes(others)).max(0))
    constant = ((colors == colors.max(1, keepdims=True)) | ~colors.any(0)).all(1)
    is_unused = (constant & (colors.max(1) < _white(colors))).any()
    are_numbers = is_unused or (count <= _FEW_COLORS and (colors == colors[0]).all())
    least = _MIN_STEP if count <= _MANY_COLORS else _MIN_STEP_IF_MANY
    return bool(are_numbers or step >= (_MIN_STEP_IF_FEW if count <= _FEW_COLORS else least))


def _has_soft_regions(pixels: np.ndarray) -> bool:
    """Whether a few flat colours fill the image, but for narrow bands between them."""
    from scipy import ndimage  # slow to load, and few images come this far

    step = math.ceil(max(pixels.shape[1:]) / (2 * _SAMPLE))
    codes = _codes(pixels[:, ::step, ::step]).clip(0, 255).round().astype(np.int16)
    spread = ndimage.morphological_gradient(codes, (1, _FLAT_SIZE, _FLAT_SIZE)).max(0)
    is_flat = spread == 0
    if is_flat.mean() < _MIN_FLAT:
        return False
    flat = codes[:, is_flat].astype(np.uint8)
    _, places, areas = np.unique(_keys(flat), return_index=True, return_counts=True)
    order = np.argsort(-areas, kind="stable")[: max(1, (areas >= _MIN_AREA).sum())]
    palette = flat[:, places[order[:_MAX_PALETTE]]].T[..., None, None]
    if np.ptp(palette, axis=0).max() <= 2 * _NEAR:  # a pale object on white, say
        return bool(is_flat.all())
    far = np.ones_like(is_flat)
    for color in palette:
        far &= np.abs(codes - color).max(0) > _NEAR
    is_textured = ndimage.minimum_filter(far, _THICK_SIZE).sum() > _MAX_THICK * far.sum()
    # An object photographed on a plain background is shaded inside, where a mask's is flat.
    inside = ~ndimage.maximum_filter(spread > _EDGE, _RINGING_SIZE) & (codes != palette[0]).any(0)
    is_shaded = (inside & ~is_flat).sum() > _MAX_SHADED * inside.sum() + _RINGING_SIZE**2 / 4
    return not (is_shaded or is_textured)


def _share_of_changes(pixels: np.ndarray) -> float:
    """How many pixels differ from the one on their right, in a sample of the rows."""
    across, _ = _changes(pixels[:, :: math.ceil(pixels.shape[1] / _SAMPLE)])
    return across.sum() / max(1, across.size)


def _changes(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where a pixel differs from the one on its right, and from the one below."""
    return (pixels[..., 1:] != pixels[..., :-1]).any(0), (pixels[:, 1:] != pixels[:, :-1]).any(0)


def _flat_squares(across: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Which 2x2 squares, by their top left pixel, have one colour."""
    return ~(across[:-1] | across[1:] | down[:, :-1])


def _spread(marks: np.ndarray, axes: tuple[int, ...] = (0, 1)) -> np.ndarray:
    """From marks between pixels, along ``axes``, to marks on the pixels on both sides."""
    for axis in axes:
        before, after = ([(0, 0), (0, 0)] for _ in range(2))
        before[axis], after[axis] = (1, 0), (0, 1)
        marks = np.pad(marks, before) | np.pad(marks, after)
    return marks
