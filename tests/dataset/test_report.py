import base64
import re

import pytest
from matplotlib.figure import Figure

from tests.cli.commands import photo, torchcc
from torchcc.dataset import report
from torchcc.dataset.manifest import new_row
from torchcc.dataset.options import FileOptions
from torchcc.dataset.report import LightCounts


def test_the_page_needs_nothing_else_and_leads_with_the_largest_change(tmp_path):
    photo(tmp_path / "in" / "mild.png", cast=(1, 0.97, 0.95))
    photo(tmp_path / "in" / "strong.png", cast=(1, 0.8, 0.5))
    page = tmp_path / "page.html"
    arguments = ("--report", page, "--estimator", "gray-world")
    assert torchcc("balance", tmp_path / "in", tmp_path / "out", *arguments).status == 0
    text = page.read_text(encoding="utf-8")
    assert re.findall("<code>(.*?)</code>", text)[:2] == ["strong.png", "mild.png"]
    assert "Least certain" in text
    links = re.findall(r'(?:src|href)="(.*?)"', text)
    assert [links.pop(0)[:22] for _ in range(2)] == 2 * ["data:image/png;base64,"]
    assert len(links) == 8
    for link in links:
        assert base64.b64decode(link.removeprefix("data:image/jpeg;base64,")).startswith(
            b"\xff\xd8"
        )


def test_only_an_earlier_report_is_replaced(tmp_path):
    page, source = tmp_path / "page.html", photo(tmp_path / "a.png")
    for name in "bc":
        command = "balance", source, tmp_path / f"{name}.png", "--force"
        assert torchcc(*command, "--report", page).status == 0
    page.write_text("mine")
    assert "--overwrite" in torchcc("balance", source, tmp_path / "d.png", "--report", page).err


def test_illuminant_a_is_drawn_between_its_neighbours():
    lights = LightCounts()
    lights.add(0.44757, 0.40745, 2856)

    left, right = Figure().subplots(1, 2)
    lights.chromaticity(left)
    assert left.collections[0].get_offsets()[0].tolist() == pytest.approx([0.448, 0.407], abs=0.002)
    lights.histogram(right)
    labels = {text.get_text(): text.get_position()[0] for text in right.get_xticklabels()}
    assert labels["2500"] > right.patches[0].get_center()[0] > labels["3000"]


def page_of(rows, tmp_path):
    missing = tmp_path / "missing.png"
    report.write(tmp_path / "page.html", rows, lambda _: (missing, missing), FileOptions())
    return (tmp_path / "page.html").read_text(encoding="utf-8")


def test_risk_is_a_large_change_with_low_confidence(tmp_path):
    images = {"unchanged": (0.1, 0.0), "sure": (20, 0.95), "risky": (9, 0.2), "middling": (4, 0.5)}
    rows = [
        new_row(name, "corrected", delta_e=str(change), confidence=str(confidence))
        for name, (change, confidence) in images.items()
    ]
    sections = page_of(rows, tmp_path).split("<h2>")
    (section,) = (text for text in sections if text.startswith("Least certain"))
    assert re.findall("<code>(.*?)</code>", section) == ["risky", "middling", "sure"]


def test_failures_are_grouped_by_cause_below_the_plots(tmp_path):
    rows = [
        new_row("a", "corrected", x="0.31", y="0.33"),
        new_row("b", "failed", "the file is empty"),
    ]
    rows += [
        new_row(f"{n}.jpg", "failed", f"{n} x 9000 pixels is over the limit of 100")
        for n in range(300)
    ]
    text = page_of(rows, tmp_path)
    assert re.findall("<summary><strong>(.*?)</strong>: (.*?)<", text) == [
        ("300 files", "... pixels is over the limit of 100"),
        ("1 file", "the file is empty"),
    ]
    assert text.rindex('class="plot"') < text.index("<h2>Failures")
    assert "and 100 more" in text
