"""The default estimator."""

from __future__ import annotations

from torchcc.estimators.shades_of_gray import ShadesOfGray


class Auto(ShadesOfGray):
    """The estimator measured best for the space."""
