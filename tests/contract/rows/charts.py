from functools import partial

import torch

import torchcc
import torchcc.functional as F
from tests.contract.table import Row, colors

CORNERS = torch.tensor([[2.3, 1.6], [25.4, 2.7], [26.1, 18.2], [1.7, 17.4]])
ROOTS = torch.cat([torch.eye(3), torch.linspace(-0.02, 0.03, 30).view(3, 10)], 1)


def correction(variant, matrix):
    make = partial(torchcc.ColorCorrection, matrix)
    return Row(torchcc.ColorCorrection, make, "image", variant=variant)


ROWS = [
    Row(
        F.sample_chart,
        lambda: lambda *x: tuple(F.sample_chart(*x))[:2],
        "measure",
        lambda: (CORNERS + torch.rand(3, 4, 2),),
    ),
    Row(
        F.root_polynomial_matrix,
        lambda: partial(F.root_polynomial_matrix, shrinkage=0.01),
        "values",
        lambda: (colors(10), colors(10), 0.5 + torch.rand(3, 10)),
        ("weights",),
    ),
    correction("matrix", ROOTS[:, :3] + 0.02),
    correction("roots", ROOTS),
]

NOT_OPERATIONS = {
    "find_chart": "tests/chart/test_finding.py",
    "chart_colors": "tests/chart/test_colors.py",
    "chart_grid": "tests/chart/test_other_charts.py",
    "fit_chart": "tests/chart/test_fit.py",
}
