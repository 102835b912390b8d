"""CIEDE2000 before and after `torchcc chart`, on every chart photograph of the public data.

    python benchmarks/charts.py DATA OUTPUT

OUTPUT gets the corrections and overlays. The exit status is 1 unless the matrix's held-out
error is below the error before, on every photograph. The last line counts how often it also beats
a change of exposure alone.
"""

import argparse
import contextlib
import io
import json
import sys
from pathlib import Path
from typing import Any

from torchcc.cli.chart import chart


def fit(photograph: Path, folder: Path, degree: int) -> dict[str, Any]:
    """The notes of the correction that the command writes."""
    output = folder / f"{photograph.name}.degree{degree}.json"
    with contextlib.redirect_stdout(io.StringIO()):
        chart(photograph, output, output.with_suffix(".jpg"), degree=degree, overwrite=True)
    return json.loads(output.read_text(encoding="utf-8"))["notes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    photographs = sorted(arguments.data.glob("charts/*.jpg"))
    photographs += sorted(arguments.data.glob("raw/*_chart.*"))
    if not photographs:
        parser.error(f"no charts/*.jpg or raw/*_chart.* in {arguments.data}")

    print("| Photograph | Patches | Before | Exposed | After | Held out | Degree 2 | Held out |")
    print("|---" * 8 + "|")
    improved = beats_exposure = 0
    for photograph in photographs:
        notes = [fit(photograph, arguments.output, degree) for degree in (1, 2)]
        matrix, roots = (entry["mean_ciede2000"] for entry in notes)
        errors = [*matrix.values(), roots["after"], roots["held_out"]]
        cells = [photograph.name, 24 - len(notes[0]["left_out"]), *(f"{x:.2f}" for x in errors)]
        print("|", " | ".join(map(str, cells)), "|")
        improved += matrix["held_out"] < matrix["before"]
        beats_exposure += matrix["held_out"] < matrix["exposed"]
    print(f"\nOf {len(photographs)}: {improved} below Before, {beats_exposure} below Exposed.")
    sys.exit(0 if improved == len(photographs) else 1)


if __name__ == "__main__":
    main()
