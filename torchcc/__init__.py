"""Colour constancy for PyTorch: remove a change of light, or imitate one."""

from torchcc import functional, io, metrics
from torchcc.balance.learnable import LearnableWhiteBalance
from torchcc.balance.multi_color import MultiColorBalance
from torchcc.balance.video import VideoWhiteBalance
from torchcc.balance.white_balance import WhiteBalance
from torchcc.core.attachment import attach, detach
from torchcc.core.spaces import ColorSpace
from torchcc.estimators.registry import get_estimator, list_estimators

__all__ = [
    "ColorSpace",
    "LearnableWhiteBalance",
    "MultiColorBalance",
    "VideoWhiteBalance",
    "WhiteBalance",
    "attach",
    "detach",
    "functional",
    "get_estimator",
    "io",
    "list_estimators",
    "metrics",
]
