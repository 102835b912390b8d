"""The benchmark of real lights, on a few drawn pictures."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from benchmarks.lights import arms, runs
from benchmarks.lights.report import Report
from benchmarks.lights.runs import Arm, Run
from tests.training.detection_files import write_yolo
from training.detector import sites, tasks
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


@pytest.mark.parametrize("arm", [Arm("light", "light"), Arm("hsv", "clahe"), Arm(correction="pca")])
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


@pytest.mark.parametrize("task", ["duckietown", "cells", "cubes"])
def test_nothing_that_is_learned_from_or_tuned_on_is_a_test(shared, task):
    def sources(*sets):
        return {photo.source for photos in sets for photo in photos.photos}

    site = sites.site(sites.Folders(shared, Path()), task, "test")
    assert len(sources(*site.own)) >= 20
    assert not sources(*site.own, site.train) & sources(*site.scored.values())
    tuned = sites.site(sites.Folders(shared, Path()), task, "tune").scored
    unseen = {"dark", "red", "raabin", "bright", "pbc", "clean", "rubyrizz"} & site.scored.keys()
    assert not sources(*tuned.values()) & sources(*(site.scored[name] for name in unseen))


def test_the_first_fifth_of_each_video_is_set_aside():
    names = [f"{video}{n:03}.jpg" for video in ("a_frame", "b_") for n in range(5)]
    photos = Photos([Photo(Path(name), torch.zeros(0, 4), (), ()) for name in names], ["x"], 8)
    first, rest = ([str(x.source) for x in part.photos] for part in sites.set_aside(photos, True))
    assert (first, rest) == (names[::5], names[1:5] + names[6:])


@pytest.mark.parametrize("name", ["equalize", "clahe"])
def test_a_rival_gives_the_same_in_training_and_in_use(name):
    codes, layer = torch.randint(90, (2, 3, 32, 48), dtype=torch.uint8), make_normalization(name)
    trained_on = layer(codes)
    assert trained_on.max() > 100
    torch.testing.assert_close(layer.eval()(codes / 255), trained_on / 255)


def test_the_tables_follow_from_the_scores():
    scores = {
        Run(task, arm, seed): {
            name: (33 if arm == Arm("light-strong", "light") else 20) + shift + 8 * (name == "red")
            for name in tasks.TASKS[task].domains
        }
        for group in (arms.TRAINED, arms.FROZEN)
        for task, named in group.items()
        for arm in named.values()
        for seed, shift in enumerate((-1, 0, 1))
    }
    assert f"| {arms.OURS} | {4 * '33.0 ± 1.0 | '}41.0 ± 1.0 | 35.0 ± 1.0 |" in str(Report(scores))
