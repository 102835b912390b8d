"""What a run says about outputs that deserve a look, and about what it cannot do."""

import json
import re
import shutil

import pytest
import torch

from tests.cli.commands import contents, manifest, photo, torchcc
from torchcc.dataset import cautions, job, single


def test_labelme_files_that_hold_their_picture_are_named(tmp_path):
    photo(tmp_path / "in/a.png")
    for name, picture in (("a", "iVBORw0KGgo="), ("b", None), ("c", ""), ("d", "/9j/4AAQ")):
        (tmp_path / f"in/{name}.json").write_text(json.dumps({"shapes": [], "imageData": picture}))
    (tmp_path / "in/empty.json").touch()
    result = torchcc("balance", tmp_path / "in", tmp_path / "out", "--quiet", "--temperature", 5000)
    assert result.status == 0
    assert re.fullmatch(r"warning: a\.json, d\.json: .*imageData to null.*\n", result.err)


def test_a_risky_change_is_named_or_copied(shared, tmp_path):
    (source := tmp_path / "in").mkdir()
    shutil.copy(shared / "formats/stained_tissue.png", source)
    shutil.copy(shared / "charts/pentax_istdl_warm.jpg", source)
    for _ in range(2):  # a run that finds all done says so too
        said = torchcc("balance", source, tmp_path / "a").out
        assert re.search(r"\nrisky: stained_tissue\.png: .*torchcc transfer", said)
    assert "other options" in torchcc("balance", source, tmp_path / "a", "--copy-risky").err
    assert "risky:" not in torchcc("balance", source, tmp_path / "b", "--copy-risky").out
    assert [row["status"] for row in manifest(tmp_path / "b").values()] == ["corrected", "copied"]
    assert contents(tmp_path / "b")["stained_tissue.png"] == contents(source)["stained_tissue.png"]


@pytest.mark.parametrize(("source", "target"), [("in", "out"), ("in/a.png", "out/a.png")])
def test_a_dry_run_writes_the_report_of_the_real_one(tmp_path, monkeypatch, source, target):
    monkeypatch.chdir(tmp_path)
    photo(tmp_path / "in/a.png")
    command = "balance", source, target, "--estimator", "gray-world", "--report"
    assert "dry.html" in torchcc(*command, "dry.html", "--dry-run").out
    assert sorted(contents(tmp_path)) == ["dry.html", "in", "in/a.png"]
    torchcc(*command, "real.html")
    dry, real = ((tmp_path / name).read_text() for name in ("dry.html", "real.html"))
    assert re.sub("<p>This was a dry run.*?</p>", "", dry, count=1) == real != dry


def test_a_lack_of_memory_is_a_plain_message(tmp_path, monkeypatch):
    for module in (job, single):
        monkeypatch.setattr(module, "rewrite", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    path = photo(tmp_path / "in/a.png")
    for source, status in ((path, 2), (path.parent, 1)):
        result = torchcc("balance", source, tmp_path / "out")
        assert (result.status, result.err.count("\n")) == (status, 1)
        assert "there is not enough memory" in result.err


@pytest.mark.parametrize(("rows", "cause"), [(3_000, "2,000 patches"), (200_000, "too many")])
def test_a_huge_chart_table_is_refused(tmp_path, rows, cause):
    (table := tmp_path / "a.csv").write_text("L,a,b\n" + "50,1,2\n" * rows)
    result = torchcc("chart", photo(tmp_path / "a.png"), "--target", table, "-o", tmp_path)
    assert (result.status, cause in result.err) == (2, True)


@pytest.mark.parametrize(("change", "is_risky"), [("15.9", False), ("16.0", True)])
def test_risk_is_the_change_times_the_doubt(change, is_risky):
    row = {"status": "corrected", "delta_e": change, "confidence": "0.5"}
    assert bool(cautions.of_row(row)) == is_risky
