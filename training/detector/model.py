"""The detectors: a small FCOS that trains on a CPU, or any of torchvision's."""

from __future__ import annotations

from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torchvision.models.detection.anchor_utils import AnchorGenerator
from torchvision.models.detection.fcos import FCOS, FCOSHead
from torchvision.models.detection.transform import GeneralizedRCNNTransform
from torchvision.ops import Conv2dNormActivation

from torchcc.core.checks import check_choice

SMALL = ("small", "small-resnet18")
STRIDE = 8
# Channels, stride and dilation of each convolution.
LAYERS = ((16, 2, 1), (32, 2, 1), (48, 2, 1), (48, 1, 2), (48, 1, 1))


class _Unresized(GeneralizedRCNNTransform):
    """Normalises and batches. The images already have their size."""

    def resize(self, image: Tensor, target: Any = None) -> tuple[Tensor, Any]:
        return image, target


class _Backbone(nn.Sequential):
    def __init__(self) -> None:
        super().__init__()
        self.out_channels = 3
        for channels, stride, dilation in LAYERS:
            self.append(
                Conv2dNormActivation(self.out_channels, channels, stride=stride, dilation=dilation)
            )
            self.out_channels = channels

    def forward(self, images: Tensor) -> Tensor:
        return super().forward(images.contiguous(memory_format=torch.channels_last))


def _resnet_stages(pretrained: bool) -> nn.Module:
    """The first two stages of timm's ResNet-18, which also have a stride of 8."""
    import timm

    whole = timm.create_model("resnet18.a1_in1k", pretrained=pretrained)
    stages = nn.Sequential(*list(whole.children())[:6])
    stages.out_channels = 128  # type: ignore[assignment]
    return stages


def make_detector(name: str, classes: int, pretrained: bool = False) -> nn.Module:
    """One of ``SMALL`` or of torchvision's. A ``pretrained`` backbone is a download."""
    known = torchvision.models.list_models(torchvision.models.detection, exclude=["mask*", "key*"])
    check_choice("model", name, [*SMALL, *known])
    if name == "small" and pretrained:
        raise ValueError("the small detector has no pretrained backbone; name another model")
    if name in SMALL:
        model = _small(_Backbone() if name == "small" else _resnet_stages(pretrained), classes + 1)
    else:
        backbone = "DEFAULT" if pretrained else None
        model = torchvision.models.get_model(
            name, weights=None, weights_backbone=backbone, num_classes=classes + 1
        )
    given = model.transform
    if given.fixed_size is None:
        multiple = STRIDE if name in SMALL else given.size_divisible
        model.transform = _Unresized(0, 0, given.image_mean, given.image_std, multiple)
    return model


def _small(backbone: nn.Module, outputs: int) -> FCOS:
    head = FCOSHead(backbone.out_channels, 1, outputs, num_convs=0)
    nn.init.ones_(head.regression_head.bbox_reg.bias)  # a ReLU follows, and must start alive
    model = FCOS(
        backbone,
        outputs,
        anchor_generator=AnchorGenerator(((STRIDE,),), ((1.0,),)),
        head=head,
        nms_thresh=0.4,
        topk_candidates=300,
    )
    return model.to(memory_format=torch.channels_last)
