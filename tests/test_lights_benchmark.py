"""The benchmark of real lights, on a few drawn pictures."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from benchmarks.lights import arms, runs, tasks
from benchmarks.lights.report import Report
from benchmarks.lights.runs import Arm, Run
from tests.training.detection_files import write_yolo
from training.detector.colors import make_normalization
from training.detector.photos import Photo, Photos


@pytest.fixture
def data(tmp_path, monkeypatch):
    task = tasks.TASKS["duckietown"]
    for domain in ("train", "bright", "red"):
        split = write_yolo(tmp_path / domain, 6 if domain == "train" else 4)
        shutil.copytree(split, tmp_path / "detection" / "duckietown" / domain)
    small = task._replace(
        settings=replace(task.settings, steps=2, batch=2), domains=("bright", "red")
    )
    monkeypatch.setitem(tasks.TASKS, "duckietown", small)
    monkeypatch.setattr(tasks, "_STREET_SIZE", 64)
    return tmp_path


@pytest.mark.parametrize(
    "arm", [Arm("light", "light"), Arm("hsv", "clahe"), Arm(correction="pca"), Arm(ceiling=True)]
)
def test_a_run_is_scored_once(data, monkeypatch, arm):
    run = Run("duckietown", arm, 0)
    found = runs.scores(run, data, data / "out")
    assert list(found) == ["bright", "red"]
    monkeypatch.setattr(runs, "train", None)
    assert runs.scores(run, data, data / "out") == found
    task = tasks.TASKS["duckietown"]
    tasks.TASKS["duckietown"] = task._replace(settings=replace(task.settings, steps=3))
    with pytest.raises(ValueError, match="another version or settings"):
        runs.scores(run, data, data / "out")


def test_the_ceiling_is_never_scored_on_frames_that_it_learned(data, monkeypatch):
    learned, scored, train, evaluate = [], [], runs.train, runs.evaluate

    def sources(photos):
        return {photo.source for photo in photos.photos}

    monkeypatch.setattr(
        runs, "train", lambda x, *rest: learned.append(sources(x)) or train(x, *rest)
    )
    monkeypatch.setattr(runs, "evaluate", lambda m, x: scored.append(sources(x)) or evaluate(m, x))
    runs.scores(Run("duckietown", Arm(ceiling=True), 0), data, data / "out")
    assert not learned[0] & (scored[0] | scored[1])
    assert not learned[1] & (scored[2] | scored[3])
    assert scored[1] <= learned[1]
    assert scored[1] | scored[3] == sources(tasks.photographs(data, "duckietown", "red"))


def test_each_video_is_cut_in_the_middle():
    names = [f"{video}{n:03}.jpg" for video in ("a_frame", "b_") for n in range(4)]
    photos = Photos([Photo(Path(name), torch.zeros(0, 4), (), ()) for name in names], ["x"], 8)
    first, second = ([str(x.source) for x in half.photos] for half in runs.halves(photos))
    assert (first, second) == (names[:2] + names[4:6], names[2:4] + names[6:])


@pytest.mark.parametrize("name", ["equalize", "clahe"])
def test_a_rival_gives_the_same_in_training_and_in_use(name):
    codes, layer = torch.randint(90, (2, 3, 32, 48), dtype=torch.uint8), make_normalization(name)
    trained_on = layer(codes)
    assert trained_on.max() > 100
    torch.testing.assert_close(layer.eval()(codes / 255), trained_on / 255)


def test_the_targets_follow_from_the_scores():
    known = {Arm("light", "light"): 33, Arm("hsv"): 30, Arm("light"): 35, Arm(ceiling=True): 44}
    scores = {
        Run(task, arm, seed): dict.fromkeys(tasks.TASKS[task].domains, known.get(arm, 20) + shift)
        for group in (arms.TRAINED, arms.FROZEN)
        for task, named in group.items()
        for arm in named.values()
        for seed, shift in enumerate((-1, 0, 1))
    }
    text = str(Report(scores))
    assert f"| {arms.OURS} | 33.0 ± 1.0 |" in text
    assert "duckietown, other lights, over the best rival | 1.15 | 1.10 | Short" in text
    assert "over the ceiling | 0.95 | 0.75 | Short" in text
    assert "lamps, less the best other arm | -1.0 | -2.0 | Short" in text
    assert "cells, home, less a plain detector | -2.0 | +13.0 | Met" in text
