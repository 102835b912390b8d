"""A DNG file made from known sensor values."""

import struct

import numpy as np
import tifffile

XYZ_TO_CAMERA = np.array([[0.65, -0.05, -0.1], [-0.8, 1.6, 0.25], [-0.2, 0.2, 0.75]])
BLACK, WHITE = 256, 4095


def write_dng(
    path, scene, *, neutral=None, matrix=XYZ_TO_CAMERA, orientation=1, crop=None, opcodes=None
):
    """Mosaic ``scene (H, W, 3)``, which clips at 1, as an RGGB sensor would."""
    rows, columns = np.indices(scene.shape[:2])
    mosaic = scene[rows, columns, rows % 2 + columns % 2].clip(0, 1) * (WHITE - BLACK) + BLACK

    def rationals(values):
        return [part for value in np.ravel(values) for part in (round(value * 10000), 10000)]

    tags = [
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (274, "H", 1, orientation),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50706, "B", 4, (1, 4, 0, 0)),
        (50714, "H", 1, BLACK),
        (50717, "H", 1, WHITE),
    ]
    if crop is not None:  # left, top, width, height
        tags += [(50719, "I", 2, crop[:2]), (50720, "I", 2, crop[2:])]
    if matrix is not None:
        tags += [(50721, "2i", 9, rationals(matrix)), (50778, "H", 1, 21)]
    if neutral is not None:
        tags.append((50728, "2I", 3, rationals(neutral)))
    for tag, listed in (opcodes or {}).items():  # pairs of a number and its bytes
        parts = (struct.pack(">4I", number, 0x01030000, 1, len(x)) + x for number, x in listed)
        body = struct.pack(">I", len(listed)) + b"".join(parts)
        tags.append((tag, 7, len(body), body))
    tifffile.imwrite(path, mosaic.round().astype(np.uint16), photometric=32803, extratags=tags)
    return path
