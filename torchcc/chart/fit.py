"""Fitting a correction to a photographed chart, and measuring how well it does."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchcc.balance.color_fit import multi_color_fit
from torchcc.balance.white_balance import WhiteBalance
from torchcc.chart.colors import chart_colors
from torchcc.chart.correction import ColorCorrection
from torchcc.chart.lighting import Lighting, measure_lighting
from torchcc.chart.root_polynomial import TERMS, root_polynomial_matrix, root_terms
from torchcc.chart.sampling import COLORCHECKER, ChartSample, Shape, shape_of
from torchcc.colorimetry.gray_row import CLEARLY_BETTER, fit_gamma, with_gamma
from torchcc.colorimetry.lab import to_lab
from torchcc.core.algebra import matvec
from torchcc.core.checks import warn
from torchcc.core.encoding import stored_colors, to_linear
from torchcc.core.spaces import SPACES, ColorSpace, Space, conversion, get_space
from torchcc.core.tensors import Values, as_float
from torchcc.metrics import ciede2000

_SPARE_PATCHES = 3  # beyond the number of terms, so that one can be held out
_DARKEST = 0.02
_LEAST_FOR_CURVE = 2.0  # the held-out error above which the gray row's curve is tried

IRREGULAR_LIGHT = (
    "the patches are not as bright as they should be, in a pattern that cannot be divided out; "
    "photograph the chart again in even light, and check that the target is this chart's"
)


class ChartFit(NamedTuple):
    """A correction, and each patch's CIEDE2000 ``(N,)`` from its target.

    Attributes:
        correction: The layer.
        used: True for the patches that were fitted. Average the errors over these.
        before: The error of the picture as it is; RAW is taken as the camera would develop it.
        exposed: The same after a change of exposure alone, which is the fairer baseline.
        after: The error after the correction.
        held_out: The error of each patch under a correction fitted to the others alone.
    """

    correction: ColorCorrection
    used: Tensor
    before: Tensor
    exposed: Tensor
    after: Tensor
    held_out: Tensor


class _Solution(NamedTuple):
    matrix: Tensor
    lighting: Lighting
    after: Tensor
    held_out: Tensor
    linear: Tensor


def fit_chart(
    chart: ChartSample,
    target: Values | None = None,
    *,
    space: Space = "srgb",
    output_space: Space | None = None,
    degree: int = 1,
    use: Tensor | None = None,
    as_shot: Values | None = None,
    keep_exposure: bool = False,
) -> ChartFit:
    """Fit multi-color balance, or a root polynomial, to one chart's usable patches.

    Each patch's squared error is divided by its target's luminance, so that dark ones count. A
    shadow or a gradient of light on the chart is divided out first, and only ``before`` shows it.
    Uneven light that cannot be divided out gives a warning. Where the gray patches show another
    tone curve than sRGB's, and it clearly fits better, the correction has it as its ``gamma``.

    Args:
        chart: From :func:`sample_chart`.
        target: In ``output_space``: ``(24, 3)``, by default :func:`chart_colors`; or for another
            chart ``(rows, columns, 3)``, from :func:`chart_grid`.
        space: The space of the photograph.
        output_space: That of the result: by default ``space``, or sRGB for a camera's values.
        degree: 1 for a matrix; 2 or 3 for a root polynomial.
        use: ``(N,)``, True for the patches to fit, in place of ``chart.usable``.
        as_shot: For RAW, the camera's own estimate of the light. It affects only the baselines.
        keep_exposure: Leave the chart as bright as it was. Errors are measured as without it.

    Example:
        >>> from torchcc.functional import apply_matrix, sample_chart
        >>> image = chart_colors().T.view(3, 4, 6).repeat_interleave(9, 1).repeat_interleave(9, 2)
        >>> warm = apply_matrix(image, torch.diag(torch.tensor([0.9, 0.7, 0.4])), clip=False)
        >>> chart = sample_chart(warm, [[0, 0], [54, 0], [54, 36], [0, 36]])
        >>> fit = fit_chart(chart, use=torch.arange(24) < 12)
        >>> bool(fit.before.mean() > 5), bool(fit.held_out[:12].mean() < 0.01)
        (True, True)
    """
    space = get_space(space)
    output = developed_space(space) if output_space is None else get_space(output_space)
    wanted = chart_colors(space=output) if target is None else stored_colors(target)
    used = chart.usable if use is None else torch.as_tensor(use)
    fit, lighting, _ = fit_evenly_lit(
        chart.colors, wanted, used, space, output, degree, as_shot, keep_exposure
    )
    if lighting.irregular:
        warn(IRREGULAR_LIGHT)
    return fit


def fit_evenly_lit(
    colors: Tensor,
    wanted: Tensor,
    used: Tensor,
    space: ColorSpace,
    output: ColorSpace,
    degree: int,
    as_shot: Values | None,
    keep_exposure: bool,
    trust_space: bool = False,
) -> tuple[ChartFit, Lighting, Tensor]:
    """:func:`fit_chart`, and the light that was divided out. ``trust_space`` seeks no curve.

    With them come the linear colours ``(N + 1, N, 3)`` in even light: by the tone curve that is
    found without each patch, and last by that of them all.
    """
    shape: Shape | None = COLORCHECKER if wanted.shape == (24, 3) else None
    if wanted.ndim == 3:
        shape, wanted = shape_of(wanted), wanted.flatten(0, 1)
    used, count = used.cpu().bool(), used.numel()
    if not (colors.shape == wanted.shape == (count, 3) and used.ndim == 1):
        raise ValueError(
            "expected one chart (N, 3), a target of as many patches and a choice of patches (N,); "
            f"got colours {tuple(colors.shape)}, {tuple(wanted.shape)} and {tuple(used.shape)}"
        )
    stored = colors.detach().cpu().double()
    seen, goal = to_linear(stored, space), to_linear(wanted.detach().cpu().double(), output)
    luminance = goal.new_tensor(output.luminance)
    weights = used / (goal @ luminance).clamp(min=_DARKEST)
    linear_output = ColorSpace(output.name, output.to_xyz)
    truth = to_lab(goal, space=linear_output)

    def error(linear: Tensor) -> Tensor:
        shown = linear.clamp(0.0, 1.0) if output.encoded else linear
        return ciede2000(to_lab(shown, space=linear_output), truth).float()

    def solve(linear: Tensor) -> _Solution:
        lighting = measure_lighting(linear[-1], goal, used, shape)
        linear = linear / lighting.shading
        source, sources = linear[-1], linear[:-1]
        matrix = root_polynomial_matrix(source, goal, degree=degree, weights=weights)
        _check_enough(source, used, degree)
        others = root_polynomial_matrix(
            sources, goal, degree=degree, weights=weights * (1 - torch.eye(count))
        )
        after = error(matvec(matrix, root_terms(source, degree)))
        held_out = error(matvec(others, root_terms(sources.diagonal().T, degree)))
        return _Solution(matrix, lighting, after, held_out, linear)

    best, gamma = solve(seen.expand(count + 1, -1, -1)), None
    usual = best.held_out[used].mean()
    gammas, is_found = fit_gamma(stored, goal, used & (torch.eye(count + 1, count) == 0))
    if space.encoded and not trust_space and usual > _LEAST_FOR_CURVE and is_found[-1]:
        curved = solve(with_gamma(stored, gammas[:, None, None]))
        if curved.held_out[used].mean() < CLEARLY_BETTER * usual:
            best, gamma = curved, float(gammas[-1])

    develop = development(space, output, as_shot).double()
    plain = matvec(develop, seen / best.lighting.shading)
    gain = (goal[used] @ luminance).sum() / (plain[used] @ luminance).sum()
    final = best.matrix / gain if keep_exposure else best.matrix
    correction = ColorCorrection(final.float(), space=space, output_space=output, gamma=gamma)
    before, exposed = error(matvec(develop, seen)), error(plain * gain)
    fit = ChartFit(correction, used, before, exposed, best.after, best.held_out)
    return fit, best.lighting, best.linear


def developed_space(space: ColorSpace) -> ColorSpace:
    """The space in which a picture is looked at: its own, or sRGB for a camera's values."""
    return SPACES["srgb"] if space.is_camera else space


def development(space: ColorSpace, output: ColorSpace, as_shot: Values | None) -> Tensor:
    """The matrix that shows a picture with no help from a chart.

    A sensor with unknown primaries is taken to have those of ``output``.
    """
    if as_shot is not None:
        known = output if space.to_xyz is not None else None
        return WhiteBalance(space=space, illuminant=as_shot, output_space=known).matrix()
    if space.to_xyz is None:
        return torch.eye(3)
    return as_float(conversion(space, output))


def _check_enough(source: Tensor, used: Tensor, degree: int) -> None:
    count, least = int(used.sum()), TERMS[degree] + _SPARE_PATCHES
    if count < least:
        raise ValueError(
            f"a fit of degree {degree} needs {least} usable patches, but there are {count}; "
            "photograph the chart whole, with less exposure and no glare"
            + (", or lower the degree" if degree > 1 else "")
        )
    if multi_color_fit(source, source, weights=used).fallback:
        raise ValueError(
            "the usable patches are too alike in colour to fit a matrix; is the picture monochrome?"
        )
