"""Where the modules and classes that old pickles name are now.

A pickle stores each class and function as its module and name. When one that was released moves,
add a row to ``MODULES`` or ``NAMES``; when it moves again, change that row. Paths start below
``torchcc``.
"""

from __future__ import annotations

import functools
import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A released module, and the one that holds its contents now.
MODULES = {
    "augment.light": "augment.random_light",
    "augment.lights": "augment.illuminant",
    "augment.relight": "augment.camera_pass",
    "balance.adaptation": "colorimetry.adaptation",
    "balance.chart_colors": "chart.colors",
    "balance.chart_finding": "chart.finding",
    "balance.chart_fit": "chart.fit",
    "balance.chart_overlay": "chart.overlay",
    "balance.chart_sampling": "chart.sampling",
    "balance.correction": "chart.correction",
    "balance.frozen": "balance.white_balance",
    "balance.root_polynomial": "chart.root_polynomial",
    "balance.spectral_adaptation": "balance.adaptations",
    "estimators.auto": "estimators.registry",
    "estimators.color_by_correlation": "estimators.correlation.color_by_correlation",
    "estimators.correlation.gamut_counts": "estimators.correlation.color_by_correlation",
    "estimators.dichromatic": "estimators.dichromatic.highlights",
    "estimators.dichromatic.cells": "estimators.dichromatic.highlights",
    "estimators.dichromatic.meeting": "estimators.dichromatic.intersection",
    "estimators.examples": "estimators.learned.examples",
    "estimators.fitting": "estimators.learned.fitting",
    "estimators.gamut": "estimators.gamut.two_gamuts",
    "estimators.gamut.paper_picks": "estimators.gamut.opponent_picks",
    "estimators.gamut_tables": "estimators.gamut.gamut_tables",
    "estimators.gray_edge": "estimators.statistical.means",
    "estimators.gray_surface": "estimators.statistical.gray_pixels",
    "estimators.gray_world": "estimators.statistical.means",
    "estimators.grayness": "estimators.statistical.gray_pixels",
    "estimators.histogram": "estimators.learned.histogram",
    "estimators.histogram_training": "estimators.learned.histogram_training",
    "estimators.learned": "estimators.learned.estimator",
    "estimators.learned.attention": "estimators.learned.network",
    "estimators.network": "estimators.learned.network",
    "estimators.network_training": "estimators.learned.network_training",
    "estimators.opponent": "estimators.gamut.opponent",
    "estimators.opponent_picks": "estimators.gamut.opponent_picks",
    "estimators.sensor_correlation": "estimators.correlation.sensor_correlation",
    "estimators.shades_of_gray": "estimators.statistical.means",
    "estimators.statistical.gray_edge": "estimators.statistical.means",
    "estimators.statistical.gray_surface": "estimators.statistical.gray_pixels",
    "estimators.statistical.gray_world": "estimators.statistical.means",
    "estimators.statistical.grayness": "estimators.statistical.gray_pixels",
    "estimators.statistical.samples": "estimators.statistical.means",
    "estimators.statistical.shades_of_gray": "estimators.statistical.means",
    "estimators.statistical.white_patch": "estimators.statistical.means",
    "estimators.surface_lines": "estimators.dichromatic.surface_lines",
    "estimators.trained": "estimators.learned.trained",
    "estimators.weight_files": "estimators.learned.weight_files",
    "estimators.white_patch": "estimators.statistical.means",
}

# A released class or function that was renamed or left its module: "module.Name" for both.
NAMES: dict[str, str] = {
    "estimators.surface_lines.Fit": "estimators.dichromatic.surface_lines.LineFit",
    "io.develop.read_rgb": "io.rgb.read_rgb",
    "core.attachment._Holder": "core.attachment.Holder",
    "estimators.auto.Auto": "estimators.learned.estimator.Learned",
    "estimators.dichromatic.Options": "released.layers.LineOptions",
    "estimators.grayness.Options": "released.layers.GraynessOptions",
    "estimators.opponent_picks.Options": "released.layers.PickOptions",
}


def install() -> None:
    """Make the released names importable. Call it once the package is imported."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.append(_Finder())
    for path in _released_modules():
        module = sys.modules.get(f"torchcc.{path}")
        if module is not None:  # the path is still in use, perhaps by a folder
            _forward(module)


def former_names(kind: type) -> list[str]:
    """The names that a class may have in an old pickle."""
    modules = [old for old, new in MODULES.items() if kind.__module__ == f"torchcc.{new}"]
    return [f"torchcc.{old}.{kind.__name__}" for old in modules]


def _released_modules() -> set[str]:
    return {*MODULES, *(name.rpartition(".")[0] for name in NAMES)}


def _forward(module: ModuleType) -> None:
    vars(module)["__getattr__"] = functools.partial(_find, module.__name__.removeprefix("torchcc."))


def _find(path: str, name: str) -> Any:
    if f"{path}.{name}" in NAMES:
        path, _, name = NAMES[f"{path}.{name}"].rpartition(".")
    elif path in MODULES and not name.startswith("__"):
        path = MODULES[path]
    else:
        raise AttributeError(f"module 'torchcc.{path}' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchcc.{path}"), name)


class _Finder(MetaPathFinder, Loader):
    """Supplies an empty module, which forwards its names, for a released one that is gone."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        released = package == "torchcc" and rest in _released_modules()
        return ModuleSpec(name, self) if released else None

    def exec_module(self, module: ModuleType) -> None:
        _forward(module)
