import numpy as np
import pytest
import torch
from PIL import Image
from typer.testing import CliRunner

from torchcc.colorimetry import tables
from torchcc.colorimetry.spectra import VISIBLE
from torchcc.core.encoding import decode
from torchcc.metrics import angular_error
from training.detector import colors, conditions, experiment, objects, report
from training.detector.camera import Camera, lamp


@pytest.fixture(scope="module")
def eye():
    return Camera(tables.observer(), tables.chart_reflectances())


@pytest.mark.parametrize("name", ["FL11", "LED-B3", "Luxeon WW 2880"])
def test_a_camera_with_the_eyes_curves_agrees_with_colour_science(eye, name):
    colour = tables.colour_science()
    shape = colour.SpectralShape(380, 730, 5)
    light = colour.SDS_LIGHT_SOURCES.get(name) or colour.SDS_ILLUMINANTS[name]
    light = light.copy().align(shape)
    observer = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"].copy().align(shape)
    patches = list(colour.SDS_COLOURCHECKERS["BabelColor Average"].values())[:5]
    xyz = [
        colour.sd_to_XYZ(x.copy().align(shape), observer, light, method="Integration")
        for x in patches
    ]
    expected = 255 * colour.XYZ_to_sRGB(np.array(xyz) / 100).clip(0, 1)
    shot = eye.shoot(tables.chart_reflectances().resample(VISIBLE).values[None, :5], lamp(name))
    assert np.abs(shot[:, 0].T.numpy() - expected).max() < 2


def test_daylight_gives_the_photograph_back(eye):
    image = torch.randint(40, 200, (3, 16, 16), dtype=torch.uint8)
    scene = eye.reflectances(image)
    assert scene.min() >= 0
    assert (eye.shoot(scene, lamp("D65")).float() - image).abs().mean() < 0.5


def test_rendered_objects_have_their_class_color_and_follow_the_light():
    day, warm = (objects.render(2, 96, 0, light) for light in ("D65", "A"))
    chart = tables.chart_reflectances().names
    colors = tables.chart_xyz("babelcolor")[[chart.index(name) for name in objects.CLASSES]]
    colors = (
        colors
        @ torch.tensor(tables.colour_science().RGB_COLOURSPACES["sRGB"].matrix_XYZ_to_RGB).float().T
    )
    image, target = day[0]
    x, y = ((target["boxes"][:, :2] + target["boxes"][:, 2:]) / 2).long().T
    assert angular_error(decode(image[:, y, x].T / 255), colors[target["labels"] - 1]).max() < 5
    assert torch.equal(warm[0][1]["boxes"], target["boxes"])
    assert warm[0][0][2].float().mean() < 0.7 * image[2].float().mean()


def test_validation_and_test_share_no_lamp():
    valid, test = (
        torch.stack([lamp(name).resample(VISIBLE).values for name in conditions.LAMPS[split]])
        for split in ("valid", "test")
    )
    assert torch.cosine_similarity(valid[:, None], test, dim=-1).max() < 0.9995


def test_a_chart_restores_other_surfaces(eye):
    scene = eye.reflectances(torch.randint(70, 170, (3, 16, 16), dtype=torch.uint8))
    day, warm = (eye.shoot(scene, lamp(name)) for name in ("D65", "LED-B2"))
    corrected = conditions.calibrate(eye, lamp("LED-B2"))(warm)
    assert (corrected.float() - day).abs().mean() < 4 < 20 < (warm.float() - day).abs().mean()


def test_every_arm_names_what_exists():
    for augment, normalize in experiment.ARMS.values():
        colors.make_augmentation(augment, None)
        colors.make_normalization("none" if normalize == experiment.CHART else normalize)


def test_table_arithmetic():
    def run(clean, cast):
        values = {"clean": clean, "rubyrizz": 30} | dict.fromkeys(conditions.LAMPS["test"], cast)
        return {name: {"ap50": value, "ap": value / 2} for name, value in values.items()}

    row = report.Results("A", "b", "c", 1.0, [run(80, 40), run(90, 45), run(100, 50)])
    assert "| A | b | c | 1.0 | 90.0 ± 10.0 | 45.0 ± 5.0 | 50.0 ± 0.0 |" in report.table([row])


def test_one_command_makes_the_table_and_plot(shared, tmp_path, monkeypatch):
    def few(*arguments):
        sets = conditions.conditions(*arguments)
        for photos in sets.values():
            del photos.photos[1:]
        return sets

    monkeypatch.setattr(experiment, "ARMS", {"Only": ("white-balance", "chart")})
    monkeypatch.setattr(experiment, "conditions", few)
    monkeypatch.setattr(experiment.cubes, "LAZYCUBE_SIZE", 32)
    arguments = [str(shared), "--out", str(tmp_path), "--seeds", "2", "--steps", "1"]
    arguments += ["--threads", str(torch.get_num_threads())]
    result = CliRunner().invoke(experiment.app, arguments)
    assert result.exit_code == 0, result.output
    assert "| Only | white-balance | chart |" in (tmp_path / "table.md").read_text("utf-8")
    with Image.open(tmp_path / "detection.png") as plot:
        assert plot.size == pytest.approx((900, 460), abs=1)  # inches times dots, rounded down
    monkeypatch.setattr(experiment, "train", None)
    assert CliRunner().invoke(experiment.app, arguments).stdout == result.stdout
