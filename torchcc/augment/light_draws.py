"""From ``RandomLight``'s random numbers to its draw, and from a draw to the arguments of its pass.

``kernels.light_draws`` repeats this for speed, and knows every value by its place: change both.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchcc.augment.base import Params
from torchcc.augment.camera_pass import CAMERA
from torchcc.augment.illuminant import TABLE_LIMITS, Lights
from torchcc.augment.waves import WAVE_STRENGTHS, cosines, wave_weights
from torchcc.augment.white_balance import LAMP_MODEL, lamp_matrix
from torchcc.colorimetry.temperature import D65_TEMPERATURE
from torchcc.core.algebra import matmul
from torchcc.core.spaces import SPACES, ColorSpace
from torchcc.core.tensors import as_float, beside, constant, no_autocast
from torchcc.kernels.dispatch import with_kernel

# The random numbers are those of a lamp, its phosphors, the map's waves, two lights' hues and their
# chromas, and then these.
SINGLES = (
    *("colored", "both colored", "narrowness", "exposure", "dim", "depth", "uneven"),
    *("second_exposure", "sharpness", "sensor", "lamp", "shoulder", "flare root", "log saturation"),
    *("midtones", "black", "black share", "noise root", "seed", "cast", "site", "picture", "way"),
    *("blur", "noise", "compression"),
)
GROUPS = (3, 2, 9, 2, 2, len(SINGLES))

# A draw is these, and then the phosphors, the two lights' colours and the map.
_SCALARS = (
    *("temperature", "tint", "exposure", "sensor", "lamp", "second_exposure", "second_share"),
    *("narrowness", *CAMERA),
)
_SIZES = (len(_SCALARS), 2, 6, 9)

Light = tuple[Tensor, Tensor, Tensor]

_CELLS = 32  # along each side of the map, which is what a shadow's edge can be as sharp as
_NO_LAMP = (1 / D65_TEMPERATURE, 0.0, 0.0)
_TURNS = tuple(2 * math.pi * channel / 3 for channel in range(3))


def draw_from(numbers: Tensor, recipe: tuple[float, ...]) -> Params:
    """The named values of a draw."""
    return _named(_draw(numbers, recipe))


def light_of(params: Params, lights: Lights, space: ColorSpace, like: Tensor) -> Light:
    """The matrix, the grid of gains and the camera."""
    none = constant(0.0, like).expand_as(params["tint"])  # for what an earlier release's draw lacks
    packed = as_float(_packed({"blur": none, "compression": none, **params}), like)
    return _light(packed, beside(lights.table, like), lights, space)


def _named(packed: Tensor) -> Params:
    scalars, phosphors, colors, waves = packed.split(_SIZES, -1)
    return {
        **dict(zip(_SCALARS, scalars.unbind(-1), strict=True)),
        "phosphors": phosphors,
        "colors": colors.unflatten(-1, (2, 3)),
        "map": waves.unflatten(-1, (3, 3)),
    }


def _packed(params: Params) -> Tensor:
    scalars = torch.stack(torch.broadcast_tensors(*[params[name] for name in _SCALARS]), -1)
    parts = scalars, params["phosphors"], params["colors"].flatten(-2), params["map"].flatten(-2)
    if any(part.shape[:-1] != scalars.shape[:-1] for part in parts):  # an edited draw
        batch = torch.broadcast_shapes(*[part.shape[:-1] for part in parts])
        return torch.cat([part.expand(*batch, -1) for part in parts], -1)
    return torch.cat(parts, -1)


@with_kernel(
    "light_draws.draw", constants=(_NO_LAMP[0], *sum(WAVE_STRENGTHS, ())), count=sum(_SIZES)
)
def _draw(numbers: Tensor, recipe: tuple[float, ...]) -> Tensor:
    lamps, colored_share, both, mild, wild, narrow_chroma, dim, colored_dim, uneven, second = recipe
    lamp, phosphors, waves, hues, chromas, singles = numbers.split(GROUPS, -1)
    drawn = dict(zip(SINGLES, singles.unbind(-1), strict=True))
    colored = drawn["colored"] < colored_share
    are_wild = torch.stack([colored, colored & (drawn["both colored"] < both)], -1)
    chromas = chromas * torch.where(are_wild, wild, mild)
    colors = (chromas.unsqueeze(-1) * (hues.unsqueeze(-1) - constant(_TURNS, hues)).cos()).exp()
    narrow = (1.5 * chromas[..., 0] / narrow_chroma).clamp(max=1.0) * colored
    blur, noise, compression = singles[..., -3:].clamp(min=0.0).unbind(-1)  # in one launch
    stops = drawn["depth"] * torch.where(colored, colored_dim, dim * drawn["dim"].clamp(min=0.0))
    grain = 1 + stops / 1.5
    lamp = torch.where((drawn["cast"] < lamps).unsqueeze(-1), lamp, constant(_NO_LAMP, lamp))
    return _packed(
        {
            **drawn,
            "temperature": lamp[..., 0].reciprocal(),
            "tint": lamp[..., 1],
            "blur": blur,
            "compression": compression,
            "phosphors": phosphors,
            "exposure": drawn["exposure"] - stops,
            "colors": colors / colors.amax(-1, keepdim=True),
            "narrowness": drawn["narrowness"] * narrow,
            "second_share": (drawn["uneven"] < uneven) * second,
            "map": wave_weights(waves) * drawn["sharpness"][..., None, None],
            "flare": drawn["flare root"] ** 3,
            "saturation": drawn["log saturation"].exp(),
            "black": drawn["black"] * drawn["black share"] * grain,
            "noise": noise.addcmul(drawn["noise root"].square(), grain),
        }
    )


@with_kernel(
    "light_draws.light",
    constants=(*TABLE_LIMITS, *LAMP_MODEL),
    waves=tuple(
        tuple(math.cos(math.pi * wave * (cell + 0.5) / _CELLS) for wave in range(3))
        for cell in range(_CELLS)
    ),
    srgb=SPACES["linear"].to_xyz,
)
def _light(packed: Tensor, _: Tensor, lights: Lights, space: ColorSpace) -> Light:
    """Kernels read the second argument, which is the table of ``lights``."""
    params = _named(packed)
    # The exposure is in the gains, so that it dims the flare too.
    lamp = {**params, "exposure": constant(0.0, packed).expand_as(params["tint"])}
    matrix = lamp_matrix(lights, lamp, space, packed)
    # Under a narrow spectrum every channel partly shows what the first light's own colour sees.
    color = params["colors"][..., :1, :]
    seen = matmul(color / color.sum(-1, keepdim=True), matrix)
    matrix = torch.lerp(matrix, seen, params["narrowness"][..., None, None])
    return matrix, _gains(params), packed[..., len(_SCALARS) - len(CAMERA) : len(_SCALARS)]


def _gains(params: Params) -> Tensor:
    """The drawn light over the picture, ``(..., 3, G, G)``: the first, giving way to the second."""
    waves = cosines(_CELLS, params["map"])
    with no_autocast(waves):
        share = (waves @ params["map"] @ waves.t() - 0.5).sigmoid()
    share = (share * params["second_share"][..., None, None]).unsqueeze(-3)
    first, second = (params["colors"] * params["exposure"].exp2()[..., None, None]).unbind(-2)
    second = second * params["second_exposure"].exp2().unsqueeze(-1)
    return torch.lerp(first[..., None, None], second[..., None, None], share)
