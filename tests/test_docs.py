"""The README and the manual: their Python runs, and their links lead somewhere."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import torchcc
import torchcc.functional as F
from tests.examples import run_example

ROOT = Path(__file__).parents[1]
NAMES = "README.md", "CHANGELOG.md", "benchmarks/README.md"
PAGES = [*(ROOT / name for name in NAMES), *sorted((ROOT / "docs").glob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def save_chart_photograph(path):
    """A ColorChecker under a warm light, with a gray patch at the region that the manual reads."""
    image = torch.full((3, 320, 400), 0.5)
    image[:, 70:260, 10:290] = 0.08
    for index, color in enumerate(F.chart_colors()):
        top, left = 78 + 45 * (index // 6), 18 + 45 * (index % 6)
        image[:, top : top + 38, left : left + 38] = color.view(3, 1, 1)
    warm = F.apply_matrix(image, torch.diag(torch.tensor([0.9, 0.75, 0.55])))
    torchcc.io.write_image(path, warm, bits=8)


# tests/frameworks runs the recipes and the tutorial.
RUNNABLE = [
    page for page in PAGES if snippets(page) and page.name not in ("frameworks.md", "tutorial.md")
]


@pytest.mark.parametrize("page", RUNNABLE, ids=name_of)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(data.astronaut()).save("photo.jpg")
    Image.fromarray(data.coffee()).save("reference.jpg")
    save_chart_photograph("cabinet.png")
    namespace = {"__name__": "snippet"}
    for number, snippet in enumerate(snippets(page), 1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", x).lower().replace(" ", "-") for x in headings
            ]


def test_the_site_builds_with_every_public_name_in_its_search(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    index = json.loads((tmp_path / "search" / "search_index.json").read_bytes())["docs"]
    found = {
        x["location"].rpartition(".")[2] for x in index if x["location"].startswith("api.html#")
    }
    modules = torchcc, torchcc.functional, torchcc.metrics, torchcc.io
    names = {name for module in modules for name in module.__all__}
    assert names - found == {"functional", "integrations", "io", "metrics"}
    methods = {".".join(x["location"].split(".")[-2:]) for x in index}
    assert {"RandomLight.draw", "RandomLight.forward", "WhiteBalance.forward"} <= methods
    assert {"CheckResult", "ChartFit", "Estimate", "prepare"} <= found
    assert not re.search(r":(func|class|meth):", (tmp_path / "api.html").read_text("utf-8"))


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [name for name in map(name_of, PAGES[1:]) if f"({name})" not in readme] == []


def test_every_example_is_run_by_a_test():
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    examples = [path.stem for path in ROOT.glob("examples/*.py")]
    runs = r'["/]{0}(\.py)?"|\b{0}\.main\('  # as a script, or through its main
    assert [name for name in examples if not re.search(runs.format(name), tests)] == []


def test_the_demo_undoes_most_of_a_cast(tmp_path):
    run_example("demo", tmp_path / "new" / "demo.png")
    sheet = np.array(Image.open(tmp_path / "new" / "demo.png"), dtype=float)
    before, after, truth = (np.log(row[:, :280].mean((0, 1))) for row in np.split(sheet, 3))
    assert np.ptp(after - truth) < 0.5 * np.ptp(before - truth)
