"""A contact sheet of one transfer at several settings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from torchcc.core.choices import Method
from torchcc.core.containers import to_pil, to_tensor
from torchcc.core.encoding import from_float, to_float
from torchcc.transfer.layer import check_options
from torchcc.transfer.maps import NOISE, apply_map, transfer_map
from torchcc.transfer.statistics import measure, measure_reference

RHOS = (0.0, 0.25, 0.5, 0.75, 1.0)
THETAS = (-60.0, -30.0, 0.0, 30.0, 60.0)

_LEFT, _TOP, _GAP, _FONT_SIZE = 72, 26, 4, 14
_MOST_TILES = 400


def transfer_sheet(
    image: Tensor,
    reference: Any,
    *,
    rho: Sequence[float] = RHOS,
    theta: Sequence[float] = THETAS,
    method: Method = "pca",
    mask: Any = None,
    size: int = 320,
) -> Tensor:
    """A labelled uint8 picture ``(3, H, W)``, with ``rho`` down the side and ``theta`` on top.

    Statistics come from the whole of the one encoded ``image``, so each tile shows what its setting
    gives. Tiles are at most ``size`` pixels long. The rest is as for :func:`color_transfer`.

    Example:
        >>> image, reference = torch.rand(2, 3, 80, 96)
        >>> transfer_sheet(image, reference, rho=[0.5, 1], theta=range(-20, 21, 10)).shape
        torch.Size([3, 194, 572])
    """
    rhos, thetas = ([float(x) for x in values] for values in (rho, theta))
    if not (0 < len(rhos) * len(thetas) <= _MOST_TILES):
        raise ValueError(f"a sheet has 1 to {_MOST_TILES} tiles; got {len(rhos) * len(thetas)}")
    for setting in itertools.product(rhos, thetas):
        check_options(method, *setting, NOISE)
    image = to_tensor(image).detach()
    target = measure_reference(reference, None, method)
    if image.ndim != 3 or target.weight.ndim != 0:
        raise ValueError(
            f"a sheet takes one image (3, H, W) and one reference; got {tuple(image.shape)} and "
            f"references with leading dimensions {tuple(target.weight.shape)}"
        )
    scale = min(1.0, size / max(image.shape[-2:]))
    height, width = (max(1, round(side * scale)) for side in image.shape[-2:])
    small = adaptive_avg_pool2d(to_float(image), (height, width))
    shares = torch.tensor(rhos).unsqueeze(-1)
    found = transfer_map(measure(image, mask, method), target, method, shares, thetas, NOISE)
    tiles = from_float(apply_map(small, *found, method, True), torch.uint8).cpu()

    across, down = max(width, _LEFT) + _GAP, max(height, _TOP) + _GAP
    sheet = Image.new("RGB", (_LEFT + len(thetas) * across, _TOP + len(rhos) * down), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(_FONT_SIZE)
    for column, angle in enumerate(thetas):
        left = _LEFT + column * across
        pen.text((left + width / 2, _TOP / 2), f"theta {angle:g}", "black", font, "mm")
        for row in range(len(rhos)):
            sheet.paste(to_pil(tiles[row, column]), (left, _TOP + row * down))
    for row, share in enumerate(rhos):
        pen.text((_LEFT / 2, _TOP + row * down + height / 2), f"rho {share:g}", "black", font, "mm")
    return to_tensor(sheet).contiguous()
