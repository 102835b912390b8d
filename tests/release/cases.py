"""What is stored with a release, written against its public names alone."""

import contextlib
from unittest import mock

import torch
from torch import nn

import torchcc
import torchcc.functional as F
from tests.training.detection_files import COLORS, write_yolo
from torchcc.io.objects import read_annotations
from training.detector import experiment
from training.detector.photos import Photos

CAMERA = [[0.67, -0.06, -0.10], [-0.44, 1.24, 0.22], [-0.09, 0.21, 0.57]]
GRID = (400.0, 460.0, 520.0, 580.0, 640.0, 700.0)
BOXES = [[2.0, 2.0, 6.0, 5.0], [10.0, 8.0, 15.0, 11.0], [25.0, 13.0, 30.0, 17.0]]
TRAINED = ("learned", "histogram-net", "histogram-svr")
UNTRAINED = (
    *("combined", "gray-world", "white-patch", "shades-of-gray", "gray-edge", "grayness"),
    *("gray-surface", "color-by-correlation", "sensor-correlation", "opponent", "gamut"),
    *("dichromatic", "dichromatic-planes"),
)

# Output folder: the command that makes it from the folder "photos".
FOLDERS = {
    "gray-world": ["balance", "photos", "gray-world", "--estimator", "gray-world"],
    "learned": ["balance", "photos", "learned", "--estimator", "learned", "--strength", "0.8"],
    "kelvin": ["balance", "photos", "kelvin", "--temperature", "3200", "--adaptation", "cat16"],
    "corrected": ["balance", "photos", "corrected", "--correction", "matrix.correction.json"],
    "transferred": ["transfer", "photos", "photos/0.png", "transferred", "--rho", "0.5"],
}
DEFAULT_FOLDER = ["balance", "photos", "default"]
JSON = {
    "estimate": ["estimate", "photos", "--estimator", "learned"],
    "evaluate": ["evaluate", "lights.csv", "--space", "srgb", "-e", "gray-world,learned"],
}


def images(count=2):
    """Blocks of colour with shading and noise, under a warm cast. No pixel is dark or clipped."""
    blocks = nn.functional.interpolate(torch.rand(count, 3, 4, 4), (24, 32))
    scene = blocks * (0.7 + 0.3 * torch.rand(count, 1, 24, 32))
    scene = 0.3 + 0.55 * scene + 0.05 * torch.rand(count, 3, 24, 32)
    return scene * torch.tensor([1.0, 0.88, 0.7]).view(3, 1, 1)


def near(values):
    values = torch.as_tensor(values)
    return values + 0.05 * torch.rand(values.shape)


def trained(module):
    """The module with every parameter moved, as training would."""
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.05 * torch.rand(parameter.shape)
    return module


def model(layer):
    return trained(torchcc.attach(nn.Sequential(nn.Conv2d(3, 2, 3, 4), nn.Tanh()), layer))


def fitted(folder, method, **options):
    return torchcc.get_estimator(method, weights=folder / f"{method}.safetensors", **options)


def layers(folder):
    """Layers whose results never change. Their tensors differ with torch's seed."""
    camera, primaries = torchcc.ColorSpace.from_camera(CAMERA), 0.2 + 0.4 * torch.eye(3)
    light, roots = [1.0, 0.8, 0.5], torch.cat([torch.eye(3), torch.zeros(3, 3)], 1)
    balance = torchcc.WhiteBalance
    return {
        **{name: balance(name) for name in UNTRAINED},
        "estimator with options": torchcc.get_estimator("gray-edge", order=2, p=3.0),
        "learned": balance("learned", adaptation="diagonal"),
        **{f"fitted {name}": balance(fitted(folder, name)) for name in TRAINED},
        "known light": balance(illuminant=near(light), target=near([1.0] * 3), strength=near(0.8)),
        "temperature": balance(temperature=4000 * near(1.0), tint=0.004, adaptation="bradford"),
        "region": balance(region=near(BOXES[0]), adaptation="diagonal", keep_white=True),
        "raw": balance(illuminant=near(light), space=camera, output_space="srgb"),
        "linear model": balance("gray-world", adaptation="linear-model", strength=0.8),
        "video": torchcc.VideoWhiteBalance(balance("shades-of-gray"), half_life=2.0, cut=0.9),
        "learnable": trained(torchcc.LearnableWhiteBalance(adaptation="diagonal")),
        "learnable cat16": trained(torchcc.LearnableWhiteBalance(adaptation="cat16")),
        "multi-color": torchcc.MultiColorBalance(near(primaries), source=near(primaries)),
        "n-color": torchcc.MultiColorBalance(near(primaries), regions=BOXES, method="n-color"),
        "correction": torchcc.ColorCorrection(near(torch.eye(3))),
        "root polynomial": torchcc.ColorCorrection(near(roots)),
        **{
            f"transfer {name}": torchcc.ColorTransfer(images(1)[0], method=name, rho=0.7)
            for name in ("pca", "ica", "reinhard", "monge-kantorovich")
        },
        "transfer statistics": trained(
            torchcc.ColorTransfer(torchcc.ColorStatistics(images()), rho=0.5, learnable=True)
        ),
        "reflectance": torchcc.WienerReflectance(wavelengths=GRID),
        "random illuminant": torchcc.RandomIlluminant(exposure=(-0.5, 0.5), p=0.7),
        "random listed": torchcc.RandomIlluminant(illuminants=near([light] * 2)),
        "random generator": torchcc.RandomIlluminant(
            adaptation="bradford", generator=torch.Generator().manual_seed(3)
        ),
        "random mixed": torchcc.RandomMixedLight(),
        "random balance": torchcc.RandomColorBalance(anchors=near(primaries)),
        "random transfer": torchcc.RandomColorTransfer(images()),
        "random partner": torchcc.RandomColorTransfer(),
        "random spectral": torchcc.RandomSpectralLight(["FL11", "A"]),
        "attached": model(torchcc.LearnableWhiteBalance(adaptation="diagonal")),
    }


def default_layers():
    """Layers whose results may improve in a later release, though their pickles' may not change."""
    return {
        "default": torchcc.WhiteBalance(),
        "default estimator": torchcc.get_estimator("auto"),
        "default video": torchcc.VideoWhiteBalance(),
        "default learnable": trained(torchcc.LearnableWhiteBalance()),
        "default attached": model(torchcc.WhiteBalance()),
    }


def corrections():
    source = 0.1 + 0.7 * torch.rand(24, 3)
    target = source @ near(torch.eye(3)).T
    camera = torchcc.ColorSpace.from_camera(CAMERA)
    return {
        "matrix": torchcc.ColorCorrection(F.multi_color_matrix(source, target)),
        "roots": torchcc.ColorCorrection(
            F.root_polynomial_matrix(source, target), space=camera, output_space="srgb"
        ),
    }


def result(layer, image):
    """A layer's outputs, of which an image gives every fourth row and column."""
    torch.manual_seed(5)
    with torch.no_grad():
        outputs = layer(image)
    outputs = outputs if isinstance(outputs, tuple) else (outputs,)
    return [(x[..., ::4, ::4] if x.ndim == 4 else x).clone() for x in outputs]


@contextlib.contextmanager
def detector_experiment(scratch, out):
    """An experiment of two steps on four drawn pictures."""
    photos = Photos(read_annotations(write_yolo(scratch)), list(COLORS), 64)
    with (
        mock.patch.object(experiment.cubes, "lazycube", return_value={"train": photos}),
        mock.patch.object(experiment, "conditions", return_value={"clean": photos}),
    ):
        yield experiment.Experiment(scratch, out, 2, 1)


def detector_result(run, image):
    """The features and losses of the experiment's detector, from its checkpoint."""
    settings = experiment.Settings("illuminant", "learnable", steps=run.steps)
    path = run.out / "illuminant_learnable_0.safetensors"
    detector = experiment.train(run.photos, settings, path)
    target = {"boxes": torch.tensor([[4.0, 4.0, 20.0, 20.0]]), "labels": torch.tensor([1])}
    with torch.no_grad():
        features = detector.eval().backbone(image).mean((2, 3))
        return [features, *detector.train()(image, [target] * len(image)).values()]
