import base64
import re
from xml.etree import ElementTree

import pytest

from tests.cli.commands import photo, torchcc
from torchcc.dataset.plots import Lights


def test_the_page_needs_nothing_else_and_leads_with_the_largest_change(tmp_path):
    photo(tmp_path / "in" / "mild.png", cast=(1, 0.97, 0.95))
    photo(tmp_path / "in" / "strong.png", cast=(1, 0.8, 0.5))
    page = tmp_path / "page.html"
    arguments = ("--report", page, "--estimator", "gray-world")
    assert torchcc("balance", tmp_path / "in", tmp_path / "out", *arguments).status == 0
    text = page.read_text(encoding="utf-8")
    assert re.findall("<code>(.*?)</code>", text)[:2] == ["strong.png", "mild.png"]
    assert "Least certain" in text
    assert (text.count("<svg"), text.count("<circle")) == (2, 2)
    links = re.findall(r'(?:src|href)="(.*?)"', text)
    assert len(links) == 8
    for link in links:
        assert base64.b64decode(link.removeprefix("data:image/jpeg;base64,")).startswith(
            b"\xff\xd8"
        )


def test_only_an_earlier_report_is_replaced(tmp_path):
    page, source = tmp_path / "page.html", photo(tmp_path / "a.png")
    for name in "bc":
        assert torchcc("balance", source, tmp_path / f"{name}.png", "--report", page).status == 0
    page.write_text("mine")
    assert "--overwrite" in torchcc("balance", source, tmp_path / "d.png", "--report", page).err


def test_illuminant_a_is_drawn_between_its_neighbours():
    lights = Lights()
    lights.add(0.44757, 0.40745, 2856)

    def places(svg):
        root = ElementTree.fromstring(svg)
        return root, {text.text: float(text.get("x")) for text in root.iter("text")}

    root, labels = places(lights.chromaticity())
    assert float(root.find("circle").get("cx")) == pytest.approx(labels["0.45"], abs=6)
    root, labels = places(lights.histogram())
    assert labels["2500"] < float(root.find("rect").get("x")) < labels["3000"]
