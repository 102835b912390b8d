"""The names of ``torchcc`` itself."""

from torchcc import functional, integrations, io, metrics
from torchcc.augment.color_balance import RandomColorBalance
from torchcc.augment.color_transfer import RandomColorTransfer
from torchcc.augment.illuminant import RandomIlluminant
from torchcc.augment.mixed_light import RandomMixedLight
from torchcc.augment.random_light import RandomLight
from torchcc.augment.spectral_light import RandomSpectralLight
from torchcc.augment.white_balance import RandomWhiteBalance
from torchcc.balance.learnable import LearnableWhiteBalance
from torchcc.balance.multi_color import MultiColorBalance
from torchcc.balance.normalize_light import NormalizeLight
from torchcc.balance.restore_light import RestoreLight
from torchcc.balance.video import VideoWhiteBalance
from torchcc.balance.white_balance import WhiteBalance
from torchcc.chart.correction import ColorCorrection
from torchcc.chart.measuring import measure_reflectance
from torchcc.checking.run import check
from torchcc.colorimetry.spectra import Spectra
from torchcc.core.adapter import Adapter
from torchcc.core.attachment import attach, detach
from torchcc.core.demosaic import Demosaic
from torchcc.core.spaces import ColorSpace
from torchcc.estimators.learned.fitting import fit_estimator
from torchcc.estimators.registry import get_estimator, list_estimators
from torchcc.estimators.sensor import camera_space
from torchcc.evaluation.scoring import evaluate
from torchcc.released import layers, moved
from torchcc.spectral.reflectance import WienerReflectance
from torchcc.transfer.layer import ColorTransfer
from torchcc.transfer.statistics import ColorStatistics

moved.install()
layers.install()
integrations.ultralytics.network.allow_safe_loading(moved.former_names)

__all__ = [
    "Adapter",
    "ColorCorrection",
    "ColorSpace",
    "ColorStatistics",
    "ColorTransfer",
    "Demosaic",
    "LearnableWhiteBalance",
    "MultiColorBalance",
    "NormalizeLight",
    "RandomColorBalance",
    "RandomColorTransfer",
    "RandomIlluminant",
    "RandomLight",
    "RandomMixedLight",
    "RandomSpectralLight",
    "RandomWhiteBalance",
    "RestoreLight",
    "Spectra",
    "VideoWhiteBalance",
    "WhiteBalance",
    "WienerReflectance",
    "attach",
    "camera_space",
    "check",
    "detach",
    "evaluate",
    "fit_estimator",
    "functional",
    "get_estimator",
    "integrations",
    "io",
    "list_estimators",
    "measure_reflectance",
    "metrics",
]
