"""How often ``torchcc balance`` calls a change risky: ``python -m benchmarks.risk DATA``."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.tables import row, table
from torchcc.dataset import cautions, manifest
from torchcc.dataset.folder import FolderRun
from torchcc.dataset.job import Job
from torchcc.dataset.operations.balancing import Balance
from torchcc.dataset.options import FileOptions
from torchcc.dataset.parallel import Rank

SETS = ("detection/coco", "camera_jpegs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    table("Set", "Images", "Risky")
    for name in SETS:
        with tempfile.TemporaryDirectory() as folder:
            job = Job(Balance(), FileOptions(dry_run=True), data / name, Path(folder))
            outcomes = FolderRun(job, Rank(), warn=print).outcomes(Rank().cores())
            rows = [x.row for _, x in outcomes if x.row and x.row["status"] != manifest.FAILED]
        row(name, len(rows), sum(bool(cautions.of_row(one)) for one in rows))


if __name__ == "__main__":
    main()
