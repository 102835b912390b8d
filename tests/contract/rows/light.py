from functools import partial

import torchcc
import torchcc.functional as F
from tests.contract.table import Row, masks

ROWS = [
    Row(torchcc.NormalizeLight, torchcc.NormalizeLight, "image"),
    Row(F.normalize_light, lambda: F.normalize_light, "image", lambda: (masks(),), ("mask",)),
    Row(torchcc.RandomLight, partial(torchcc.RandomLight, p=0.8), "image", random=True),
    *(
        Row(cls, partial(cls, space="linear"), "image", variant="linear", random=random)
        for cls, random in ((torchcc.NormalizeLight, False), (torchcc.RandomLight, True))
    ),
]
