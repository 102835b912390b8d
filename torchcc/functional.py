"""The functions behind the layers. They take and return tensors."""

from torchcc.balance.adaptation import adaptation_matrix
from torchcc.balance.chart_colors import chart_colors
from torchcc.balance.chart_finding import find_chart
from torchcc.balance.chart_fit import fit_chart
from torchcc.balance.chart_sampling import sample_chart
from torchcc.balance.color_fit import best_three, multi_color_fit, multi_color_matrix
from torchcc.balance.root_polynomial import root_polynomial_matrix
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
from torchcc.estimators.color_by_correlation import color_by_correlation
from torchcc.estimators.combined import combined
from torchcc.estimators.confidence import color_variety
from torchcc.estimators.dichromatic import dichromatic, dichromatic_planes
from torchcc.estimators.gamut import gamut
from torchcc.estimators.gray_edge import gray_edge
from torchcc.estimators.gray_surface import gray_surface
from torchcc.estimators.gray_world import gray_world
from torchcc.estimators.grayness import grayness
from torchcc.estimators.histogram import histogram_net, histogram_svr
from torchcc.estimators.learned import learned
from torchcc.estimators.opponent import opponent
from torchcc.estimators.sensor_correlation import sensor_correlation
from torchcc.estimators.shades_of_gray import shades_of_gray
from torchcc.estimators.white_patch import white_patch
from torchcc.spectral.chart import broadband_patches, chart_correction, recover_light
from torchcc.spectral.linear_model import reflectance_basis, relighting_map
from torchcc.spectral.rendering import render, render_image, system_matrix
from torchcc.spectral.wiener import wiener_fit, wiener_matrix
from torchcc.transfer.layer import color_transfer

__all__ = [
    "adaptation_matrix",
    "apply_matrix",
    "best_three",
    "broadband_patches",
    "chart_colors",
    "chart_correction",
    "chart_reflectances",
    "color_by_correlation",
    "color_transfer",
    "color_variety",
    "combined",
    "convert",
    "daylight_spectrum",
    "dichromatic",
    "dichromatic_planes",
    "find_chart",
    "fit_chart",
    "gamut",
    "gray_edge",
    "gray_surface",
    "gray_world",
    "grayness",
    "histogram_net",
    "histogram_svr",
    "illuminant_to_temperature",
    "learned",
    "light_spectrum",
    "multi_color_fit",
    "multi_color_matrix",
    "opponent",
    "planck_spectrum",
    "recover_light",
    "reflectance_basis",
    "region_colors",
    "relighting_map",
    "render",
    "render_image",
    "root_polynomial_matrix",
    "sample_chart",
    "sensor_correlation",
    "shades_of_gray",
    "system_matrix",
    "temperature_to_illuminant",
    "temperature_to_xy",
    "to_lab",
    "white_patch",
    "wiener_fit",
    "wiener_matrix",
    "xy_to_temperature",
]
