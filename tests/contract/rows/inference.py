from functools import partial

import torch

import torchcc
from tests.contract.table import Row, images
from torchcc.balance.white_balance import FrozenBalance
from torchcc.transfer.layer import FrozenTransfer


def trained():
    layer = torchcc.LearnableWhiteBalance(p=4.0, strength=0.9)
    with torch.no_grad():
        layer.residual += 0.05 * torch.eye(3).roll(1, 0)
    return layer


def adapted():
    return torchcc.Adapter(torchcc.WhiteBalance("gray-world"))


def frozen(make):
    with torch.random.fork_rng():
        torch.manual_seed(5)
        return make().freeze(images())


def transfer():
    return torchcc.ColorTransfer(images()[0])


ROWS = [
    Row(FrozenBalance, partial(frozen, torchcc.WhiteBalance), "image"),
    Row(FrozenTransfer, partial(frozen, transfer), "image"),
    Row(torchcc.LearnableWhiteBalance, trained, "image"),
    Row(torchcc.Adapter, adapted, "image"),
]

# Its frames depend on each other, and it returns its state beside them.
NOT_OPERATIONS = {"VideoWhiteBalance": "tests/balance/test_video.py"}
NOT_OPERATIONS |= {
    "Demosaic": "tests/core/test_demosaic.py",
    "check": "tests/checking/test_check.py",
}
