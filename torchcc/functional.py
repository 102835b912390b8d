"""The functions behind the layers. They take and return tensors."""

from torchcc.balance.color_fit import best_three, multi_color_fit, multi_color_matrix
from torchcc.balance.normalize_light import normalize_light
from torchcc.balance.restore_light import restore_light
from torchcc.chart.colors import chart_colors, chart_grid
from torchcc.chart.finding import find_chart
from torchcc.chart.fit import fit_chart
from torchcc.chart.root_polynomial import root_polynomial_matrix
from torchcc.chart.sampling import sample_chart
from torchcc.colorimetry.adaptation import adaptation_matrix
from torchcc.colorimetry.lab import to_lab
from torchcc.colorimetry.lights import daylight_spectrum, planck_spectrum
from torchcc.colorimetry.tables import chart_reflectances, light_spectrum
from torchcc.colorimetry.temperature import (
    illuminant_to_temperature,
    temperature_to_illuminant,
    temperature_to_xy,
    xy_to_temperature,
)
from torchcc.core.pixels import apply_matrix, convert
from torchcc.core.regions import region_colors
from torchcc.estimators.confidence import color_variety
from torchcc.estimators.functions import *  # noqa: F403
from torchcc.estimators.registry import FUNCTIONS as _ESTIMATORS
from torchcc.spectral.chart import broadband_patches, chart_correction, recover_light
from torchcc.spectral.linear_model import reflectance_basis, relighting_map
from torchcc.spectral.rendering import render, render_image, system_matrix
from torchcc.spectral.wiener import wiener_fit, wiener_matrix
from torchcc.transfer.layer import color_transfer
from torchcc.transfer.sheet import transfer_sheet

__all__ = [
    "adaptation_matrix",
    "apply_matrix",
    "best_three",
    "broadband_patches",
    "chart_colors",
    "chart_correction",
    "chart_grid",
    "chart_reflectances",
    "color_transfer",
    "color_variety",
    "convert",
    "daylight_spectrum",
    "find_chart",
    "fit_chart",
    "illuminant_to_temperature",
    "light_spectrum",
    "multi_color_fit",
    "multi_color_matrix",
    "normalize_light",
    "planck_spectrum",
    "recover_light",
    "reflectance_basis",
    "region_colors",
    "relighting_map",
    "render",
    "render_image",
    "restore_light",
    "root_polynomial_matrix",
    "sample_chart",
    "system_matrix",
    "temperature_to_illuminant",
    "temperature_to_xy",
    "to_lab",
    "transfer_sheet",
    "wiener_fit",
    "wiener_matrix",
    "xy_to_temperature",
]
__all__ += _ESTIMATORS
__all__.sort()
