from functools import partial

import torch

import torchcc
import torchcc.functional as F
from tests.contract.table import Row, colors, images, masks


def seeded(make):
    with torch.random.fork_rng():
        torch.manual_seed(7)
        return make()


REFERENCES = seeded(lambda: images(12, 16))
LIGHTS = seeded(lambda: 1 + colors())


def transfer(method, masked=False):
    def inputs():
        weights = (masks(), masks(12, 16)) if masked else ()
        return images(12, 16), torch.rand(3), 60 * torch.rand(3), *weights

    keywords = ("rho", "theta", "mask", "reference_mask")[: 4 if masked else 2]
    make = partial(partial, F.color_transfer, method=method)
    return Row(F.color_transfer, make, "image", inputs, keywords, method)


def layer(cls, variant, *arguments, **options):
    make = partial(cls, *arguments, **options)
    return Row(cls, make, "image", variant=variant, random=cls is not torchcc.ColorTransfer)


ROWS = [
    transfer("pca", masked=True),
    transfer("ica"),
    transfer("reinhard"),
    transfer("monge-kantorovich"),
    layer(torchcc.ColorTransfer, "", REFERENCES[0], rho=0.7, theta=20.0, learnable=True),
    layer(torchcc.RandomIlluminant, "locus", p=0.5, exposure=(-0.5, 0.5)),
    layer(torchcc.RandomIlluminant, "listed", illuminants=LIGHTS, adaptation="bradford"),
    layer(torchcc.RandomWhiteBalance, "", p=0.5),
    layer(torchcc.RandomMixedLight, "", p=0.5),
    layer(torchcc.RandomColorBalance, "", p=0.5),
    layer(torchcc.RandomColorTransfer, "", REFERENCES, p=0.5),
]

NOT_OPERATIONS = {
    "ColorStatistics": "tests/transfer/test_statistics.py",
    "transfer_sheet": "tests/transfer/test_layer.py",
    "measure_reflectance": "tests/cli/test_reflectance.py",
}
