"""The list of estimators: a line here gives one its name and puts it in ``torchcc.functional``."""

# ruff: noqa: F401, I001

from torchcc.estimators.learned.estimator import learned
from torchcc.estimators.learned.photo import photo
from torchcc.estimators.combined import combined
from torchcc.estimators.statistical.means import gray_world
from torchcc.estimators.statistical.means import white_patch
from torchcc.estimators.statistical.means import shades_of_gray
from torchcc.estimators.statistical.means import gray_edge
from torchcc.estimators.statistical.gray_pixels import grayness
from torchcc.estimators.statistical.gray_pixels import gray_surface
from torchcc.estimators.correlation.color_by_correlation import color_by_correlation
from torchcc.estimators.correlation.sensor_correlation import sensor_correlation
from torchcc.estimators.gamut.opponent import opponent
from torchcc.estimators.gamut.two_gamuts import gamut
from torchcc.estimators.dichromatic.highlights import dichromatic, dichromatic_planes
from torchcc.estimators.learned.histogram import histogram_net, histogram_svr
