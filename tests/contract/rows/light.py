from functools import partial

import torch

import torchcc
import torchcc.functional as F
from tests.contract.table import Row, images, masks


def fitted():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        home = images()
    site = torch.nn.functional.avg_pool2d(home, 3, 1) * torch.tensor([0.9, 0.6, 0.4]).view(3, 1, 1)
    return torchcc.RandomLight.fit(site, reference=home)


ROWS = [
    Row(torchcc.NormalizeLight, torchcc.NormalizeLight, "image"),
    Row(F.normalize_light, lambda: F.normalize_light, "image", lambda: (masks(),), ("mask",)),
    Row(torchcc.RestoreLight, torchcc.RestoreLight, "image"),
    Row(
        F.restore_light,
        lambda: F.restore_light,
        "image",
        lambda: (0.5 + torch.rand(3), masks()),
        ("strength", "mask"),
    ),
    Row(torchcc.RandomLight, partial(torchcc.RandomLight, p=0.8), "image", random=True),
    Row(torchcc.RandomLight, fitted, "image", variant="fitted", random=True),
    *(
        Row(cls, partial(cls, space="linear"), "image", variant="linear", random=random)
        for cls, random in (
            (torchcc.NormalizeLight, False),
            (torchcc.RestoreLight, False),
            (torchcc.RandomLight, True),
        )
    ),
]
