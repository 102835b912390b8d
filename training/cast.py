"""Fit the network by which ``RestoreLight`` removes a cast: ``python -m training.cast PHOTOS``.

PHOTOS is the folder of the 1,000 CC BY photographs that docs/references.md credits. Half of the
examples are crops as they are, and half are under a simulated light. The first tenth of the
photographs is held out. It takes about four minutes on one core.
"""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, interpolate

import torchcc
import torchcc.functional as F
from torchcc.balance import cast_network as network
from torchcc.balance.restore_light import describe
from torchcc.core.sampling.cells import CELLS, SAMPLES, measure_cells
from torchcc.core.spaces import SPACES
from torchcc.estimators.learned.weight_files import write_weights

_SIDE, _BATCH = CELLS * SAMPLES, 128
_PIXELS = 48  # of an example, on which its error is measured
_SEEN = 96  # of its cells, in one step
_RATE, _DECAY = 8e-3, 0.03
_UNTOUCHED, _ERROR = 0.15, 0.2  # the weight of gains where there is no cast; of CIE76 in the loss


class Examples(NamedTuple):
    cells: Tensor
    votes: Tensor
    shown: Tensor
    wanted: Tensor
    has_cast: Tensor

    def pick(self, rows: Tensor) -> Examples:
        return Examples(*(column[rows].float() for column in self))

    def errors(self, gains: Tensor) -> Tensor:
        """Each one's mean CIE76 behind the logarithms of ``gains (N, 1, 3)``."""
        gained = gains.exp() * self.shown
        difference = F.to_lab(gained / (1 + gained - self.shown)) - F.to_lab(self.wanted)
        return (difference.square().sum(-1) + 0.01).sqrt().mean(-1)


def crop(photo: Tensor) -> Tensor:
    for axis in (1, 2):
        size = int(photo.shape[axis] * (0.55 + 0.45 * torch.rand(()).sqrt()))
        photo = photo.narrow(axis, int(torch.randint(photo.shape[axis] - size + 1, ())), size)
    return interpolate(photo[None], (_SIDE, _SIDE))[0]


def batch(photos: Sequence[Tensor]) -> Examples:
    def uniform(low: float, high: float) -> Tensor:
        return torch.empty(_BATCH, 1, 1, 1).uniform_(low, high)

    good = torch.stack([crop(photos[i]) for i in torch.randint(len(photos), (_BATCH,))]) / 255
    good = good.mean(1, keepdim=True).lerp(good, uniform(0.6, 1.15)).clamp(0, 1)
    good = good ** uniform(-0.25, 0.25).exp() * uniform(-1.0, 0.5).clamp(max=0.05).exp()
    good = good.clamp(0, 1)
    plain, camera, filtered, lamp = good.split([_BATCH * share // 16 for share in (8, 6, 1, 1)])
    lamps = (0.7 * torch.randn(len(lamp), 3)).exp()
    lamps = lamps / (lamps @ torch.tensor([[0.2126], [0.7152], [0.0722]]))
    lit = [
        plain,
        torchcc.RandomWhiteBalance((2300, 25000), tint=(-0.012, 0.012), exposure=0)(camera),
        torchcc.RandomIlluminant((2500, 20000))(filtered),
        F.apply_matrix(lamp, lamps.diag_embed()),
    ]
    shown = (255 * torch.cat(lit)).round().byte()
    cells, votes = network.inputs(*describe(measure_cells(shown, None, SPACES["srgb"])[0]))
    some = torch.randperm(_SIDE**2)[:_PIXELS]
    shown, good = (x.flatten(2)[..., some].mT for x in (shown / 255, good))
    return Examples(cells, votes, shown, good, torch.arange(_BATCH) >= len(plain))


def draw(photos: Sequence[Tensor], batches: int) -> Examples:
    """Half precision, in room that is taken once, keeps many examples in little memory."""
    shapes = (column.shape for column in batch(photos))
    columns = [torch.empty(batches, *shape, dtype=torch.float16) for shape in shapes]
    for index in range(batches):
        for column, values in zip(columns, batch(photos), strict=True):
            column[index] = values
    return Examples(*(column.flatten(0, 1) for column in columns))


def fit(examples: Examples, steps: int) -> dict[str, Tensor]:
    """The weights. They are learned on whitened inputs, and the first layer takes that in."""
    some = examples.cells[:4000].float().flatten(0, 1)
    values, vectors = torch.linalg.eigh(some.T.cov())
    mean, whitening = some.mean(0), (vectors / values.sqrt()).T
    free = {
        name: torch.randn(shape) / shape[1] ** 0.5 if len(shape) == 2 else torch.zeros(shape)
        for name, shape in network.SHAPES.items()
    }
    free["answer"] *= 0.1

    def weights() -> dict[str, Tensor]:
        first = free["first"] @ whitening
        return free | {"first": first, "first.bias": free["first.bias"] - first @ mean}

    optimizer = torch.optim.AdamW([x.requires_grad_() for x in free.values()], weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _RATE, steps, pct_start=0.1)
    for _ in range(steps):
        part = examples.pick(torch.randint(len(examples.cells), (_BATCH,)))
        seen = torch.randperm(CELLS**2)[:_SEEN]
        votes = torch.nn.functional.normalize(part.votes[..., seen], 1, -1)
        gains, odds = network.predict(weights(), part.cells[:, seen], votes).split((3, 1), -1)
        loss = _ERROR * (part.errors(gains) * (part.has_cast + _UNTOUCHED)).mean()
        loss = loss + binary_cross_entropy_with_logits(odds.flatten(), part.has_cast)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return {name: value.detach() for name, value in weights().items()}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path)
    parser.add_argument("--output", type=Path, default=network.FILE)
    parser.add_argument("--batches", type=int, default=1000, help="of examples to draw")
    parser.add_argument("--steps", type=int, default=20000)
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    photos = [torchcc.io.read_rgb(file) for file in sorted(options.photos.iterdir())]
    apart = len(photos) // 10
    weights = fit(draw(photos[apart:], options.batches), options.steps)
    write_weights(options.output, network.METHOD, weights)

    held = Examples(*(x.float() for x in draw(photos[:apart], 1 + options.batches // 32)))
    gains, odds = network.predict(weights, held.cells, held.votes).split((3, 1), -1)
    cast = held.has_cast > 0
    before, after = (held.errors(x)[cast].mean() for x in (0 * gains, gains))
    right = ((odds.flatten() > 0) == cast).float().mean()
    print(
        f"Held out: casts go from {before:.1f} to {after:.1f} CIE76; {right:.0%} are told rightly"
    )


if __name__ == "__main__":
    main()
