"""Learning a site's lights from its pictures: how each differs from the training pictures.

Any one picture mixes its light with its scene. Two things tell them apart. A light tints the bright
things and the edges too, while a large coloured surface moves only the usual colour. And the
training pictures show how far scenes differ under one light, so only what goes beyond that counts.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torchcc.augment import measures
from torchcc.core.encoding import decode, encode, to_float
from torchcc.core.sampling.borders import content_box
from torchcc.core.sampling.grid import FLAT
from torchcc.estimators.statistical.means import gray_edge, shades_of_gray
from torchcc.io.sources import Source, open_sample, shrink
from torchcc.kernels.dispatch import using_kernels

SAMPLE = 100  # pictures of each set

_SCENES = 1.5  # deviations of the training pictures, within which a difference is the scene's
_ERRORS = 2.5  # standard errors, within which the two sets' centers are the same
_WITNESS = 2.5  # a cast counts in full if the bright things and edges show one part in this many
_DIM = 1.0  # stops. Darker pictures need no such sign, as a few white lamps may light those things
_TOP, _CODE = 0.97, 1 / 255
_GRAY = 1.0 / 255  # the most that a gray picture's channels differ, on average
_MOST_MIDTONES, _MOST_CAST, _MOST_BLUR, _MOST_NOISE = 0.9, 8.0, 2.0, 0.1


class SiteLights(NamedTuple):
    """What takes a training picture to each of a site's. A layer stores them side by side.

    Colours, levels and unevenness are in stops. ``exposure`` and ``midtones`` together change the
    mean by ``level``, and ``stretch`` a cast. The second colour is that of the brightest parts.
    """

    warmth: Tensor
    tint: Tensor
    second_warmth: Tensor
    second_tint: Tensor
    level: Tensor
    exposure: Tensor
    midtones: Tensor
    stretch: Tensor
    unevenness: Tensor
    noise: Tensor
    blur: Tensor
    gray: Tensor


class _Seen(NamedTuple):
    """Of one picture, or stacked for a set. ``tones`` are quantiles of the brightest channel."""

    usual_cast: Tensor
    bright_cast: Tensor
    edge_cast: Tensor
    tones: Tensor
    top: Tensor
    depth: Tensor
    unevenness: Tensor
    noise: Tensor
    softness: Tensor
    gray: Tensor


def learn(images: Any, reference: Any, size: int) -> Tensor:
    """The :class:`SiteLights` of a sample of ``images``, as a row for each."""
    # Compiling kernels would take longer than measuring a few hundred pictures without.
    with torch.no_grad(), using_kernels(False):
        site = _look("pictures of the site", images, size)
        home = _look("training pictures", reference, size)

    def change(name: str) -> Tensor:
        return _beyond_scenes(getattr(site, name), getattr(home, name))

    usual_top = _center(home.top).exp2()
    usual_mean, tones = usual_top * _center(home.depth).exp2(), _center(home.tones)
    top = (usual_top * change("top").exp2()).clamp(max=1.0)
    mean = top * (_center(home.depth) + change("depth")).exp2().clamp(max=1.0)
    level = (decode(mean) / decode(usual_mean)).log2()
    exposure, midtones = _tone(tones, usual_top, top, mean * tones.mean() / usual_mean)
    # The curve of the midtones stretches a cast, as it does a small change of level.
    stretch = (1 + midtones * (1 - 2 * mean)) / (1 + midtones * (1 - mean))

    first, second = _casts(site, home, level)
    own_noise = _center(home.noise) * mean / usual_mean  # which is dimmed with the picture
    noise = (_center(home.noise) + change("noise")).square() - own_noise.square()
    lights = SiteLights(
        warmth=first[:, 0],
        tint=first[:, 1],
        second_warmth=second[:, 0],
        second_tint=second[:, 1],
        level=level,
        exposure=exposure,
        midtones=midtones,
        stretch=stretch.clamp(0.5, 2.0),
        unevenness=change("unevenness"),
        noise=noise.clamp(0.0, _MOST_NOISE**2).sqrt(),
        blur=change("softness").clamp(0.0, _MOST_BLUR**2).sqrt(),
        gray=site.gray,
    )
    return torch.stack(lights, 1)


def describe(table: Tensor) -> str:
    """The result of :func:`learn` in words."""
    ways = sorted(_ways(SiteLights(*table.cpu().unbind(1))), key=lambda way: -way[0])
    told = "; ".join(f"{share:.0%} are {way}" for share, way in ways if share >= 0.1)
    told = told or "their light is like that of the training pictures"
    return f"Learned from {len(table)} picture{'s' * (len(table) > 1)} of the site: {told}."


def _ways(lights: SiteLights) -> Iterator[tuple[float, str]]:
    def share(chosen: Tensor) -> float:
        return float(chosen.float().mean())

    for name in ("level", "warmth", "tint", "unevenness"):
        stops = getattr(lights, name)
        for way, word in zip((-stops, stops), measures.MEASURES[name], strict=True):
            yield share(way > 0.3), f"{word}, by {way[way > 0.3].median():.1f} stops"
    for way, word in zip((1, -1), measures.MEASURES["contrast"], strict=True):
        yield share(way * lights.midtones > 0.3), word
    codes, blur = 255 * lights.noise, lights.blur
    yield share(codes > 1), f"noisier, by {codes[codes > 1].median():.1f} codes"
    yield share(blur > 0.5), f"softer, by a blur of {blur[blur > 0.5].median():.1f} pixels"
    yield share(lights.gray > 0.5), "gray"


def _casts(site: _Seen, home: _Seen, level: Tensor) -> tuple[Tensor, Tensor]:
    """The warmth and tint ``(N, 2)`` of most of each picture's light, and of its brightest."""
    usual = _beyond_scenes(site.usual_cast, home.usual_cast)
    witnesses = (site.bright_cast, home.bright_cast), (site.edge_cast, home.edge_cast)
    bright, edges = (there - _center(here) for there, here in witnesses)

    def shown(cast: Tensor, gap: Tensor) -> Tensor:
        return (gap * cast).sum(1, keepdim=True) / cast.square().sum(1, keepdim=True).clamp(1e-6)

    belief = _WITNESS * (shown(usual, bright) + shown(usual, edges)) / 2
    usual = usual * torch.maximum(belief, -level[:, None] - _DIM).clamp(0.0, 1.0)
    # A surface of the opposite colour can hide a cast on which the other two agree.
    clear = [_beyond_scenes(there, here) for there, here in witnesses]
    agreed = torch.stack([*clear, torch.zeros_like(usual)]).median(0).values
    is_hidden = agreed.norm(dim=1, keepdim=True) > usual.norm(dim=1, keepdim=True)
    first = torch.where(is_hidden, agreed, usual).clamp(-_MOST_CAST, _MOST_CAST)
    first = first * (1 - site.gray[:, None])
    return first, first * shown(first, bright).clamp(0.0, 1.0)


def _look(role: str, images: Any, size: int) -> _Seen:
    source = images if isinstance(images, Source) else open_sample(role, images, SAMPLE)
    seen = [_see(_inside_bars(shrink(image, size))) for _, image, _ in source.read()]
    return _Seen(*(torch.stack(column).float() for column in zip(*seen, strict=True)))


def _inside_bars(image: Tensor) -> Tensor:
    """As floats, without the bars of a letterbox."""
    image = to_float(image).nan_to_num(0.0).clamp(0.0, 1.0)
    spans = content_box(image, None, FLAT[True])[0]
    rows, columns = (slice(int(span.first), int(span.last) + 1) for span in spans)
    inside = image[:, rows, columns]
    is_boxed = any(new == old for new, old in zip(inside.shape[1:], image.shape[1:], strict=True))
    return inside if is_boxed and 3 * inside.numel() > image.numel() else image


def _see(image: Tensor) -> _Seen:
    sample = measures.few_pixels(image)
    found = dict(zip(measures.MEASURES, measures.measure(sample[None])[0], strict=True))
    values = sample.amax(0).flatten() + _CODE
    top = values.quantile(_TOP).clamp(max=1.0).log2()
    return _Seen(
        usual_cast=_center(measures.warmth_and_tint(decode(avg_pool2d(sample, 4).flatten(1).T))),
        bright_cast=measures.warmth_and_tint(shades_of_gray(image)),
        edge_cast=measures.warmth_and_tint(gray_edge(image)),
        tones=values.sort().values[measures.SIDE // 2 :: measures.SIDE].clamp(max=1.0),
        top=top,
        depth=values.mean().log2() - top,
        unevenness=found["unevenness"],
        noise=torch.tensor(measures.noise(image)),
        softness=torch.tensor(measures.softness(image)),
        gray=(sample.amax(0) - sample.amin(0)).mean() < _GRAY * sample.mean().mul(4).clamp(max=1.0),
    )


def _center(values: Tensor) -> Tensor:
    return values.quantile(0.5, 0)


def _beyond_scenes(site: Tensor, home: Tensor) -> Tensor:
    """How far each of the site's values ``(N,)`` or ``(N, 2)`` lies from home for its light."""

    def beyond(gap: Tensor, variance: Tensor) -> Tensor:
        """Nothing of a gap within the deviation, and nearly all of one of twice that."""
        squares = gap.square() / variance.clamp(min=1e-12)
        squares = squares.sum(-1, keepdim=True) if site.ndim > 1 else squares
        return gap * (1 - squares.clamp(min=1.0) ** -2)

    there, here = ((x - _center(x)).square().mean(0) for x in (site, home))
    error = there / len(site) + here / len(home)
    shared = beyond(_center(site) - _center(home), _ERRORS**2 * error)
    return shared + beyond(site - _center(home) - shared, _SCENES**2 * here)


def _tone(tones: Tensor, own_top: Tensor, top: Tensor, mean: Tensor) -> tuple[Tensor, Tensor]:
    """The exposure and the midtones that give ``tones`` each ``top`` and, nearly, each ``mean``."""
    midtones = torch.linspace(-_MOST_MIDTONES, _MOST_MIDTONES, 37)[:, None]
    before = 2 * top / (1 + midtones + ((1 + midtones) ** 2 - 4 * midtones * top).sqrt())
    gains = decode(before) / decode(own_top)
    lit = encode((gains[..., None] * decode(tones)).clamp(max=1.0))
    means = (lit + midtones[..., None] * lit * (1 - lit)).mean(-1)
    # In a flat picture all fit alike, and the least change is taken.
    best = ((means / mean).log().square() + 1e-3 * midtones.square()).argmin(0, keepdim=True)
    return gains.gather(0, best)[0].log2(), midtones[best[0], 0]
