"""What is said and stored about a fit."""

from pathlib import Path
from typing import Any

from torch import Tensor

from torchcc.chart.fit import IRREGULAR_LIGHT, ChartFit
from torchcc.chart.lighting import Lighting
from torchcc.chart.photographed import POOR_FIT, Fitted, FoundChart
from torchcc.chart.sampling import ChartSample
from torchcc.io.chart_table import NAMES

_ERRORS = {
    "before": "before",
    "exposed": "before, at the target's exposure",
    "after": "after",
    "held_out": "after, each patch held out",
}
_LINEAR = (0.85, 1.2)  # the gammas of a camera that is called linear


def describe(found: FoundChart, fitted: Fitted, names: list[str]) -> list[str]:
    """Each patch's errors, their means, and what was done about the light and the tone curve."""
    names = list(NAMES) if found.is_colorchecker else names or [""] * len(fitted.fit.used)
    lines = _report(fitted.fit, names, fitted.faults)
    if not found.is_colorchecker:
        lines.append("The chart has {} by {} patches.".format(*sorted(found.shape)))
    return lines + reading_notes(fitted)


def reading_notes(fitted: Fitted) -> list[str]:
    """What was done about the tone curve and uneven light, if anything."""
    lines, gamma = [], fitted.fit.correction.gamma
    if gamma is not None:
        kind = "about linear" if _LINEAR[0] < gamma < _LINEAR[1] else "not sRGB's"
        lines.append(
            f"The gray patches show that this camera's tone curve is {kind} (gamma {gamma:.2f}). "
            "That fits clearly better, so the correction undoes it first."
        )
    if fitted.lighting.ratio != 1:
        lines.append(
            f"The light on the chart is uneven, by {fitted.lighting.ratio:.1f} to 1. That was "
            "divided out, so the result holds for the light on its brightest part."
        )
    return lines


def left_out(fitted: Fitted) -> list[str]:
    """The numbers of the patches with each fault."""
    return [
        f"Left out, {fault}: {', '.join(map(str, (patches.nonzero()[:, 0] + 1).tolist()))}."
        for fault, patches in fitted.faults.items()
        if patches.any()
    ]


def doubt(fitted: Fitted) -> str:
    """Why the fit should not be trusted, if there is a reason."""
    if fitted.lighting.irregular:
        return IRREGULAR_LIGHT
    if fitted.error > POOR_FIT:
        return (
            f"a held-out error of {fitted.error:.1f} is too large to trust; look at the overlay "
            "for uneven light or glare, and check that the target is this chart's"
        )
    return ""


def stored_notes(
    source: Path, target: str, found: ChartSample, fit: ChartFit, lighting: Lighting
) -> dict[str, Any]:
    """The notes in a correction's file."""
    return {
        "image": source.name,
        "target": Path(target).name,
        "corners": found.corners.double().round(decimals=1).tolist(),
        "left_out": [i + 1 for i, used in enumerate(fit.used) if not used],
        "light_ratio": round(lighting.ratio, 2),
        "mean_ciede2000": {
            name: round(float(getattr(fit, name)[fit.used].mean()), 3) for name in _ERRORS
        },
    }


def _report(fit: ChartFit, names: list[str], faults: dict[str, Tensor]) -> list[str]:
    lines = [f"{'CIEDE2000':<17}{'before':>8}{'after':>8}{'held out':>10}"]
    for i, name in enumerate(names):
        why = ", ".join(fault for fault, patches in faults.items() if patches[i])
        lines.append(
            f"{f'{i + 1:>2} {name}':<17.17}{fit.before[i]:>8.2f}{fit.after[i]:>8.2f}"
            f"{fit.held_out[i]:>10.2f}" + (f"  left out: {why}" if why else "")
        )
    lines.append(f"\n{f'over {int(fit.used.sum())} patches':<33}{'mean':>7}{'worst':>7}")
    for name, label in _ERRORS.items():
        errors = getattr(fit, name)[fit.used]
        lines.append(f"{label:<33}{errors.mean():>7.2f}{errors.max():>7.2f}")
    if fit.held_out[fit.used].mean() > fit.exposed[fit.used].mean() + 0.01:
        lines.append(
            "On held-out patches this correction is worse than a change of exposure alone."
        )
    return lines
