"""A flat wall, seen through a lens with known shading, comes out flat."""

import struct

import numpy as np
import pytest

from tests.cli.commands import manifest, torchcc
from tests.io.dng import write_dng
from torchcc.io import read_image

HEIGHT, WIDTH, WALL = 300, 400, np.array([0.3, 0.5, 0.2])


def gains(y, x):
    """At places from 0 to 1. They are off centre, and differ for each colour."""
    return 1 + ((y - 0.4) ** 2 + (x - 0.6) ** 2)[..., None] * np.array([2.4, 1.6, 0.8])


SHADED = WALL / gains((np.arange(HEIGHT)[:, None] + 0.5) / HEIGHT, (np.arange(WIDTH) + 0.5) / WIDTH)
GRID = gains(np.linspace(0, 1, 13)[:, None], np.linspace(0, 1, 17))


def gain_map(grid, top=0, left=0, pitch=1):
    area, planes = (top, left, HEIGHT, WIDTH), grid.shape[-1]
    head = struct.pack(
        ">10I4dI", *area, 0, planes, pitch, pitch, 13, 17, 1 / 12, 1 / 16, 0, 0, planes
    )
    return 9, head + grid.astype(">f4").tobytes()


LISTS = {
    51009: [gain_map(GRID[..., [y + x]], y, x, 2) for y in (0, 1) for x in (0, 1)],
    51022: [gain_map(GRID)],
}


@pytest.mark.parametrize("tag", LISTS)
@pytest.mark.parametrize("options", [{}, {"orientation": 6, "crop": (8, 4, 380, 280)}])
def test_gain_maps_are_applied(tmp_path, tag, options):
    path = write_dng(tmp_path / "a.dng", SHADED, opcodes={tag: LISTS[tag]}, **options)
    pixels = read_image(path).pixels.numpy()[:, 4:-4, 4:-4] / 65535
    # Chords of the parabola are 0.7% above it at most, and a code is 0.2% of the darkest value.
    assert np.abs(pixels / WALL[:, None, None] - 1).max() < 0.012


def test_a_map_is_placed_by_its_origin_and_level_beyond_it(tmp_path):
    head = struct.pack(">10I4dI", 0, 0, HEIGHT, WIDTH, 0, 3, 1, 1, 1, 2, 1, 0.5, 0, 0.25, 1)
    opcodes = {51022: [(9, head + struct.pack(">2f", 1, 2))]}
    path = write_dng(tmp_path / "a.dng", np.full((HEIGHT, WIDTH, 3), 0.25), opcodes=opcodes)
    row = read_image(path).pixels.numpy()[1, 150, [20, 100, 200, 300, 380]] / 65535
    np.testing.assert_allclose(row, [0.25, 0.25, 0.375, 0.5, 0.5], atol=0.002)


def test_other_opcodes_get_a_warning_unless_they_do_nothing(tmp_path):
    def warp(k1):
        return 1, struct.pack(">I8d", 1, 1, k1, 0, 0, 0, 0, 0.5, 0.5)

    read_image(write_dng(tmp_path / "a.dng", SHADED, opcodes={51022: [warp(0), (4, bytes(8))]}))
    path = write_dng(tmp_path / "b.dng", SHADED, opcodes={51022: [warp(0.1), (3, bytes(56))]})
    with pytest.warns(UserWarning, match=r"b\.dng: .*WarpRectilinear, FixVignetteRadial"):
        read_image(path)
    result = torchcc("balance", tmp_path, tmp_path / "out")
    assert (result.status, result.err.count("warning: b.dng: its DNG opcodes")) == (0, 1)
    assert "WarpRectilinear" in manifest(tmp_path / "out")["b.dng"]["note"]
