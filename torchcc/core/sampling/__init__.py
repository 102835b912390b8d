"""The bounded samples of pixels that layers measure."""

from torchcc.core.sampling.grid import ABOVE_WHITE, CLIP_LEVEL, SIZE, Sample, sample, weighted_mean

__all__ = ["ABOVE_WHITE", "CLIP_LEVEL", "SIZE", "Sample", "sample", "weighted_mean"]
