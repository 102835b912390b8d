"""Cameras, surfaces and photographs built from known spectra."""

import torch

import torchcc.functional as F
from torchcc.colorimetry.spectra import VISIBLE

NM = torch.tensor(VISIBLE)
BOXES = torch.tensor([[2 * i, 0, 2 * i + 2, 2] for i in range(24)])


def camera(*peaks):
    peaks = torch.tensor(peaks or (600.0, 540.0, 460.0))
    return torch.exp(-((NM - peaks[:, None]) / 40).square())


def chart():
    return F.chart_reflectances().resample(VISIBLE).values


def mixtures(count=24):
    """Smooth reflectances that are not the chart's own."""
    return torch.randn(count, 24).mul(3).softmax(-1) @ chart()


def photograph(subjects, light, sensitivities=None, **options):
    """``(C, 4, 48)``: the chart above 24 subjects, each two pixels square."""
    colors = F.render(torch.stack([chart(), subjects]), light, sensitivities, **options)
    return colors.movedim(-1, 0).repeat_interleave(2, -1).repeat_interleave(2, -2)


def subjects_of(cube):
    return cube[..., 2, ::2].mT


def rmse(estimate, truth):
    return (estimate - truth).square().mean(-1).sqrt().mean().item()
