"""Fit the series that stands for the Planckian locus: ``python -m training.planck_series``.

It prints the table in ``torchcc/colorimetry/planck_series.py``.
"""

import colour
from numpy.polynomial import chebyshev

from torchcc.colorimetry.planck_series import CENTER, RADIUS

DEGREE = 23


def main() -> None:
    # Planck's law is smooth through 0 mired, so the series may reach a little below it.
    nodes = chebyshev.chebpts1(200)
    uv = colour.temperature.CCT_to_uv_Planck1900(1e6 / (CENTER + RADIUS * nodes))
    for u, v in chebyshev.chebfit(nodes, uv, DEGREE):
        print(f"    ({u:.12f}, {v:.12f}),")


if __name__ == "__main__":
    main()
