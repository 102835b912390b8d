import json

import pytest
import torch
from torch.testing import assert_close

import torchcc.functional as F
from tests.chart.charts import CAST
from torchcc import ColorCorrection, ColorSpace

ROOTS = torch.cat([CAST, 0.1 * CAST.T], 1)
CAMERA = ColorSpace.from_camera(CAST)


@pytest.mark.parametrize("matrix", [CAST, ROOTS], ids=["matrix", "roots"])
@pytest.mark.parametrize("space", ["display-p3", "camera", CAMERA], ids=["p3", "unknown", "known"])
def test_a_file_gives_the_same_layer(tmp_path, matrix, space):
    layer, path = ColorCorrection(matrix, space=space, output_space="srgb"), tmp_path / "a.json"
    layer.save(path)
    path.write_text(path.read_text(), encoding="utf-16")
    loaded, image = ColorCorrection.load(path), torch.rand(3, 4, 5)
    assert (loaded.space, loaded.output_space) == (layer.space, layer.output_space)
    assert torch.equal(loaded(image), layer(image))


@pytest.mark.parametrize("matrix", [CAST, ROOTS], ids=["matrix", "roots"])
def test_the_same_colors_in_another_space(tmp_path, matrix):
    layer, image = ColorCorrection(matrix), 0.1 + 0.7 * torch.rand(3, 4, 5)
    wide = F.convert(image, "srgb", "display-p3")
    layer.for_space("display-p3").save(tmp_path / "a.json")
    for other in (layer, ColorCorrection.load(tmp_path / "a.json")):
        result = other.for_space("display-p3")(wide)
        assert_close(F.convert(result, "display-p3", "srgb"), layer(image))


def test_a_sensor_is_not_corrected_with_another_kind_of_file():
    raw = ColorCorrection(CAST, space=CAMERA, output_space="srgb")
    assert raw.for_space(ColorSpace.from_camera(CAST)).output_space.encoded
    for layer, space, message in [
        (raw, "srgb", "fitted to RAW sensor values"),
        (ColorCorrection(CAST), CAMERA, "fitted to a developed picture"),
        (raw, ColorSpace.from_camera(CAST.T), "another camera"),
        (raw, "camera", "another camera"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer.for_space(space)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "format version 3.*upgrade"),
        ({"version": 2, "gamma": "1"}, "gamma must be a number"),
        ({"format": "coco"}, "another kind of file"),
        ({"matrix": [[1, 0], [0, 1]]}, "3 rows"),
        ({"matrix": [[float("nan")] * 3] * 3}, "finite"),
        ({"matrix": "identity"}, "damaged"),
        ({"space": "srgb"}, "must be an object"),
        ({"space": {}}, "has no 'encoded'"),
    ],
)
def test_a_newer_foreign_or_damaged_file_is_refused(tmp_path, change, message):
    path = tmp_path / "a.json"
    ColorCorrection(CAST).save(path)
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=message):
        ColorCorrection.load(path)
