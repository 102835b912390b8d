"""Names and limits that the command line's help shows. They need no torch, so that it is quick."""

from typing import Literal, TypeAlias, get_args

Adaptation = Literal["diagonal", "xyz-scaling", "von-kries", "bradford", "cat02", "cat16"]
ADAPTATIONS = get_args(Adaptation)

BalanceAdaptation: TypeAlias = Adaptation | Literal["linear-model", "tone"]
BALANCE_ADAPTATIONS = (*ADAPTATIONS, "linear-model", "tone")

Method = Literal["pca", "ica", "reinhard", "monge-kantorovich"]  # of colour transfer
METHODS = get_args(Method)

# The largest camera files, from pixel-shift modes, have a little over 400 million.
MAX_PIXELS = 500_000_000

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")  # of a Bayer sensor
