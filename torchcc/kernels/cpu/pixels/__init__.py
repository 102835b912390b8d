"""The pixel pass and its gradient."""

from torchcc.kernels.cpu.pixels.calls import apply, gradients

__all__ = ["apply", "gradients"]
