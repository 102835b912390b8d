"""HTML reports."""

from torchcc.dataset.report.balancing import summary, write
from torchcc.dataset.report.page import check_path

__all__ = ["check_path", "summary", "write"]
