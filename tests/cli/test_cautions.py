"""What a run says about outputs that deserve a look, and about what it cannot do."""

import re
import shutil

import numpy as np
import pytest
import torch
from PIL import Image

from tests.cli.commands import contents, manifest, photo, pixels, torchcc
from torchcc.dataset import cautions, job, single


def test_a_risky_change_is_made_only_by_force(shared, tmp_path):
    (source := tmp_path / "in").mkdir()
    tissue, target = source / "stained_tissue.png", tmp_path / "out"
    shutil.copy(shared / "formats" / tissue.name, source)
    shutil.copy(shared / "charts/pentax_istdl_warm.jpg", source)
    for option in ([], ["--copy-risky"]):  # a run that finds all done says so too
        said = torchcc("balance", source, target, "-q", *option).err
        assert re.search(
            r"stained_tissue\.png: not corrected without --force.*torchcc transfer", said
        )
    assert [row["status"] for row in manifest(target).values()] == ["corrected", "copied"]
    assert contents(target)[tissue.name] == tissue.read_bytes()
    assert "\nrisky: stained_tissue.png" in torchcc("balance", source, target, "--force").out
    assert contents(target)[tissue.name] != tissue.read_bytes()

    assert torchcc("balance", tissue, tmp_path / "a.png").status == 2
    assert not (tmp_path / "a.png").exists()
    assert torchcc("balance", tissue, tmp_path / "a.png", "--force").status == 0


def test_a_rank_says_that_it_did_only_a_share_even_when_quiet(tmp_path, monkeypatch):
    photo(tmp_path / "in/a.png")
    monkeypatch.setenv("RANK", "0"), monkeypatch.setenv("WORLD_SIZE", "2")
    result = torchcc("balance", tmp_path / "in", tmp_path / "out", "-q", "--temperature", 5000)
    assert "did only its share" in result.err


def test_exposure_brightens_a_finished_photograph(tmp_path):
    Image.fromarray(np.array(Image.open(photo(tmp_path / "a.png"))) // 2).save(tmp_path / "a.png")
    command = "balance", tmp_path / "a.png", tmp_path / "b.png", "--illuminant", 1, 1, 1
    assert torchcc(*command, "--exposure", 1).status == 0
    before, after = (pixels(tmp_path / name) / 255 for name in ("a.png", "b.png"))
    linear = ((before + 0.055) / 1.055) ** 2.4
    expected = 1.055 * (2 * linear) ** (1 / 2.4) - 0.055
    assert abs(after - expected)[before > 0.05].max() <= 0.51 / 255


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
    row = {"status": "corrected", "delta_e": change, "confidence": "0.5", "note": ""}
    assert bool(cautions.of_row(row)) == is_risky
