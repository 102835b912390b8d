"""The kernels of ``Adapter`` and ``Demosaic``, which bring an image to this package's form."""

from __future__ import annotations

import numpy as np
import torch
from numpy import float32 as f32
from torch import Tensor

from torchcc.kernels.cpu import blocks, threads
from torchcc.kernels.cpu.curve import ONE, ZERO, clamp
from torchcc.kernels.cpu.jit import formula, kernel, use_wide_registers

Three = tuple[float, ...]

# Where the filters hold the weight of each sum of neighbours: for each row, column and colour.
_NEAR, _TILE = np.array([14, 13, 8, 12, 2, 7]), np.array([[0, 37], [78, 115]])
_TAPS = _TILE[..., None, None] + 144 * np.arange(3)[:, None] + _NEAR


def reverse(image: Tensor) -> Tensor | None:
    """Interleaved channels in the other order."""
    if not blocks.is_supported(image) or image.stride(-3) != 1 or image.is_contiguous():
        return None
    source, _ = blocks.dense(image)
    target = np.empty_like(source)
    _reverse(source.ravel("K"), target.ravel("K"))
    return torch.from_numpy(target)


@kernel
def _reverse(old: np.ndarray, new: np.ndarray) -> None:
    use_wide_registers()
    for i in range(len(old) // 3):
        new[3 * i], new[3 * i + 1], new[3 * i + 2] = old[3 * i + 2], old[3 * i + 1], old[3 * i]


def unnormalize(stored: Tensor, mean: Three, std: Three) -> Tensor | None:
    """Planar float32 times ``std``, plus ``mean``."""
    if not _are_planar(stored):
        return None
    result = np.empty(stored.shape, f32)
    _unnormalize(_planes(stored), np.array([mean, std], f32), result.reshape(_planes(stored).shape))
    return torch.from_numpy(result)


def normalize(
    changed: Tensor, picture: Tensor, stored: Tensor, mean: Three, std: Three
) -> Tensor | None:
    """The inverse, with ``stored`` itself where ``changed`` is still ``picture``."""
    if not _are_planar(changed, picture, stored):
        return None
    result, images = np.empty(stored.shape, f32), [*map(_planes, (changed, picture, stored))]
    _normalize(*images, np.array([mean, std], f32), result.reshape(images[0].shape))
    return torch.from_numpy(result)


def _are_planar(*images: Tensor) -> bool:
    wanted = (*images[0].shape[:-3], 3, *images[0].shape[-2:]), torch.float32, True
    return all((x.shape, x.dtype, x.is_contiguous()) == wanted and x.numel() for x in images)


def _planes(image: Tensor) -> np.ndarray:
    return blocks.as_array(image).reshape(-1, 3, image.shape[-2] * image.shape[-1])


@kernel
def _unnormalize(stored: np.ndarray, scales: np.ndarray, result: np.ndarray) -> None:
    use_wide_registers()
    for b in range(len(stored)):
        for c in range(3):
            old, new, mean, std = stored[b, c], result[b, c], scales[0, c], scales[1, c]
            for i in range(len(old)):
                new[i] = old[i] * std + mean


@kernel
def _normalize(
    changed: np.ndarray,
    picture: np.ndarray,
    stored: np.ndarray,
    scales: np.ndarray,
    result: np.ndarray,
) -> None:
    use_wide_registers()
    same = np.empty(blocks.BLOCK, np.bool_)
    for b in range(len(stored)):
        for start in range(0, stored.shape[2], blocks.BLOCK):
            count = min(blocks.BLOCK, stored.shape[2] - start)
            for c in range(3):
                now, before = changed[b, c, start:], picture[b, c, start:]
                for i in range(count):
                    same[i] = (now[i] == before[i]) & (same[i] | (c == 0))
            for c in range(3):
                now, old, new = changed[b, c, start:], stored[b, c, start:], result[b, c, start:]
                mean, std = scales[0, c], scales[1, c]
                for i in range(count):
                    kept, value = old[i], (now[i] - mean) / std
                    new[i] = kept if same[i] else value


def demosaic(mosaic: Tensor, filters: Tensor, black: float, white: float) -> Tensor | None:
    """Each filter is symmetric, so six sums of neighbours serve them all."""
    if not blocks.is_supported(mosaic) or filters.dtype != torch.float32:
        return None
    (*batch, _, height, width), weights = mosaic.shape, filters.numpy().ravel()[_TAPS]
    source = blocks.as_array(mosaic.contiguous()).reshape(-1, height, width)
    target = np.empty((len(source), 3, height, width), f32)
    arguments = source, target, weights, f32(black), f32(white - black)
    threads.run(_demosaic, len(source), 1, *arguments)
    return torch.from_numpy(target.reshape(*batch, 3, height, width))


@kernel
def _demosaic(
    first: int,
    stop: int,
    source: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    black: f32,
    span: f32,
) -> None:
    """``ring`` holds the last five rows with two mirrored pixels at each end."""
    use_wide_registers()
    height, width = source.shape[1:]
    ring = np.empty((5, width + 4), f32)
    for b in range(first, stop):
        for y in range(-4, height):
            newest = abs(y + 2)
            old, new = source[b, min(newest, 2 * height - 2 - newest)], ring[(y + 4) % 5]
            for x in range(width):
                new[x + 2] = (f32(old[x]) - black) / span
            new[0], new[1], new[-2], new[-1] = new[4], new[3], new[-4], new[-5]
            if y < 0:
                continue
            u2, u1, own = ring[y % 5], ring[(y + 1) % 5], ring[(y + 2) % 5]
            d1, d2 = ring[(y + 3) % 5], new
            for c in range(3):
                row, e, o = target[b, c, y], weights[y % 2, 0, c], weights[y % 2, 1, c]
                even, odd = (
                    (e[0], e[1], e[2], e[3], e[4], e[5]),
                    (o[0], o[1], o[2], o[3], o[4], o[5]),
                )
                for x in range(width):
                    sums = (
                        own[x + 2],
                        own[x + 1] + own[x + 3],
                        u1[x + 2] + d1[x + 2],
                        own[x] + own[x + 4],
                        u2[x + 2] + d2[x + 2],
                        u1[x + 1] + u1[x + 3] + d1[x + 1] + d1[x + 3],
                    )
                    at_even, at_odd = _dot(even, sums), _dot(odd, sums)
                    row[x] = clamp(at_odd if np.int32(x) & np.int32(1) else at_even, ZERO, ONE)


@formula
def _dot(a: tuple[f32, ...], b: tuple[f32, ...]) -> f32:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4] + a[5] * b[5]
