"""Whole data sets: the tree, safety, resuming and ranks."""

import errno
import json
import multiprocessing
import os
import signal
import sys
import tracemalloc

import numpy as np
import pytest
from PIL import Image

from tests.cli.commands import contents, manifest, photo, pixels, torchcc
from tests.io.dng import write_dng
from torchcc.dataset import job
from torchcc.dataset.parallel import Rank
from torchcc.dataset.plan import Plan
from torchcc.io.scan import Entry

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers must inherit patches")


@pytest.fixture
def source(tmp_path):
    root = tmp_path / "in"
    for i in range(6):
        photo(root / "images" / f"{i}.jpg", i)
    (root / "labels" / "empty").mkdir(parents=True)
    (root / "labels" / "0.txt").write_text("0 0.5 0.5 0.2 0.2\n")
    return root


def balance(source, target, *arguments):
    return torchcc("balance", source, target, "--estimator", "gray-world", *arguments)


def with_report(source, target, *arguments):
    return balance(source, target, "--report", target / "report.html", *arguments)


@pytest.fixture
def unbroken(source, tmp_path):
    assert with_report(source, tmp_path / "unbroken", "--workers", 2).status == 0
    return contents(tmp_path / "unbroken")


def on_writing(monkeypatch, name, action):
    """Do something in the worker when it is about to write ``name``."""
    write = job.write_atomic

    def intercept(path, data):
        if path.name == name:
            action()
        write(path, data)

    monkeypatch.setattr(job, "write_atomic", intercept)


def test_the_tree_is_mirrored_and_masks_are_copied(source, tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    photo(source / "turned.JPG", exif=exif)
    photo(source / "misnamed.jpg", format="png")
    photo(source / "panoptic" / "0.png")
    Image.fromarray(np.uint8([[0, 1, 2]])).save(source / "gray.png")
    Image.fromarray(np.uint8([[0, 1, 2]])).convert("P").save(source / "palette.png")
    target, before = tmp_path / "out", contents(source)
    run = balance(source, target, "--copy", "panoptic")
    after = contents(target)
    assert run.out.startswith("8 corrected, ")
    assert contents(source) == before
    assert {name for name in after if "torchcc" not in name} == set(before)
    same = {name for name, data in before.items() if data and data == after[name]}
    assert same == {"labels/0.txt", "gray.png", "palette.png", "panoptic/0.png"}
    with Image.open(target / "turned.JPG") as turned:
        assert (turned.size, turned.getexif()[274]) == ((32, 24), 6)
    assert after["misnamed.jpg"].startswith(b"\x89PNG")


def test_bad_files_are_named_and_the_rest_go_on(source, tmp_path):
    (source / "cut.jpg").write_bytes((source / "images" / "0.jpg").read_bytes()[:700])
    (source / "phone.heic").write_bytes(b"0000ftypheic")
    (source / "dangling.png").symlink_to("nowhere")
    (source / "images" / "loop").symlink_to(source)
    os.mkfifo(source / "pipe.jpg")
    frames = [Image.new("RGB", (4, 4), color) for color in ("red", "blue")]
    frames[0].save(source / "pages.tif", save_all=True, append_images=frames[1:])
    write_dng(source / "twin.dng", np.full((32, 32, 3), 0.5))
    photo(source / "twin.tif")
    run = balance(source, tmp_path / "out")
    causes = {
        "cut.jpg": "truncated",
        "phone.heic": "cannot be read",
        "dangling.png": "broken link",
        "images/loop": "contains it",
        "pipe.jpg": "not a regular file",
        "pages.tif": "several pages",
        "twin.dng": "twin.tif would both become twin.tif",
        "twin.tif": "twin.dng would both become twin.tif",
    }
    rows = manifest(tmp_path / "out")
    assert (run.status, run.err.count("\n")) == (1, len(causes)), run.err
    for name, cause in causes.items():
        assert cause in rows[name]["note"]
        assert f"failed: {name}: {rows[name]['note']}" in run.err
        assert not (tmp_path / "out" / name).exists()
    assert sum(row["status"] == "corrected" for row in rows.values()) == 6
    balance(source, tmp_path / "png", "--raw-format", "png")
    assert manifest(tmp_path / "png")["twin.dng"]["new_suffix"] == ".png"


def test_a_file_that_kills_its_worker_is_the_only_one_lost(source, tmp_path, monkeypatch):
    on_writing(monkeypatch, "2.jpg", lambda: os.kill(os.getpid(), signal.SIGKILL))
    assert balance(source, tmp_path / "out", "--workers", 2).status == 1
    statuses = [row["status"] for row in manifest(tmp_path / "out").values()]
    assert statuses == ["corrected"] * 2 + ["failed"] + ["corrected"] * 3


def test_existing_outputs_are_replaced_only_on_request(source, tmp_path):
    target = tmp_path / "out"
    balance(source, target)
    first = contents(target)
    assert "7 already done" in balance(source, target).out
    assert "other options" in balance(source, target, "--strength", 0.5).err
    assert contents(target) == first

    photo(source / "images" / "1.jpg", seed=99)
    (target / "images" / "2.jpg").write_bytes(b"retouched")
    (target / "labels" / "0.txt").write_text("edited")
    run = balance(source, target)
    assert (run.status, run.err.count("pass --overwrite")) == (1, 3)
    assert (target / "images" / "2.jpg").read_bytes() == b"retouched"
    assert balance(source, target, "--overwrite").status == 0
    changed = {name for name, data in contents(target).items() if data != first[name]}
    assert changed == {"images/1.jpg", "torchcc-manifest.csv"}


def test_an_output_inside_the_input_is_not_read_again(source):
    for _ in range(2):
        assert balance(source, source / "out", "--report", source / "r.html").status == 0
    assert len(manifest(source / "out")) == 6
    assert not {"out", "r.html"} & set(contents(source / "out"))


def test_no_path_leads_over_an_input(source, tmp_path):
    photo(source / "in" / "images" / "0.jpg", seed=7)  # its output would be in/images/0.jpg
    before = contents(source)
    assert balance(source, tmp_path, "--overwrite").status == 1

    (tmp_path / "linked").mkdir()
    (tmp_path / "linked" / "images").symlink_to(source / "images")
    assert balance(source, tmp_path / "linked", "--overwrite").status == 1
    assert contents(source) == before

    (tmp_path / "view").mkdir()
    (tmp_path / "view" / "0.jpg").symlink_to(source / "images" / "0.jpg")
    assert balance(tmp_path / "view", source / "images", "--overwrite").status == 1
    assert (source / "images" / "0.jpg").read_bytes() == before["images/0.jpg"]


def test_a_killed_run_is_finished_to_the_same_bytes(source, tmp_path, unbroken, monkeypatch):
    target, replace = tmp_path / "out", os.replace

    def die_before_renaming(partial, path):
        if str(path).endswith("4.jpg"):
            os.kill(multiprocessing.parent_process().pid, signal.SIGKILL)
            os.kill(os.getpid(), signal.SIGKILL)
        replace(partial, path)

    with monkeypatch.context() as patch:
        patch.setattr(type(target), "replace", die_before_renaming)
        arguments = (source, target, "--workers", 1)
        process = multiprocessing.get_context("fork").Process(target=with_report, args=arguments)
        process.start()
        process.join()
    assert process.exitcode == -signal.SIGKILL
    assert any(name.endswith("partial") for name in contents(target))
    with (target / ".torchcc-journal-0").open("ab") as journal:
        journal.write(b'\n{"image": "images/3.j')
    assert "2 corrected, " in with_report(source, target).out
    assert contents(target) == unbroken


def test_a_full_disk_stops_the_run_and_a_rerun_ends_it(source, tmp_path, unbroken, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        on_writing(patch, "3.jpg", lambda: setattr(os, "fsync", full))
        run = with_report(source, tmp_path / "out", "--workers", 1)
    assert run.status == 2
    assert "No space left on device" in run.err
    assert sorted(os.listdir(tmp_path / "out" / "images")) == ["0.jpg", "1.jpg", "2.jpg"]
    assert with_report(source, tmp_path / "out").status == 0
    assert contents(tmp_path / "out") == unbroken


def test_ranks_share_the_work_and_give_the_same_bytes(source, tmp_path, unbroken, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    for rank in "10":
        monkeypatch.setenv("RANK", rank)
        assert f"rank {rank} of 2: 3 corrected" in with_report(source, tmp_path / "out").out
    assert contents(tmp_path / "out") == unbroken


def test_awkward_names_stay_text(tmp_path):
    names = [
        "=1+1.jpg",
        "@a;=b.jpg",
        "-2.jpg",
        '<img src=x onerror="a">.jpg',
        "a\nb.jpg",
        "é日.jpg",
    ]
    for name in [*names, os.fsdecode(b"caf\xe9.jpg"), "n" * 251 + ".jpg"]:
        photo(tmp_path / "in" / name)
    (tmp_path / "in" / "\x1b[2J<b>.png").touch()
    run = with_report(tmp_path / "in", tmp_path / "out")
    rows = manifest(tmp_path / "out")
    assert "\x1b" not in run.err
    assert len(rows) == 9
    assert not any(
        row[c].startswith(tuple("=+-@")) for row in rows.values() for c in ("image", "note")
    )
    assert {name.removeprefix("./") for name in rows} > set(names)
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "&lt;img src=x" in page
    assert "<img src=x" not in page
    assert "<b>" not in page
    assert "8 already done" in with_report(tmp_path / "in", tmp_path / "out").out


@pytest.mark.parametrize(
    ("edit", "message"),
    [(lambda text: text.replace('"1"\n', '"2"\n'), "version 2"), (lambda _: "a,b\n1,2\n", "not a")],
)
def test_a_newer_or_foreign_manifest_is_refused(source, tmp_path, edit, message):
    balance(source, tmp_path / "out")
    path = tmp_path / "out" / "torchcc-manifest.csv"
    path.write_text(edit(path.read_text()))
    assert message in balance(source, tmp_path / "out").err
    path.unlink()
    assert "7 already done" in balance(source, tmp_path / "out").out


def test_planning_holds_no_list_of_files(tmp_path):
    def peak(count):
        tracemalloc.start()
        plan = Plan(tmp_path / "in", tmp_path / "out")
        plan.add((Entry(f"{i}.jpg", f"/{i}.jpg") for i in range(count)), ".tif", (), ())
        assert sum(1 for _ in plan.tasks(Rank())) == count
        plan.close()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    # Twice, because either run may meet a resize of the interpreter's table of interned strings.
    assert min(peak(2000), peak(2000)) < peak(200) + 50_000


def test_a_public_coco_set_stays_valid(shared, tmp_path):
    from pycocotools.coco import COCO

    source, name = shared / "detection" / "lazycube" / "test", "_annotations.coco.json"
    assert torchcc("balance", source, tmp_path).status == 0
    coco = COCO()
    coco.dataset = json.loads((tmp_path / name).read_text())
    coco.createIndex()
    assert coco.dataset == json.loads((source / name).read_text())
    for entry in coco.imgs.values():
        before, after = (pixels(folder / entry["file_name"]) for folder in (source, tmp_path))
        assert after.shape == (entry["height"], entry["width"], 3)
        assert np.corrcoef(before[..., 1].ravel(), after[..., 1].ravel())[0, 1] > 0.99
