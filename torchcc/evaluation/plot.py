"""The picture of an evaluation: error curves, and the worst cases."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from torchcc.core.encoding import encode, to_linear
from torchcc.io.atomic import write_atomic
from torchcc.io.labeled import LabeledImages

_SUFFIXES = (".png", ".jpg", ".svg", ".pdf")
_WORST = 6
_THUMBNAIL = 200


def check_plot(path: Path) -> None:
    """Refuse now what :func:`draw` could not write after a long run."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"a plot is one of {', '.join(_SUFFIXES)}; got the name {path}")


def draw(
    path: str | os.PathLike[str],
    images: LabeledImages,
    errors: Mapping[str, Tensor],
    illuminants: Tensor,
) -> None:
    """Plot every estimator's ``errors``, and the worst cases of the first by its lights."""
    path = Path(path)
    check_plot(path)
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 8.5), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(5, 4)).flat
    axes = top.subplots()
    for i, (name, values) in enumerate(errors.items()):
        label = f"{name} ({values.mean():.2f}°)"
        axes.ecdf(values.numpy(), label=label, linestyle=("-", "--", ":")[i // 10 % 3])
    reach = float(torch.cat(list(errors.values())).quantile(0.98))
    axes.set(xlabel="angular error (degrees)", ylabel="share of images within it")
    axes.set_xlim(0, max(reach, 1.0))
    axes.grid(alpha=0.3)
    axes.legend(title="estimator (mean)", loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9)

    name, values = next(iter(errors.items()))
    worst = values.argsort(descending=True)[:_WORST].tolist()
    bottom.suptitle(f"The worst cases of {name}")
    for column, index in zip(bottom.subplots(2, len(worst), squeeze=False).T, worst, strict=True):
        image = images.read(index)
        step = max(image.pixels.shape[-2:]) // _THUMBNAIL + 1
        linear = to_linear(image.pixels[:, ::step, ::step], image.space)
        lights = {"by its estimate": illuminants[index], "by the truth": images.illuminants[index]}
        for cell, (label, light) in zip(column, lights.items(), strict=True):
            cell.imshow(_balanced(linear, light).numpy())
            cell.set(xticks=[], yticks=[], ylabel=label if index == worst[0] else "")
        title = f"{images.paths[index].stem[-26:]}\n{values[index]:.1f}°"
        column[0].set_title(title, fontsize=7, parse_math=False)

    data = io.BytesIO()
    figure.savefig(data, format=path.suffix[1:].lower(), dpi=100)
    write_atomic(path, data.getvalue())


def _balanced(linear: Tensor, light: Tensor) -> Tensor:
    balanced = linear.movedim(0, -1) / light.clamp(min=1e-3)
    return encode(balanced / balanced.quantile(0.98).clamp(min=1e-9)).clamp(0.0, 1.0)
